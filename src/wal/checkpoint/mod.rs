//! Folding the log into the database.
//!
//! | file | its job |
//! |---|---|
//! | `plan` | decides when a checkpoint is due, and who waits for it |
//! | `schedule` | keeps the plan under a lock, with the thread that carries it out |
//! | `run` | the steps of one checkpoint |
//! | `copy` | one step: from frames to pages |
//! | `pacer` | slowing the commits beside a long copy |
//! | `desk` | one checkpoint at a time |
//! | `ledger`, `fingerprint` | what the side file says of the database |
//! | `watch` | the readers in a checkpoint's way |

mod copy;
mod desk;
mod fingerprint;
mod ledger;
mod pacer;
mod plan;
mod run;
mod schedule;
mod watch;

pub(super) use copy::Backlog;
pub(super) use desk::Desk;
pub(super) use fingerprint::fingerprint_of_file;
pub(super) use ledger::Ledger;
pub(super) use plan::Verdict;
pub(super) use run::{checkpoint, fold, run};
pub(super) use schedule::Schedule;
#[cfg(feature = "vfs")]
pub(super) use schedule::replan;
pub(super) use watch::Watch;

use crate::lsn::Lsn;

/// How far a checkpoint goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckpointMode {
    /// Copies what no reader is in the way of. It waits for none, and does not reset the log.
    Passive,
    /// Copies everything and resets the log, keeping its space for reuse.
    Restart,
    /// As `Restart`, and cuts the log down to its header.
    Truncate,
}

/// What a checkpoint achieved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct CheckpointResult {
    lsn: Lsn,
    pages_copied: u64,
    was_reset: bool,
    held_by: Option<Lsn>,
}

impl CheckpointResult {
    /// The database file now holds every commit up to this one.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// The pages that it wrote to the database.
    pub fn pages_copied(&self) -> u64 {
        self.pages_copied
    }

    /// Whether the log starts afresh.
    pub fn was_reset(&self) -> bool {
        self.was_reset
    }

    /// The LSN of the snapshot, transaction or tail that kept it from going further.
    pub fn held_by(&self) -> Option<Lsn> {
        self.held_by
    }
}
