//! A log whose database has been deleted or replaced.
//!
//! SQLite deletes such a log and starts afresh. Here it may be all that is left of a database that was
//! only moved, or still be written by a forgotten connection, so it gets another name.

use std::io::ErrorKind;
use std::path::Path;

use crate::error::{Error, Result};
use crate::log::{RecoveryMode, Survey};
use crate::storage::{File, OpenMode, sibling, sync_parent};
use crate::wal::Options;
use crate::wal::checkpoint::Ledger;

/// The caller holds the lock of `database`. Returns whether it had such a log.
pub(super) fn set_aside(options: &Options, database: &File, log_path: &Path) -> Result<bool> {
    let storage = &*options.file.storage;
    // SQLite takes a file of one byte for an empty one.
    if database.size()? == 1 {
        database.set_size(0)?;
    }
    let Some(log) = File::open_if_present(storage, log_path, OpenMode::ReadWrite)? else { return Ok(false) };
    let is_orphan = match log.lock() {
        Err(Error::Locked { .. }) => true,
        locked => {
            locked?;
            database.size()? == 0
                && options.file.recovery != RecoveryMode::Salvage
                && Survey::read(&log)?.holds_data()
        }
    };
    if !is_orphan {
        return Ok(false);
    }
    for number in 1u64.. {
        let aside = sibling(log_path, &format!(".orphaned-{number}"));
        if File::open_if_present(storage, &aside, OpenMode::ReadOnly)?.is_none() {
            match storage.rename(log_path, &aside) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
                renamed => renamed.map_err(|e| Error::io("set aside", log_path, e))?,
            }
            break;
        }
    }
    Ledger::remove(storage, database.path())?;
    sync_parent(storage, database.path()).map(|()| true)
}
