//! A database file as one connection sees it.
//!
//! | file | its job |
//! |---|---|
//! | `view` | beginning and ending transactions, whichever way SQLite asks |
//! | `read` | bytes from pages |
//! | `rollback_mode` | SQLite's calls outside WAL mode |
//! | `wal_mode`, `checkpoint` | its calls in WAL mode |
//! | `merge` | several transactions as one commit |
//! | `own_log`, `own_index` | the connection's own log and wal-index |
//!
//! The invariants:
//!
//! 1. From a read lock until the unlock, reads see one state plus the connection's own writes,
//!    across its commits and rollbacks too: a cursor may be open.
//! 2. Only a writer sees commits that readers do not, and it stops being one only once they do.
//! 3. After a write or a commit has failed, every call fails until the unlock, which makes SQLite
//!    drop its cache.

mod checkpoint;
#[cfg_attr(not(feature = "sqlite"), allow(dead_code))]
mod merge;
mod own_index;
mod own_log;
mod read;
mod rollback_mode;
mod view;
mod wal_mode;

use std::sync::Arc;

use merge::Merge;
#[cfg(feature = "sqlite")]
pub(in crate::engines) use merge::Submitted;
use view::{Retry, View};
use wal_mode::WalMode;

use super::failure::Failure;
use super::ffi::Host;
use super::first_page::Format;
use super::settings::Settings;
use super::shared::Shared;
use crate::{Lsn, Reader};

#[derive(Debug)]
pub(in crate::engines) struct File {
    view: View,
    reader: Reader,
    merge: Merge,
    retry: Retry,
    /// The statement with which the last transaction queued and then wrote.
    queued_for: Option<u32>,
    /// The state that SQLite's page cache belongs to, if that is known.
    cached: Option<Lsn>,
    /// What SQLite is about to ask, and must not be told truly.
    pretence: Option<Pretence>,
    /// `None` in rollback mode.
    wal_mode: Option<WalMode>,
    pub(super) settings: Settings,
    pub(super) host: Host,
    /// Last, so that the view goes before the log may close.
    pub(super) shared: Arc<Shared>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Pretence {
    /// The header has changed. Commits in WAL mode leave it alone, so it need not have.
    NewVersion,
    /// The file is not empty, or SQLite would not open its log.
    SomePages,
}

impl File {
    pub(super) fn new(shared: Arc<Shared>, host: Host, mut settings: Settings) -> File {
        settings.hand_requests_to(&shared);
        File {
            view: View::Unlocked,
            reader: Reader::new(shared.wal()),
            merge: Merge::No,
            retry: Retry::No,
            queued_for: None,
            cached: None,
            pretence: None,
            wal_mode: None,
            settings,
            host,
            shared,
        }
    }

    /// Gives up the turn and whatever is staged.
    fn fail(&mut self, cause: &Failure) {
        (self.view, self.cached) = (View::Failed, None);
        self.merge.lose(cause);
    }

    pub(super) fn is_in_wal_mode(&self) -> bool {
        self.wal_mode.is_some()
    }

    /// Whether SQLite is about to change the page size, and can have the file to itself for that. A log
    /// cannot hold pages of two sizes.
    pub(super) fn is_wanted_back(&self) -> bool {
        let wal = self.shared.wal();
        self.settings.next_page_size.is_some_and(|size| size != wal.page_size())
            && !self.is_in_wal_mode()
            && wal.options().is_local()
            && Arc::strong_count(&self.shared) == 1
            && self.shared.wish() == Some(Format::Rollback)
            && self.host.is_vacuuming()
    }
}
