//! [`Appender`]: the log's writing end.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::log::{Space, WalFile};
use crate::storage::File;
use crate::sync::{Mutex, MutexGuard};

#[derive(Debug)]
pub(in crate::wal) struct Appender {
    /// `None` if read-only.
    log: Option<(Mutex<WalFile>, Arc<Space>)>,
    database_is_empty: AtomicBool,
}

impl Appender {
    pub(in crate::wal) fn new(log: Option<WalFile>, database_is_empty: bool) -> Appender {
        let log = log.map(|log| (Arc::clone(&log.space), log)).map(|(space, log)| (Mutex::new(log), space));
        Appender { log, database_is_empty: AtomicBool::new(database_is_empty) }
    }

    /// Holding it pauses flushing.
    pub(in crate::wal) fn lock(&self) -> Result<MutexGuard<'_, WalFile>> {
        self.log.as_ref().map(|(log, _)| log.lock()).ok_or(Error::READ_ONLY)
    }

    pub(in crate::wal) fn space(&self) -> Result<&Space> {
        self.log.as_ref().map(|(_, space)| &**space).ok_or(Error::READ_ONLY)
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
}
