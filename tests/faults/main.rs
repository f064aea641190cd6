//! Kinds of fault that write-ahead logs are known for, each ruled out on a simulated or a real disk.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;

mod history;
mod neighbour;
mod rig;

mod backup;
mod bit_rot;
mod checkpoint;
mod failing_disk;
mod group;
mod identity;
mod locks;
mod mistakes;
mod panics;
mod permissions;
mod read_only;
mod recovery;
mod recovery_table;
mod sizes;
mod stranded;
mod torn;
