//! Archiving to object storage, and restoring from it.

#[path = "../common/mod.rs"]
mod common;

mod compaction;
mod damage;
mod explorer;
mod faulty;
mod histories;
mod power_cuts;
mod restarts;
mod restoring;
mod rig;
mod shipping;
mod standby;
mod stored;
