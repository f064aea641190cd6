//! [`Wal`] itself: sharing it, and closing it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::checkpoint::{self, Ledger};
use super::link::{self, Manner};
use super::shared::Shared;
use super::{CheckpointMode, CheckpointResult};
use crate::error::{Error, Result};
use crate::format::{Header, Lineage, PageSize};
use crate::log::RecoveryReport;
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::storage::remove_if_present;

/// A database file of pages and its write-ahead log. Clones share it, between threads too.
///
/// When the last clone, snapshot and transaction are dropped, it flushes what is queued, joins its
/// threads and unlocks the files. It does not checkpoint, and cannot report an error:
/// [`close`](Self::close) does both.
///
/// In the child of a `fork` it, and all that came from it, fails with [`Error::Inherited`], and can
/// safely be dropped.
#[derive(Clone)]
pub struct Wal(pub(super) Arc<Owner>);

/// Counts the users' handles apart from the background thread's. Aligned, so that cloning one does not take the
/// pointer from other cores' caches.
#[repr(align(128))]
pub(super) struct Owner {
    shared: Arc<Shared>,
    /// The handle that closes the log, if that is another.
    parent: Option<Wal>,
}

impl Drop for Owner {
    fn drop(&mut self) {
        if self.parent.is_none() && matches!(close(&self.shared, Leave::Log), Err(Error::Inherited)) {
            // The parent's threads may have left it half changed.
            std::mem::forget(Arc::clone(&self.shared));
        }
    }
}

impl Wal {
    pub(super) fn owning(shared: Arc<Shared>) -> Wal {
        Wal(Arc::new(Owner { shared, parent: None }))
    }

    /// A clone whose own clones are counted apart.
    #[cfg(any(feature = "vfs", all(test, walfold_loom)))]
    pub(super) fn apart(&self) -> Wal {
        Wal(Arc::new(Owner { shared: Arc::clone(self.shared()), parent: Some(self.clone()) }))
    }

    /// Whether other processes may have it open too.
    #[cfg(any(feature = "redb", feature = "vfs"))]
    pub(crate) fn is_shared(&self) -> bool {
        self.shared().link().is_some()
    }

    pub(super) fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }

    /// The database file, with symbolic links resolved. The log is this with `-wal` added.
    pub fn path(&self) -> &Path {
        self.shared().pages.database().path()
    }

    /// The size of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.shared().pages.page_size()
    }

    /// What recovery found when the database was opened.
    pub fn recovery_report(&self) -> &RecoveryReport {
        &self.shared().report
    }

    /// This log's metrics.
    pub fn metrics(&self) -> &ConsolidationMetrics {
        &self.shared().metrics
    }

    /// Flushes, and copies the log into the database while commits go on. To reset the log, it waits
    /// [`reader_patience`](crate::Options::reader_patience) for older readers. One that stays is no
    /// error: the result names it.
    ///
    /// # Errors
    /// [`Error::NotAllowed`] if read-only, [`Error::Poisoned`], [`Error::OutcomeUnknown`] or
    /// [`Error::Closed`]. [`Error::Io`] and [`Error::CorruptFrame`] lose nothing, and poison the log
    /// unless the disk is merely full.
    pub fn checkpoint(&self, mode: CheckpointMode) -> Result<CheckpointResult> {
        self.shared().coordinator.process.check()?;
        if self.shared().options.read_only {
            return Err(Error::READ_ONLY);
        }
        self.catch_up()?;
        checkpoint::checkpoint(self.shared(), mode)
    }

    /// Flushes, folds the whole log into the database, joins the threads and unlocks the files, for
    /// every clone. Snapshots then fail with [`Error::Closed`]; closing again does nothing.
    ///
    /// The log's 32-byte header stays, since it holds the LSN and the database's identity. A shared log is
    /// folded by the last process to leave, whether that closes or drops it.
    ///
    /// # Errors
    /// [`Error::Poisoned`], [`Error::OutcomeUnknown`], [`Error::Io`] or [`Error::CorruptFrame`].
    /// The files are let go all the same, and the next open recovers every acknowledged commit.
    pub fn close(&self) -> Result<()> {
        close(self.shared(), Leave::Header)
    }

    /// Gives a database with no pages and no history another page size or identity. Returns
    /// whether it was such a one.
    pub(super) fn redefine_if_empty(&self, page_size: PageSize, database_id: Option<u32>) -> Result<bool> {
        let shared = self.shared();
        shared.options.validate_for(page_size)?;
        shared.coordinator.check_open()?;
        let deadline = Instant::now().checked_add(shared.options.turn_timeout);
        let _entry =
            shared.link().map(|link| link::enter(link, shared, Manner::Errand, deadline)).transpose()?;
        shared.desk.work(&shared.coordinator, |ledger| {
            let id =
                database_id.unwrap_or_else(|| shared.pages.inspect(|versions| versions.lineage.current()));
            let (header, mut log) = (Header::new(page_size, Lsn::ZERO, id), shared.appender.lock()?);
            let is_redefined = match shared.link() {
                Some(link) => link::redefine(link, shared, &mut log, header)?,
                None => {
                    shared.pages.redefine(header)
                        && log.guarded_or_poisoned(|log| log.restart(header)).map(|()| true)?
                }
            };
            if is_redefined {
                let record = &mut ledger.record;
                (record.page_size, record.log_id, record.lineage) = (page_size, id, Lineage::new(id));
                log.guarded_or_poisoned(|_| ledger.save())?;
            }
            Ok(is_redefined)
        })
    }
}

