//! The checks that a commit passes as it gets its LSN: conflicts, and room in the log.

use std::sync::Arc;

use super::handle::Shared;
use super::state::State;
use super::turn::Turn;
use crate::batch::{Commit, Frames, TransactionFrameBatch, check_transaction_size};
use crate::error::{Error, Result};
use crate::format::{MAX_FRAMES, PageSize};
use crate::lsn::Lsn;

impl Shared {
    /// Admits a local batch after a commit that left `page_count` pages. [`Error::QueueFull`] here
    /// means that the submitter needs the writer's turn first.
    pub(super) fn admit(
        self: &Arc<Self>,
        batch: &TransactionFrameBatch,
        turn: Option<&Turn>,
        lsn: Lsn,
        page_count: u32,
    ) -> Result<Option<Commit>> {
        self.check_leader()?;
        let mut state = self.store.state.lock();
        if let Some(read) = &batch.snapshot {
            if read.origin != self.origin {
                return Err(Error::NotAllowed {
                    reason: "the batch was sealed on another log, or before this one was reopened",
                });
            }
            state
                .history
                .check(&state.index, batch, read)
                .inspect_err(|_| self.store.metrics.record_conflict())?;
        }
        // Under the state's lock, which an exclusive transaction takes after the turn: either it
        // sees this commit, or we see it.
        if self.store.turns.is_anothers(turn) {
            return Err(Error::QueueFull);
        }
        self.enter(&mut state, batch.after(page_count), lsn)
    }

    /// Indexes `commit` as `lsn`, if the log has room.
    pub(super) fn enter(
        self: &Arc<Self>,
        state: &mut State,
        commit: Commit,
        lsn: Lsn,
    ) -> Result<Option<Commit>> {
        commit.frames.check_page_size(state.index.header.page_size)?;
        self.check_limits(&commit.frames)?;
        let bytes = commit.frames.log_bytes();
        let has_room = self.has_room(state, bytes)?;
        if !has_room
            || self.options.checkpoint_bytes.is_some_and(|limit| state.index.log_bytes() + bytes >= limit)
        {
            self.want_checkpoint(state)?;
        }
        if !has_room {
            state.submitters_wait = true;
            self.store.changed.notify_all();
            return Ok(None);
        }
        if commit.page_count != state.index.at(lsn).page_count {
            state.history.last_resize = lsn;
        }
        state.index.push(&commit);
        state.pending.push_back(commit.clone());
        Ok(Some(commit))
    }

    /// Refuses frames that not even an empty log would take.
    pub(super) fn check_limits(&self, frames: &Frames) -> Result<()> {
        check_transaction_size(frames.page_bytes(), self.options.max_transaction_bytes)?;
        let limit = self.log_limit(frames.page_size());
        if frames.page_size().frame_offset(frames.len() as u64) > limit {
            return Err(Error::LogFull { limit, held_by: None });
        }
        Ok(())
    }

    fn log_limit(&self, page_size: PageSize) -> u64 {
        self.options.max_log_bytes.unwrap_or(u64::MAX).min(page_size.frame_offset(MAX_FRAMES))
    }

    /// `Ok(false)` means "after the background checkpoint".
    fn has_room(&self, state: &State, bytes: u64) -> Result<bool> {
        let limit = self.log_limit(state.index.header.page_size);
        let used = state.index.log_bytes();
        if used + bytes <= limit {
            // Below the threshold anything goes in, or a huge batch would never find room.
            let due = self.options.checkpoint_bytes.is_some_and(|threshold| used >= threshold);
            let fits = used + bytes <= self.options.ceiling() || state.index.pages().is_empty();
            return Ok(fits || !due || state.stalled_at.is_some());
        }
        let held_by = state.stalled_at.and_then(|goal| state.holder(goal));
        if held_by.is_some() || self.options.checkpoint_bytes.is_none() {
            return Err(Error::LogFull { limit, held_by });
        }
        Ok(false)
    }
}
