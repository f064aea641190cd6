//! Waiting ends, comes in order, and costs each waiter the same however many there are.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;
mod rig;

mod crowds;
mod oversized;
mod readers;
mod wakers;
