//! What an engine relies on: transactions, the writer's turn, snapshots, checkpoints and options.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;

mod bounds;
mod cache;
mod carry;
mod conflicts;
mod exclusive;
mod lifecycle;
mod model;
mod observed;
#[cfg(feature = "serde")]
mod options_file;
mod pacing;
mod rig;
mod runs;
mod serializable;
mod snapshots;