impl fmt::Debug for Wal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Wal").field("path", &self.path()).field("durable_lsn", &self.durable_lsn()).finish()
    }
}

/// What closing leaves of the log.
#[derive(Clone, Copy)]
pub(super) enum Leave<'a> {
    Log,
    Header,
    /// Unless this then says that the names have come to be another database's.
    #[cfg_attr(not(feature = "vfs"), allow(dead_code))]
    Nothing(&'a dyn Fn() -> bool),
}

pub(super) fn close(shared: &Shared, leave: Leave<'_>) -> Result<()> {
    /// Lets go of everything, even if the storage panics.
    struct Release<'a>(&'a Shared);
    impl Drop for Release<'_> {
        fn drop(&mut self) {
            let shared = self.0;
            shared.coordinator.shut_down();
            shared.schedule.stop();
            shared.link.get().into_iter().for_each(link::stop);
            shared.desk.close(|| {
                shared.appender.lock().into_iter().for_each(|mut log| log.close());
                shared.pages.log().into_iter().for_each(|log| log.unlock());
                shared.pages.database().unlock();
                shared.link.get().into_iter().for_each(|link| link::close(link, shared));
            });
        }
    }
    shared.coordinator.process.check()?;
    let _release = Release(shared);
    if let Some(link) = shared.link().filter(|_| shared.coordinator.check_open().is_ok()) {
        link::shorten_log(link, shared).or_else(|error| if error.poisons() { Err(error) } else { Ok(()) })?;
    }
    shared.coordinator.drain()?;
    shared.schedule.stop();
    shared.link().map(|link| link::depart(link, shared)).transpose()?;
    if shared.link().is_some() {
        return Ok(());
    }
    let leave = match (leave, shared.link.get()) {
        // A reader takes away the log that it made.
        (_, Some(_))
            if shared.options.read_only
                && shared.report.file_bytes() == 0
                && shared.coordinator.durable_lsn() <= Lsn::new(1) =>
        {
            Leave::Nothing(&|| true)
        }
        // SQLite may have begun this generation, whose header then states no LSN.
        (Leave::Log, Some(_)) => Leave::Header,
        _ => leave,
    };
    let folded = if matches!(leave, Leave::Log) { Ok(()) } else { checkpoint::fold(shared) };
    // So that the next opening can tell an older copy of the log from this one.
    let closed = folded.and_then(|()| {
        shared.desk.work(&shared.coordinator, |ledger| {
            (ledger.record.reached, ledger.record.in_use) = (shared.coordinator.durable_lsn(), false);
            ledger.jot()?;
            shared.link.get().map(|link| link::remove_files(link, shared)).transpose()?;
            if matches!(leave, Leave::Nothing(has_its_name) if has_its_name()) {
                // No sync: should they come back, they are an empty log and its record.
                let storage = &*shared.options.file.storage;
                remove_if_present(storage, shared.pages.log()?.path())?;
                // Only the record keeps a fixed identity from being used for another history.
                if shared.options.file.database_id.is_none() {
                    Ledger::remove(storage, shared.pages.database().path())?;
                }
            }
            Ok(())
        })
    });
    // It is read-only, or somebody has closed it before.
    closed.or_else(|error| if matches!(error, Error::Closed) { Ok(()) } else { Err(error) })
}
