//! A log whose database has been deleted.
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

/// The caller holds the lock of `database`, which is empty.
pub(super) fn set_aside(options: &Options, database: &Path, log_path: &Path) -> Result<()> {
    let storage = &*options.file.storage;
    let Some(log) = File::open_if_present(storage, log_path, OpenMode::ReadWrite)? else { return Ok(()) };
    let is_orphan = match log.lock() {
        Err(Error::Locked { .. }) => true,
        locked => {
            locked?;
            options.file.recovery != RecoveryMode::Salvage && Survey::read(&log)?.holds_data()
        }
    };
    if !is_orphan {
        return Ok(());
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
    Ledger::remove(storage, database)?;
    sync_parent(storage, database)
}
