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
    let has_log = sibling(path, "-wal").metadata().is_ok_and(|log| log.len() > 0);
    has_log || header.is_sqlite() && (!is_read_only || header.format() == Some(Format::Wal))
}

/// SQLite's rule: a journal whose first byte is not zero has a transaction to roll back.
fn has_hot_journal(database: &Path) -> bool {
    let mut first = [0];
    let journal = File::open(&OsStorage, &sibling(database, "-journal"), OpenMode::ReadOnly);
    journal.and_then(|journal| journal.read_padded(&mut first, 0)).is_ok() && first != [0]
}
