//! SQLite's locks, as snapshots and the writer's turn.

use std::time::Duration;
use std::{mem, thread};

use rusqlite::ffi::{SQLITE_BUSY, SQLITE_BUSY_SNAPSHOT};

use super::{FAILED, File, Retry, View};
use crate::engines::sqlite::failure::{Failure, Outcome};
use crate::engines::sqlite::ffi::Running;
use crate::engines::sqlite::queue;
use crate::engines::sqlite::writer::Writer;

impl File {
    /// The SHARED lock, which is never busy.
    pub(in crate::engines::sqlite) fn begin_reading(&mut self) -> Outcome {
        let granted = queue::take_grant();
        let wal = self.shared.wal();
        // SQLite does not tell us when the busy handler gives up, so this may be another statement.
        let is_retry = mem::replace(&mut self.retry, Retry::No) == Retry::Refused
            && match self.host.running() {
                Running::Write | Running::WriteWithRows => true,
                Running::Read => false,
                // The backup API runs no statement.
                Running::Nothing => granted.is_some(),
            };
        if is_retry {
            if let Some(tx) = queue::wait_for_turn(wal, granted, || self.host.call_busy_handler())? {
                if granted.is_none() {
                    // Should this be no writer after all, its first read tells us.
                    self.first_page.drop_cache();
                }
                self.first_page.move_to(tx.lsn());
                self.view = View::Entitled(Writer::new(tx));
                return Ok(());
            }
            self.retry = Retry::GaveUp;
        } else if let Some(time) = granted {
            // The busy handler counts this time as spent.
            thread::sleep(time);
        }
        let snapshot = wal.snapshot();
        self.first_page.move_to(snapshot.lsn());
        self.view = View::Reading(snapshot);
        Ok(())
    }

    /// The RESERVED lock and those above it, none of which waits for readers.
    pub(in crate::engines::sqlite) fn begin_writing(&mut self) -> Outcome {
        let wal = self.shared.wal();
        let seen = match &self.view {
            View::Writing(_) => return Ok(()),
            View::Entitled(_) => return self.use_turn(),
            View::Reading(snapshot) => snapshot.lsn(),
            View::Unlocked | View::CommittedEarly(_) | View::Failed => return Err(FAILED),
        };
        let code = match queue::try_turn(wal, Duration::ZERO)? {
            Some(tx) if tx.lsn() == seen => {
                self.view = View::Writing(Writer::new(tx));
                return Ok(());
            }
            Some(_) => SQLITE_BUSY_SNAPSHOT,
            None => SQLITE_BUSY,
        };
        // SQLite does not try again for a transaction that has read.
        let is_final = self.retry == Retry::GaveUp || self.host.is_in_transaction();
        self.retry = if is_final { Retry::No } else { Retry::Refused };
        Err(Failure::Code(code))
    }

    fn use_turn(&mut self) -> Outcome {
        let View::Entitled(writer) = mem::replace(&mut self.view, View::Failed) else { return Err(FAILED) };
        // RETURNING hands out its rows before the statement commits, and a caller may stop at the first.
        if self.settings.durable_reads
            || self.host.is_autocommit() && self.host.running() == Running::WriteWithRows
        {
            self.shared.wal().wait_for_lsn(writer.tx.lsn())?;
        }
        self.view = View::Writing(writer);
        Ok(())
    }

    /// Back to the SHARED lock: whatever is not committed by now is rolled back.
    pub(in crate::engines::sqlite) fn end_writing(&mut self) -> Outcome {
        self.view = match mem::replace(&mut self.view, View::Failed) {
            View::Entitled(writer) | View::Writing(writer) => {
                if writer.is_touched() {
                    self.first_page.abandoned();
                }
                View::Reading(writer.tx.rollback_to_snapshot()?)
            }
            View::CommittedEarly(_) => {
                self.first_page.abandoned();
                View::Failed
            }
            other => other,
        };
        Ok(())
    }

    /// No lock.
    pub(in crate::engines::sqlite) fn end_reading(&mut self) -> Outcome {
        let ended = if matches!(self.view, View::Reading(_)) { Ok(()) } else { self.end_writing() };
        self.view = View::Unlocked;
        if self.retry == Retry::Refused {
            queue::expect_sleep();
        }
        ended
    }
}
