//! Checkpoints that SQLite runs.
//!
//! What it copies from its own log goes nowhere. So the real log is checkpointed as SQLite takes its locks, and the
//! wal-index is made to show that log's figures. Where a reader is in the way, a lock is busy.

use super::File;
use super::own_index::Heading;
use crate::engines::vfs::codes::BUSY;
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::ffi::Running;
use crate::{CheckpointMode, Lsn};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Checkpoint {
    #[default]
    None,
    /// The last commit was large enough for SQLite to follow it with one.
    Expected,
    /// It seems to be that one, whose figures nobody reads.
    Automatic,
    /// It is to copy the `frames` up to `goal`.
    Asked { goal: Lsn, frames: u32, was_reset: bool },
}

impl Checkpoint {
    pub(super) fn is_running(self) -> bool {
        matches!(self, Checkpoint::Automatic | Checkpoint::Asked { .. })
    }
}

impl File {
    pub(super) fn begin_checkpoint(&mut self) -> Outcome {
        if self.wal_mode()?.checkpoint != Checkpoint::Expected || self.host.running() != Running::Nothing {
            return self.checkpoint_in_earnest();
        }
        // It may be the application's after all, through the C API.
        self.shared.wal().checkpoint(CheckpointMode::Passive)?;
        self.wal_mode()?.checkpoint = Checkpoint::Automatic;
        Ok(())
    }

    /// Outside WAL mode SQLite sees no log, but whoever asks for a checkpoint means to copy the file.
    pub(in crate::engines::vfs) fn checkpoint_unseen_log(&self) -> Outcome {
        if self.settings.has_left_wal_mode && self.shared.wal().is_writable()? {
            self.shared.wal().checkpoint(CheckpointMode::Passive)?;
        }
        Ok(())
    }

    pub(super) fn checkpoint_in_earnest(&mut self) -> Outcome {
        if matches!(self.wal_mode()?.checkpoint, Checkpoint::Asked { .. }) {
            return Ok(());
        }
        let wal = self.shared.wal();
        let goal = wal.force_flush()?;
        // SQLite's log is reset by the next commit, and until then it repeats its figures.
        let repeated = self.shared.last_checkpoint.lock().filter(|(lsn, _)| *lsn == goal);
        let frames = repeated.map_or(wal.frames_up_to(goal).0, |(_, frames)| frames);
        let (heading, (copied, was_reset)) =
            (Heading { frames, page_size: self.page_size(), ..Heading::default() }, self.copy(goal, frames)?);
        self.cached = None;
        let mode = self.wal_mode()?;
        mode.index.publish(heading);
        mode.index.set_copied(copied);
        mode.checkpoint = Checkpoint::Asked { goal, frames, was_reset };
        Ok(())
    }

    /// Returns how many of the `frames` up to `goal` are copied now, and whether the log was reset.
    fn copy(&self, goal: Lsn, frames: u32) -> Outcome<(u32, bool)> {
        let wal = self.shared.wal();
        if wal.frames_up_to(goal).0 == 0 {
            return Ok((frames, true));
        }
        if wal.checkpoint(CheckpointMode::Passive)?.lsn() < goal {
            return Ok((wal.frames_up_to(goal).1.min(frames.saturating_sub(1)), false));
        }
        *self.shared.last_checkpoint.lock() = Some((goal, frames));
        Ok((frames, wal.reset_past_readers(CheckpointMode::Restart)?))
    }

    /// SQLite asks for a read mark in order to copy, or for all of them in order to reset.
    pub(super) fn wait_for_readers(&mut self, resets: bool) -> Outcome {
        let Checkpoint::Asked { goal, frames, was_reset: false } = self.wal_mode()?.checkpoint else {
            return Ok(());
        };
        let (copied, was_reset) = self.copy(goal, frames)?;
        let mode = self.wal_mode()?;
        mode.index.set_copied(copied);
        mode.checkpoint = Checkpoint::Asked { goal, frames, was_reset };
        if if resets { was_reset } else { copied == frames } { Ok(()) } else { Err(Failure::Code(BUSY)) }
    }

    pub(in crate::engines::vfs) fn truncate_log(&mut self) -> Outcome {
        if matches!(self.wal_mode()?.checkpoint, Checkpoint::Asked { .. }) {
            *self.shared.last_checkpoint.lock() = None;
            if !self.shared.wal().reset_past_readers(CheckpointMode::Truncate)? {
                return Err(Failure::Code(BUSY));
            }
        }
        Ok(())
    }

    pub(super) fn end_checkpoint(&mut self) -> Outcome {
        let mode = self.wal_mode()?;
        if matches!(std::mem::take(&mut mode.checkpoint), Checkpoint::Asked { .. }) {
            mode.index.publish(Heading::default());
        }
        Ok(())
    }
}
