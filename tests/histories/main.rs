//! Whatever opens is a state that once existed, and one position never names two histories.

#[path = "../common/mod.rs"]
mod common;
mod copied;
mod damage;
mod followers;
mod regular;
mod replaced;
mod returning;
mod rig;
