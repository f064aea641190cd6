//! What the SQLite VFS needs of a log beyond the public API, to answer as SQLite's own would.

use super::handle::{Leave, close};
use super::{CheckpointMode, Options, Wal, checkpoint, link};
use crate::error::Result;
use crate::format::blank_page;
use crate::lsn::Lsn;
use crate::storage::Overflow;

impl Options {
    pub(crate) fn is_local(&self) -> bool {
        self.file.storage.is_local()
    }

    /// Whether they ask for something that only a log can give, even of a file that is merely read.
    pub(crate) fn wants_log(&self) -> bool {
        !self.is_local() || self.read_only || self.follower || self.renew_database_id
    }

    /// No limit refuses a transaction of so many page bytes. Half the log leaves room for its headers.
    pub(crate) fn safe_transaction_bytes(&self) -> u64 {
        self.transaction_limit().min(self.max_log_bytes.unwrap_or(u64::MAX) / 2)
    }

    /// How long a writer may wait for others on a guess; `None` if the gather policy makes none.
    #[cfg(feature = "sqlite")]
    pub(crate) fn longest_gathering(&self) -> Option<std::time::Duration> {
        (self.group_commit.policy == crate::commit::GatherPolicy::Adaptive)
            .then_some(self.group_commit.max_group_delay)
    }

    /// Opening sets a log aside whose database has been deleted, where it would otherwise refuse. And the
    /// cache stands in for the connections' own, which SQLite drops after any other's commit.
    pub(crate) fn for_sqlite(self) -> Options {
        Options { starts_afresh: true, page_cache_bytes: self.page_cache_bytes.or(Some(16 << 20)), ..self }
    }
}

impl Wal {
    pub(crate) fn options(&self) -> &Options {
        &self.shared().options
    }

    pub(crate) fn overflow(&self) -> &Overflow {
        &self.shared().pages.overflow
    }

    /// Whether it takes local transactions. Fails if it is closed or poisoned.
    pub(crate) fn is_writable(&self) -> Result<bool> {
        self.shared().coordinator.check_open().map(|()| {
            self.options().check_leader().is_ok()
                && self.shared().link().is_none_or(|link| link.check_leader().is_ok())
        })
    }

    /// The frames in the log up to `lsn`, and how many of them are in the database.
    pub(crate) fn frames_up_to(&self, lsn: Lsn) -> (u32, u32) {
        self.shared()
            .pages
            .inspect(|versions| (versions.index.at(lsn).end, versions.index.at(lsn.min(versions.copied)).end))
    }

    /// Resets the log as a background checkpoint does, waiting for no reader. Returns `false` if a tail
    /// holds it back.
    pub(crate) fn reset_past_readers(&self, mode: CheckpointMode) -> Result<bool> {
        let goal = self.force_flush()?;
        checkpoint::run(self.shared(), mode, goal, None).map(|result| result.was_reset())
    }

    /// Page 1 of a database with no tables.
    pub(crate) fn blank_page(&self) -> Vec<u8> {
        blank_page(self.shared().pages.inspect(|versions| versions.index.header.page_size), 1)
    }

    /// Starts checkpoints at so many frames, or never for 0. `None` goes back to
    /// [`Options::checkpoint_bytes`].
    pub(crate) fn set_checkpoint_frames(&self, frames: Option<u32>) {
        let page_size = self.shared().pages.inspect(|versions| versions.index.header.page_size);
        let bytes = |frames: u32| (frames > 0).then(|| page_size.frame_offset(frames.into()));
        let threshold = frames.map_or(self.options().checkpoint_bytes, bytes);
        checkpoint::replan(self.shared(), |plan| plan.set_threshold(threshold));
    }

    /// Has each reset cut the log to `bytes`, and the log take no room beyond them that it does not need.
    pub(crate) fn set_kept_bytes(&self, bytes: Option<u64>) {
        checkpoint::replan(self.shared(), |plan| plan.set_kept_bytes(bytes));
    }

    /// For a log that is about to be closed. Returns whether no other process has it, or will get it first.
    pub(crate) fn try_become_exclusive(&self) -> Result<bool> {
        self.shared().link().map(|link| link::try_become_exclusive(link, self.shared())).transpose()?;
        Ok(!self.is_shared())
    }

    /// As [`close`](Self::close), and removes the log and the side file. The LSN and the identity go with them.
    pub(crate) fn close_to_one_file(&self, has_its_name: &dyn Fn() -> bool) -> Result<()> {
        close(self.shared(), Leave::Nothing(has_its_name))
    }
}
