//! From the name of a journal or a log to its database.
//!
//! SQLite makes the three names together, and passes the same pointers for as long as the database is open.

use std::collections::BTreeMap;

use super::Api;
use super::types::{FilePointer, Text};
use crate::storage::between_forks;
use crate::sync::plain::Mutex;

/// Addresses. A child of `fork` keeps them, or closing an inherited connection could delete the real log.
static NAMES: Mutex<BTreeMap<usize, (Kind, usize)>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Journal,
    Log,
}

/// While it lives, the journal and the log of one database are the connection's own.
#[derive(Debug)]
pub(super) struct Names([usize; 2]);

impl Names {
    /// # Safety
    /// `name` is that of the main database `file`, as `xOpen` got it.
    pub(super) unsafe fn enter(api: &Api, name: Text, file: FilePointer) -> Names {
        // SAFETY: the caller's promise.
        let names = unsafe { [(api.filename_journal)(name), (api.filename_wal)(name)] }.map(<*const _>::addr);
        let entries =
            names.into_iter().zip([Kind::Journal, Kind::Log].map(|kind| (kind, file.expose_provenance())));
        between_forks(|| NAMES.lock().extend(entries));
        Names(names)
    }

    pub(super) fn find(name: Text) -> Option<(Kind, FilePointer)> {
        let (kind, file) = between_forks(|| NAMES.lock().get(&name.addr()).copied())?;
        Some((kind, std::ptr::with_exposed_provenance_mut(file)))
    }
}

impl Drop for Names {
    fn drop(&mut self) {
        between_forks(|| self.0.iter().for_each(|name| _ = NAMES.lock().remove(name)));
    }
}
