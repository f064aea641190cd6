//! How an [`Archive`](super::Archive) works.

use std::time::Duration;

use crate::{Error, Result};

const LEAST_BACKLOG: u64 = 16 << 10;

/// Options for [`Archive::start`](super::Archive::start), which validates them.
#[derive(Clone, Debug)]
pub struct ArchiveOptions {
    pub(super) interval: Duration,
    pub(super) retention: Duration,
    pub(super) compaction_bytes: u64,
    pub(super) max_backlog_bytes: u64,
    pub(super) take_over: bool,
}

impl Default for ArchiveOptions {
    fn default() -> ArchiveOptions {
        ArchiveOptions {
            interval: Duration::from_secs(1),
            retention: Duration::from_secs(24 * 60 * 60),
            compaction_bytes: 64 << 20,
            max_backlog_bytes: 32 << 20,
            take_over: false,
        }
    }
}

impl ArchiveOptions {
    /// How long a commit that nobody waits for may wait for others to share its upload. Default: 1 s.
    #[must_use]
    pub fn interval(self, interval: Duration) -> ArchiveOptions {
        ArchiveOptions { interval, ..self }
    }

    /// How far back every commit stays restorable, at least. What is older goes a snapshot at a time, and the
    /// newest state always stays. Default: 24 hours.
    #[must_use]
    pub fn retention(self, retention: Duration) -> ArchiveOptions {
        ArchiveOptions { retention, ..self }
    }

    /// A new snapshot is taken once the changes since the last one, before compression, exceed both this and
    /// twice the database. That bounds the work of a restore. Default: 64 MiB.
    #[must_use]
    pub fn compaction_bytes(self, compaction_bytes: u64) -> ArchiveOptions {
        ArchiveOptions { compaction_bytes, ..self }
    }

    /// The compressed bytes that may wait in memory for the store. Beyond them the archiver lets go of the log, and
    /// takes a new snapshot if that has moved on when the store is back. At least 16 KiB. Default: 32 MiB.
    #[must_use]
    pub fn max_backlog_bytes(self, max_backlog_bytes: u64) -> ArchiveOptions {
        ArchiveOptions { max_backlog_bytes, ..self }
    }

    /// Goes on in an archive whose newest state is not in this database's past: it is another database's, or
    /// this one was restored to an earlier point. The old history stays restorable for the
    /// [`retention`](Self::retention), and its writer is stopped. Default: off, and such an archive is refused.
    #[must_use]
    pub fn take_over(self, take_over: bool) -> ArchiveOptions {
        ArchiveOptions { take_over, ..self }
    }

    pub(super) fn validate(&self) -> Result<()> {
        if self.max_backlog_bytes < LEAST_BACKLOG {
            let (option, reason) =
                ("max_backlog_bytes".to_owned(), format!("must be at least {LEAST_BACKLOG}"));
            return Err(Error::InvalidOption { option, reason });
        }
        Ok(())
    }

    /// The size at which a body is cut off.
    pub(super) fn body_bytes(&self) -> usize {
        (self.max_backlog_bytes / 8).min(super::format::MAX_BODY_BYTES as u64 / 2) as usize
    }
}
