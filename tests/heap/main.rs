//! Memory is bounded: measured with a counting allocator, one test at a time.

#[path = "../common/mod.rs"]
mod common;
mod meter;
#[path = "../common/pause.rs"]
mod pause;

#[cfg(feature = "archive")]
mod archive;
mod commits;
mod forged;
mod idle;
mod recovery;
