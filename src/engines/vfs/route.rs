//! Which files are ours to speed up. The rest go to the host's own VFS, and are looked at again before
//! each transaction.

use std::path::Path;

use super::first_page::{Format, Header};
use crate::storage::{File, OpenMode, OsStorage, sibling};

/// `header` is `None` for an empty file.
pub(super) fn needs_log(path: &Path, header: Option<Header>, is_read_only: bool) -> bool {
    let Some(header) = header else { return !is_read_only };
    if has_hot_journal(path) {
        // SQLite rolls it back, or waits for the writer that it belongs to.
        return false;
    }
    has_log(path) || header.is_sqlite() && (!is_read_only || header.format() == Some(Format::Wal))
}

/// Whether walfold can share the file with other processes. If not, SQLite can.
pub(super) fn can_share(path: &Path, header: Option<Header>) -> bool {
    // Only SQLite can put a file in WAL mode whose page 1 is not ours to change.
    let can_be_wal =
        header.is_none_or(|header| header.is_plain() || header.format() != Some(Format::Rollback));
    (can_be_wal || has_log(path)) && rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok()
}

fn has_log(database: &Path) -> bool {
    sibling(database, "-wal").metadata().is_ok_and(|log| log.len() > 0)
}

/// SQLite's rule: a journal whose first byte is not zero has a transaction to roll back.
fn has_hot_journal(database: &Path) -> bool {
    let mut first = [0];
    let journal = File::open(&OsStorage, &sibling(database, "-journal"), OpenMode::ReadOnly);
    journal.and_then(|journal| journal.read_padded(&mut first, 0)).is_ok() && first != [0]
}
