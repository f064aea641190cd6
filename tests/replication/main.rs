//! Tails, the encoding of batches, backups and followers.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;

mod backup;
mod encoding;
mod follower;
mod gaps;
mod rig;
mod tail;
