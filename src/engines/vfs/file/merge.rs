//! Merging several of SQLite's transactions into one commit.
//!
//! The connection keeps the turn and its view from one to the next, and each of SQLite's commits only stages
//! its pages. So each is as atomic as ever, and one that rolls back takes nothing of the others with it.

use std::mem;

use super::{File, View};
use crate::engines::vfs::failure::{FAILED, Failure, Outcome};
use crate::engines::vfs::writer::Writer;
use crate::{Lsn, Ticket};

/// So much is staged in memory, and fits in one group.
const MOST_BYTES: u64 = 2 << 20;

#[derive(Debug, Default)]
pub(super) enum Merge {
    #[default]
    No,
    Open {
        /// At least what is staged.
        bytes: u64,
        /// The transactions before the last, if there was no room for it beside them.
        split: Option<Submitted>,
    },
    /// What was staged is gone.
    Lost { cause: Failure, split: Option<Submitted> },
}

/// Transactions that are durable once `lsn` is. They have no ticket if they changed nothing.
#[derive(Debug, Default)]
pub(in crate::engines) struct Submitted {
    pub(in crate::engines) lsn: Lsn,
    pub(in crate::engines) ticket: Option<Ticket>,
}

impl Merge {
    pub(super) fn is_open(&self) -> bool {
        matches!(self, Merge::Open { .. })
    }

    pub(super) fn lose(&mut self, cause: &Failure) {
        if let Merge::Open { split, .. } = self {
            *self = Merge::Lost { cause: cause.clone(), split: split.take() };
        }
    }
}

impl File {
    /// Takes the turn, while SQLite has no lock. Outside WAL mode it does nothing, and each transaction is
    /// a commit of its own.
    pub(in crate::engines) fn begin_merging(&mut self) -> Outcome {
        if self.is_in_wal_mode() {
            self.view = View::Writing(Writer::new(self.shared.wal().begin_exclusive()?));
            self.merge = Merge::Open { bytes: 0, split: None };
            self.renew_heading()?;
        }
        Ok(())
    }

    pub(in crate::engines::vfs) fn is_merging(&self) -> bool {
        self.merge.is_open()
    }

    /// Call after each transaction. Returns what has been submitted before that one, and whether another
    /// may follow.
    pub(in crate::engines) fn merged_so_far(&mut self) -> (Option<Submitted>, bool) {
        self.shorten_own_log();
        let most = self.most_merged();
        match &mut self.merge {
            Merge::No => (None, false),
            Merge::Open { bytes, split } => (split.take(), *bytes <= most),
            Merge::Lost { split, .. } => (split.take(), false),
        }
    }

    /// Submits, and passes the turn on. SQLite has no lock.
    pub(in crate::engines) fn end_merging(&mut self) -> Outcome<Submitted> {
        let merge = mem::take(&mut self.merge);
        if matches!(merge, Merge::No) {
            return Ok(Submitted { lsn: self.shared.wal().force_flush()?, ticket: None });
        }
        let view = mem::replace(&mut self.view, View::Unlocked);
        self.cached = None;
        self.shared.checkpoint_at(self.settings.automatic_frames);
        let submit = || match (merge, view) {
            (Merge::Lost { cause, .. }, _) => Err(cause),
            (_, View::Writing(writer)) => Ok(self.shared.wal().submit_merged(writer.finish()?)?),
            _ => Err(FAILED),
        };
        let (lsn, ticket) = submit().inspect_err(|_| self.shared.unsettle_header())?;
        self.cached = Some(lsn);
        Ok(Submitted { lsn, ticket })
    }

    /// Call before staging `more` bytes. A transaction that may be refused for its size gets a commit of its own.
    pub(super) fn make_room(&mut self, more: u64) -> Outcome {
        let most = self.most_merged();
        let Merge::Open { bytes, split } = &mut self.merge else { return Ok(()) };
        if *bytes + more > most {
            let View::Writing(writer) = mem::replace(&mut self.view, View::Failed) else {
                return Err(FAILED);
            };
            let wal = self.shared.wal();
            let (lsn, ticket, turn) = wal.submit_keeping_turn(writer.finish()?)?;
            (*bytes, *split) = (0, Some(Submitted { lsn, ticket }));
            self.view = View::Writing(Writer::new(wal.begin_again(turn)?));
        }
        *bytes += more;
        Ok(())
    }

    fn most_merged(&self) -> u64 {
        MOST_BYTES.min(self.shared.wal().options().safe_transaction_bytes())
    }
}
