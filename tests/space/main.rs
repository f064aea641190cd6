//! Disks that fill up, and file systems that lack a feature.

#[path = "../common/mod.rs"]
mod common;
mod rig;
mod scratch;

mod directory_sync;
mod full_disk;
mod small_volume;
