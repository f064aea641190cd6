//! What a connection sees: a snapshot, or a transaction with the writer's turn.

use std::time::Duration;
use std::{mem, thread};

use super::{File, Merge};
use crate::engines::vfs::codes::{BUSY, BUSY_SNAPSHOT};
use crate::engines::vfs::failure::{FAILED, Failure, Outcome};
use crate::engines::vfs::ffi::Running;
use crate::engines::vfs::queue;
use crate::engines::vfs::writer::Writer;
use crate::{Lsn, Snapshot};

#[derive(Debug)]
pub(super) enum View {
    Unlocked,
    /// SQLite holds the EXCLUSIVE lock that it took to close its log. It is closing the file too, or else
    /// it will read and write with no further lock.
    Promised,
    Reading(Snapshot),
    /// Has queued for the turn, and SQLite is about to ask for the write lock.
    Entitled(Writer),
    Writing(Writer),
    /// Has committed in the first phase, which SQLite believes that it can still undo.
    CommittedEarly(Snapshot),
    Failed,
}

/// How far a writer has come that did not get the turn at its first try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Retry {
    No,
    Refused,
    GaveUp,
}

impl View {
    pub(super) fn lsn(&self) -> Outcome<Lsn> {
        match self {
            View::Reading(snapshot) | View::CommittedEarly(snapshot) => Ok(snapshot.lsn()),
            View::Entitled(writer) | View::Writing(writer) => Ok(writer.tx.lsn()),
            View::Unlocked | View::Promised | View::Failed => Err(FAILED),
        }
    }

    pub(super) fn writer(&mut self) -> Outcome<&mut Writer> {
        if let View::Writing(writer) = self { Ok(writer) } else { Err(FAILED) }
    }
}

impl File {
    /// Never busy.
    pub(super) fn begin_reading(&mut self) -> Outcome {
        let (granted, wal) = (queue::take_grant(), self.shared.wal());
        // SQLite does not tell us when the busy handler gives up, so this may be another statement.
        let is_retry = mem::replace(&mut self.retry, Retry::No) == Retry::Refused
            && match self.host.running() {
                Running::Write | Running::WriteWithRows => true,
                Running::Read => false,
                // The backup API runs no statement.
                Running::Nothing => granted.is_some(),
            };
        let is_repeat = self.queued_for.take().is_some_and(|sum| self.host.sole_statement() == Some(sum));
        if is_retry || is_repeat {
            if let Some(tx) = queue::wait_for_turn(wal, granted, || self.host.call_busy_handler())? {
                if granted.is_none() && !is_repeat {
                    // Should this be no writer after all, its first read tells us.
                    self.cached = None;
                }
                self.view = View::Entitled(Writer::new(tx));
                return Ok(());
            }
            self.retry = Retry::GaveUp;
        } else if let Some(time) = granted {
            // The busy handler counts this time as spent.
            thread::sleep(time);
        }
        self.view = View::Reading(self.reader.snapshot()?);
        Ok(())
    }

    /// Whether SQLite must drop its cache to use the view, which it is then taken to have done.
    pub(super) fn outdates_cache(&mut self) -> Outcome<bool> {
        let lsn = self.view.lsn()?;
        Ok(self.cached.replace(lsn) != Some(lsn))
    }

    /// It waits for no reader.
    pub(super) fn begin_writing(&mut self) -> Outcome {
        let seen = match &self.view {
            View::Writing(_) => return Ok(()),
            View::Entitled(_) => {
                self.queued_for = self.host.sole_statement();
                return self.use_turn();
            }
            View::Reading(snapshot) => snapshot.lsn(),
            View::Unlocked | View::Promised | View::CommittedEarly(_) | View::Failed => return Err(FAILED),
        };
        let code = match queue::try_turn(self.shared.wal(), Duration::ZERO)? {
            Some(tx) if tx.lsn() == seen => {
                self.view = View::Entitled(Writer::new(tx));
                return self.use_turn();
            }
            Some(_) => BUSY_SNAPSHOT,
            None => BUSY,
        };
        self.retry = if self.retry == Retry::GaveUp { Retry::No } else { Retry::Refused };
        Err(Failure::Code(code))
    }

    fn use_turn(&mut self) -> Outcome {
        let View::Entitled(writer) = mem::replace(&mut self.view, View::Failed) else { return Err(FAILED) };
        let (wal, lsn) = (self.shared.wal(), writer.tx.lsn());
        if self.settings.durable_reads {
            wal.wait_for_lsn(lsn)?;
        } else if !wal.is_visible(lsn)
            && self.host.is_autocommit()
            && self.host.running() == Running::WriteWithRows
        {
            // RETURNING hands out its rows before the statement commits, and a caller may stop at the first.
            wal.wait_for_lsn(lsn)?;
        }
        self.view = View::Writing(writer);
        Ok(())
    }

    /// Commits what the writer has staged, and reads on from there.
    pub(super) fn commit(&mut self) -> Outcome {
        match self.merge {
            Merge::No => {}
            Merge::Open { .. } => return Ok(()),
            Merge::Lost { .. } => return Err(FAILED),
        }
        let View::Writing(writer) = mem::replace(&mut self.view, View::Failed) else { return Err(FAILED) };
        self.shared.checkpoint_at(self.settings.automatic_frames);
        let (wal, tx) = (self.shared.wal(), writer.finish()?);
        let snapshot = match (tx.is_empty(), self.settings.defers) {
            (true, _) => wal.rollback_to_visible(tx)?,
            (false, true) => wal.commit_written(tx.seal()?)?,
            (false, false) => wal.commit_to_snapshot(tx.seal()?)?,
        };
        (self.cached, self.view) = (Some(snapshot.lsn()), View::Reading(snapshot));
        Ok(())
    }

    /// Whatever is not committed by now is rolled back.
    pub(super) fn end_writing(&mut self) -> Outcome {
        if self.merge.is_open() {
            return Ok(());
        }
        self.or_fail(|file| {
            file.view = match mem::replace(&mut file.view, View::Failed) {
                View::Entitled(writer) | View::Writing(writer) => {
                    View::Reading(file.shared.wal().rollback_to_visible(writer.tx)?)
                }
                View::CommittedEarly(_) => {
                    file.cached = None;
                    View::Failed
                }
                other => other,
            };
            Ok(())
        })
    }

    pub(super) fn end_reading(&mut self) -> Outcome {
        let ended = if matches!(self.view, View::Reading(_)) { Ok(()) } else { self.end_writing() };
        self.view = View::Unlocked;
        if self.retry == Retry::Refused {
            match self.host.running() {
                // A transaction that had read is over. SQLite does not try again for such a one.
                Running::Read => self.retry = Retry::No,
                _ => queue::expect_sleep(),
            }
        }
        ended
    }

    pub(in crate::engines::vfs) fn or_fail(&mut self, change: impl FnOnce(&mut File) -> Outcome) -> Outcome {
        change(self).inspect_err(|cause| self.fail(cause))
    }
}
