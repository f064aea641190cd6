//! The `walfold` binary, run as a user runs it.

#[path = "../common/mod.rs"]
mod common;

mod acks;
mod archive;
mod bench;
mod checkpoint;
mod folder;
mod inspect;
mod letter_case;
mod shared;
mod stress;
mod usage;
mod verify;
