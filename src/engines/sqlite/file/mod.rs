//! A database file as one connection sees it.
//!
//! The invariants:
//!
//! 1. From a SHARED lock until the unlock, reads see one state plus the connection's own writes,
//!    across its commits and rollbacks too: a cursor may be open.
//! 2. Only a writer sees commits that are not durable, and it stops being one only once they are.
//! 3. After a write or a commit has failed, every call fails until the unlock, which makes SQLite
//!    drop its cache.

mod lock;
mod read;
mod write;

use std::sync::Arc;

use rusqlite::ffi::SQLITE_IOERR;

use super::failure::{Failure, Outcome};
use super::ffi::Host;
use super::first_page::FirstPage;
use super::pragma::{self, Settings};
use super::registry::Shared;
use super::writer::Writer;
use crate::Snapshot;

const FAILED: Failure = Failure::Code(SQLITE_IOERR);

#[derive(Debug)]
pub(super) struct File {
    view: View,
    first_page: FirstPage,
    /// Final once the database has a page.
    page_size: Option<usize>,
    retry: Retry,
    settings: Settings,
    pub(super) host: Host,
    /// Last, so that the view goes before the log may close.
    pub(super) shared: Arc<Shared>,
}

#[derive(Debug)]
enum View {
    Unlocked,
    Reading(Snapshot),
    /// Has queued for the turn, and SQLite is about to ask for the RESERVED lock.
    Entitled(Writer),
    Writing(Writer),
    /// Has committed in the first phase, which SQLite believes that it can still undo.
    CommittedEarly(Snapshot),
    Failed,
}

/// How far a writer has come that did not get the turn at its first try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Retry {
    No,
    Refused,
    GaveUp,
}

impl File {
    pub(super) fn new(shared: Arc<Shared>, host: Host) -> File {
        File {
            view: View::Unlocked,
            first_page: FirstPage::default(),
            page_size: None,
            retry: Retry::No,
            settings: Settings::default(),
            host,
            shared,
        }
    }

    pub(super) fn pragma(&mut self, name: &str, value: Option<&str>) -> Outcome<Option<&'static str>> {
        pragma::run(self.shared.wal(), &mut self.settings, name, value)
    }

    /// Gives up the turn and whatever is staged.
    pub(super) fn fail(&mut self) {
        self.view = View::Failed;
        self.first_page.abandoned();
    }

    /// Only for a view that has pages.
    fn page_size(&mut self) -> usize {
        *self.page_size.get_or_insert_with(|| self.shared.wal().page_size())
    }
}
