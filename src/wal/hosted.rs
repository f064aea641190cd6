//! What the SQLite VFS needs of a log beyond the public API, to answer as SQLite's own would.

use super::handle::{Leave, close};
use super::{CheckpointMode, Options, Wal, checkpoint};
use crate::error::Result;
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

    /// Opening sets a log aside whose database has been deleted, where it would otherwise refuse.
    pub(crate) fn starting_afresh(self) -> Options {
        Options { starts_afresh: true, ..self }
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
        self.shared().coordinator.check_open().map(|()| self.options().check_leader().is_ok())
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

    /// Changes [`Options::checkpoint_bytes`] to the size of so many frames.
    pub(crate) fn set_checkpoint_frames(&self, frames: Option<u32>) {
        let page_size = self.shared().pages.inspect(|versions| versions.index.header.page_size);
        let threshold = frames.map(|frames| page_size.frame_offset(frames.into()));
        checkpoint::replan(self.shared(), |plan| plan.set_threshold(threshold));
    }

    /// Has each reset cut the log to `bytes`, and the log take no room beyond them that it does not need.
    pub(crate) fn set_kept_bytes(&self, bytes: Option<u64>) {
        checkpoint::replan(self.shared(), |plan| plan.set_kept_bytes(bytes));
    }

    /// As [`close`](Self::close), and removes the log and the side file. The LSN and the identity go with them.
    pub(crate) fn close_to_one_file(&self) -> Result<()> {
        close(self.shared(), Leave::Nothing)
    }
}
