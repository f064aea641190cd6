//! Real SQLite as the judge of the files, in both directions.

#[path = "../common/mod.rs"]
mod common;
mod files;
mod frames;

mod ours;
mod policies;
mod theirs;
mod visits;
