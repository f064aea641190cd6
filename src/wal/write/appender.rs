//! [`Appender`]: the log's writing end.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::batch::Commit;
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::log::{Space, WalFile};
use crate::lsn::Lsn;
use crate::storage::File;
use crate::sync::{Mutex, MutexGuard};

#[derive(Debug)]
pub(in crate::wal) struct Appender {
    /// `None` if read-only.
    end: Option<End>,
    database_is_empty: AtomicBool,
}

#[derive(Debug)]
struct End {
    /// Held from a group's write until it is acknowledged.
    flushing: Mutex<()>,
    /// Let go during a group's sync, so that later commits can be written meanwhile.
    log: Mutex<WalFile>,
    space: Arc<Space>,
    file: Arc<File>,
}

/// The log, with nobody else writing or syncing it.
pub(in crate::wal) struct Paused<'a> {
    log: MutexGuard<'a, WalFile>,
    _flushing: MutexGuard<'a, ()>,
}

impl Appender {
    pub(in crate::wal) fn new(log: Option<WalFile>, database_is_empty: bool) -> Appender {
        let end = log.map(|log| {
            let (space, file) = (Arc::clone(&log.space), Arc::clone(&log.file));
            End { flushing: Mutex::default(), log: Mutex::new(log), space, file }
        });
        Appender { end, database_is_empty: AtomicBool::new(database_is_empty) }
    }

    fn end(&self) -> Result<&End> {
        self.end.as_ref().ok_or(Error::READ_ONLY)
    }

    /// Holding it pauses flushing.
    pub(in crate::wal) fn lock(&self) -> Result<Paused<'_>> {
        let end = self.end()?;
        let flushing = end.flushing.lock();
        Ok(Paused { log: end.log.lock(), _flushing: flushing })
    }

    pub(in crate::wal) fn try_lock(&self) -> Option<Paused<'_>> {
        let end = self.end.as_ref()?;
        let flushing = end.flushing.try_lock()?;
        Some(Paused { log: end.log.try_lock()?, _flushing: flushing })
    }

    pub(in crate::wal) fn space(&self) -> Result<&Space> {
        Ok(&self.end()?.space)
    }

    /// Makes `group`, whose last commit is `last`, durable. Some of it may be written, or even synced.
    pub(super) fn flush(&self, group: &[Commit], last: Lsn) -> Result<Paused<'_>> {
        let end = self.end()?;
        let flushing = end.flushing.lock();
        let mut log = end.log.lock();
        let unwritten = &group[group.len() - last.since(log.written_lsn()) as usize..];
        let tally = log.write(unwritten)?;
        if log.durable_lsn() < last {
            let watch = log.begin_sync()?;
            drop(log);
            let synced = end.file.sync();
            log = end.log.lock();
            log.end_sync(synced, watch)?;
        }
        log.metrics.record_commits(tally);
        Ok(Paused { log, _flushing: flushing })
    }

    /// Writes `commit`, which has the LSN `lsn`, ahead of its group's flush. Returns `false` if more must
    /// be synced first.
    #[cfg(feature = "vfs")]
    pub(in crate::wal) fn write_ahead(&self, commit: &Commit, lsn: Lsn) -> Result<bool> {
        let mut log = self.end()?.log.lock();
        log.check()?;
        if self.database_is_empty.load(Relaxed) {
            return Ok(false);
        }
        if log.written_lsn().plus(1) == lsn && log.has_room_before_sync(commit.frames.log_bytes()) {
            let tally = log.write(std::slice::from_ref(commit))?;
            log.metrics.record_commits(tally);
        }
        Ok(log.written_lsn() >= lsn)
    }

    /// Writes as many as the format allows of the commits that `after` has for the last written LSN, if a sync
    /// is under way and nobody else is writing.
    pub(super) fn write_early(&self, after: impl FnOnce(Lsn) -> Vec<Commit>) -> Result<()> {
        let log = self.end()?.log.try_lock();
        let Some(mut log) = log.filter(|log| log.is_syncing() && !self.database_is_empty.load(Relaxed))
        else {
            return Ok(());
        };
        let (commits, mut bytes) = (after(log.written_lsn()), 0);
        let fitting = commits.iter().take_while(|commit| {
            bytes += commit.frames.log_bytes();
            log.has_room_before_sync(bytes)
        });
        let fitting = fitting.count();
        let tally = log.write(&commits[..fitting])?;
        log.metrics.record_commits(tally);
        Ok(())
    }

    /// SQLite deletes the log of an empty database, so the database gets a page of zeros before
    /// its first commit is acknowledged. Not before the commit is durable: over an empty log,
    /// that page would count as data.
    pub(in crate::wal) fn mark_database(&self, database: &File, page_size: PageSize) -> Result<()> {
        if self.database_is_empty.load(Relaxed) {
            database.set_size(page_size.times(1))?;
            database.sync()?;
            self.database_is_empty.store(false, Relaxed);
        }
        Ok(())
    }

    pub(in crate::wal) fn note_database_is_marked(&self) {
        self.database_is_empty.store(false, Relaxed);
    }

    /// For a database that has had no commit after all.
    pub(in crate::wal) fn unmark_database(&self, database: &File) -> Result<()> {
        self.database_is_empty.store(true, Relaxed);
        database.set_size(0)
    }
}

impl Deref for Paused<'_> {
    type Target = WalFile;

    fn deref(&self) -> &WalFile {
        &self.log
    }
}

impl DerefMut for Paused<'_> {
    fn deref_mut(&mut self) -> &mut WalFile {
        &mut self.log
    }
}
