//! What belongs to a process: forks, descriptors and locks. Each test runs in a process of its own.

#[path = "../common/mod.rs"]
mod common;
mod rig;

mod descriptors;
mod inherited;
mod mapping;
mod own_opening;
mod plain_redb;
mod size_limit;
