//! Group commit through the public API. Most tests run on both `Wal` and `GroupCommitConsolidator`.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;

mod bad_input;
mod durability;
mod executors;
mod failure;
mod futures;
mod gathering;
mod grouping;
mod lower_level;
mod metrics;
mod queue;
mod rig;
mod shutdown;
mod waiting;
