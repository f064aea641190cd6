//! [`Wal`] itself: sharing it, and closing it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use parking_lot::Mutex;

use super::checkpoint::Reset;
use super::store::{READ_ONLY, Store};
use super::{CheckpointMode, CheckpointResult, Options};
use crate::commit::Coordinator;
use crate::error::{Error, Result};
use crate::format::{Header, PageSize};
use crate::log::RecoveryReport;
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;

/// A database file of pages and its write-ahead log. Clones share it, between threads too.
///
/// When the last clone, snapshot and transaction are dropped, it flushes what is queued, joins its
/// threads and unlocks the files. It does not checkpoint, and cannot report an error:
/// [`close`](Self::close) does both.
#[derive(Clone)]
pub struct Wal(pub(super) Arc<Owner>);

/// Counts the users' handles apart from the background thread's.
pub(super) struct Owner(pub(super) Arc<Shared>);

impl Drop for Owner {
    fn drop(&mut self) {
        drop(self.0.close(false));
    }
}

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) options: Options,
    /// Tells this opening from every other in the process.
    pub(super) origin: u64,
    pub(super) report: RecoveryReport,
    pub(super) store: Arc<Store>,
    pub(super) coordinator: Arc<Coordinator>,
    /// Held over a checkpoint. The value says that the files have been let go.
    pub(super) checkpointing: Mutex<bool>,
    pub(super) checkpointer: Mutex<Option<JoinHandle<()>>>,
}

impl Wal {
    pub(super) fn shared(&self) -> &Arc<Shared> {
        &self.0.0
    }

    /// The database file, with symbolic links resolved. The log is this with `-wal` added.
    pub fn path(&self) -> &Path {
        self.shared().store.database.path()
    }

    /// The size of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.shared().store.state.lock().index.header.page_size.bytes()
    }

    /// What recovery found when the database was opened.
    pub fn recovery_report(&self) -> &RecoveryReport {
        &self.shared().report
    }

    /// This log's metrics.
    pub fn metrics(&self) -> &ConsolidationMetrics {
        &self.shared().store.metrics
    }

    /// Flushes, and copies the log into the database while commits go on. A reader in the way is no
    /// error: the result names it.
    ///
    /// # Errors
    /// [`Error::NotAllowed`] if read-only, [`Error::Poisoned`], [`Error::OutcomeUnknown`] or
    /// [`Error::Closed`]. [`Error::Io`] and [`Error::CorruptFrame`] poison the log, and lose nothing.
    pub fn checkpoint(&self, mode: CheckpointMode) -> Result<CheckpointResult> {
        if self.shared().options.read_only {
            return Err(READ_ONLY);
        }
        self.shared().checkpoint(mode, None)
    }

    /// Flushes, folds the whole log into the database, joins the threads and unlocks the files, for
    /// every clone. Snapshots then fail with [`Error::Closed`]; closing again does nothing.
    ///
    /// The log's 32-byte header stays, since it holds the LSN and the database's identity.
    ///
    /// # Errors
    /// [`Error::Poisoned`], [`Error::OutcomeUnknown`], [`Error::Io`] or [`Error::CorruptFrame`].
    /// The files are let go all the same, and the next open recovers every acknowledged commit.
    pub fn close(&self) -> Result<()> {
        self.shared().close(true)
    }
}

impl fmt::Debug for Wal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wal").field("path", &self.path()).field("durable_lsn", &self.durable_lsn()).finish()
    }
}

impl Shared {
    /// Whether local transactions are allowed.
    pub(super) fn check_leader(&self) -> Result<()> {
        match (self.options.read_only, self.options.follower) {
            (true, _) => Err(READ_ONLY),
            (_, true) => Err(Error::NotAllowed { reason: "a follower takes commits through `apply` alone" }),
            _ => Ok(()),
        }
    }

    /// Gives a database with no pages and no history another page size or identity. Returns
    /// whether it was such a one.
    pub(super) fn redefine_if_empty(&self, page_size: PageSize, database_id: Option<u32>) -> Result<bool> {
        self.options.validate_for(page_size)?;
        let _no_checkpoint = self.checkpointing.lock();
        self.coordinator.check_open()?;
        let mut log = self.store.writer()?;
        let mut state = self.store.state.lock();
        if state.index.last() != Lsn::ZERO || state.index.at(Lsn::ZERO).page_count > 0 {
            return Ok(false);
        }
        let header = Header::new(page_size, Lsn::ZERO, database_id.unwrap_or(log.header.database_id()));
        state.begin_generation(header);
        drop(state);
        self.coordinator.poison_on_failure(|| log.guarded(|log| log.restart(header))).map(|()| true)
    }

    fn close(&self, checkpoint: bool) -> Result<()> {
        /// Lets go of everything, even if the storage panics.
        struct Release<'a>(&'a Shared);
        impl Drop for Release<'_> {
            fn drop(&mut self) {
                self.0.coordinator.shut_down();
                self.0.stop_checkpointer();
                let mut released = self.0.checkpointing.lock();
                self.0.store.writer.lock().iter_mut().for_each(|log| log.close());
                self.0.store.log.iter().for_each(|log| log.unlock());
                self.0.store.database.unlock();
                *released = true;
            }
        }
        let _release = Release(self);
        self.coordinator.drain()?;
        self.stop_checkpointer();
        let released = self.checkpointing.lock();
        self.coordinator.check_unpoisoned()?;
        if checkpoint && !*released && !self.options.read_only {
            let mut pages = 0;
            self.coordinator.poison_on_failure(|| self.reset(Reset::FINAL, &mut pages))?;
            self.store.metrics.record_checkpoint(pages, true);
        }
        Ok(())
    }
}
