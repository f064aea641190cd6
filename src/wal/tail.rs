//! [`Tail`]: reading the durable commits in order, for replication.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Wal;
use super::handle::Shared;
use super::state::State;
use super::store::Store;
use crate::batch::{Commit, CommittedBatch, Staging};
use crate::commit::block_on;
use crate::error::{Error, Result};
use crate::log::read_verified;
use crate::lsn::{Lsn, Position};

const GONE: &str = "a checkpoint has removed the next commit from the log";

/// Whole, durable transactions in LSN order, across resets.
///
/// As an [`Iterator`] it blocks for the next commit, and ends when the log is closed or after its
/// first error. It holds back a reset while it is at most
/// [`max_tail_lag_bytes`](crate::Options::max_tail_lag_bytes) behind, and never keeps the log open.
#[must_use]
pub struct Tail {
    shared: Arc<Shared>,
    id: u64,
    after: Lsn,
    ended: bool,
}

impl Wal {
    /// The commits after `from`: a follower's [`position`](crate::Snapshot::position), or a bare
    /// [`Lsn`], which skips the check that it belongs to this database.
    ///
    /// # Errors
    /// [`Error::Gap`] if the position is gone, lies ahead, or is another database's;
    /// [`Error::Poisoned`] or [`Error::Closed`].
    pub fn tail(&self, from: impl Into<Position>) -> Result<Tail> {
        let from = from.into();
        self.tail_from(|state| {
            let after = from.lsn();
            // Every empty database is the same, whatever its identity.
            let foreign = after > Lsn::ZERO
                && from.database_id().is_some_and(|id| id != state.index.header.database_id());
            let reason = if foreign {
                "the position belongs to another database"
            } else if after > state.durable {
                "the position is ahead of this database"
            } else if after < state.tail_floor() {
                GONE
            } else {
                return Ok(after);
            };
            Err(Error::Gap { after, reason: reason.to_owned() })
        })
    }

    /// The commits that become durable from now on. Start one before a [`backup`](Self::backup), and
    /// no checkpoint can come between the two.
    ///
    /// # Errors
    /// [`Error::Poisoned`] or [`Error::Closed`].
    pub fn tail_from_now(&self) -> Result<Tail> {
        self.tail_from(|state| Ok(state.durable))
    }

    fn tail_from(&self, choose: impl FnOnce(&State) -> Result<Lsn>) -> Result<Tail> {
        self.shared().coordinator.check_open()?;
        let mut state = self.shared().store.state.lock();
        let after = choose(&state)?;
        Ok(Tail { shared: Arc::clone(self.shared()), id: state.readers.add_tail(after), after, ended: false })
    }
}

impl Tail {
    /// Where to resume: just after the last commit yielded.
    pub fn position(&self) -> Position {
        Position::new(self.shared.store.state.lock().index.header.database_id(), self.after)
    }

    /// The next commit, waiting at most `timeout`, which may be zero; `None` once the log is closed.
    ///
    /// # Errors
    /// [`Error::Timeout`], after which the tail is still good; [`Error::Gap`], [`Error::Io`],
    /// [`Error::Poisoned`], or [`Error::CorruptFrame`], which poisons.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<CommittedBatch>> {
        block_on(self.next_async(), Instant::now().checked_add(timeout))
            .unwrap_or(Err(Error::Timeout { waiting_for: "the next commit" }))
    }

    /// The next commit, as a future; `None` once the log is closed. Dropping the future loses nothing.
    ///
    /// It waits without blocking, and then reads the commit from the log on the calling thread. For
    /// a tail that keeps up, that is a copy from the page cache.
    ///
    /// # Errors
    /// As [`next_timeout`](Self::next_timeout), but for the timeout.
    pub async fn next_async(&mut self) -> Result<Option<CommittedBatch>> {
        let lsn = self.after.plus(1);
        match self.shared.coordinator.watch(lsn).await {
            Err(Error::Closed) => return Ok(None),
            other => other?,
        }
        let store = &self.shared.store;
        let commit = match (store.read_commit(lsn), self.shared.coordinator.check_open()) {
            // The file has been let go, and the next opening may have reused it.
            (Err(_), Err(Error::Closed)) => None,
            (Err(damage @ Error::CorruptFrame { .. }), _) => {
                // Recovery would stop there, so no commit behind it may be acknowledged.
                self.shared.coordinator.poison(damage.clone());
                return Err(damage);
            }
            (read, _) => read?,
        };
        let commit = commit.ok_or_else(|| Error::Gap { after: self.after, reason: GONE.to_owned() })?;
        self.after = lsn;
        let mut state = store.state.lock();
        state.readers.tails.insert(self.id, lsn);
        store.readers_changed(&mut state);
        Ok(Some(CommittedBatch { database_id: state.index.header.database_id(), lsn, commit }))
    }
}

impl Iterator for Tail {
    type Item = Result<CommittedBatch>;

    fn next(&mut self) -> Option<Result<CommittedBatch>> {
        if self.ended {
            return None;
        }
        let next = self.next_timeout(Duration::MAX).transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        let mut state = self.shared.store.state.lock();
        state.readers.tails.remove(&self.id);
        self.shared.store.readers_changed(&mut state);
    }
}

impl std::fmt::Debug for Tail {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tail").field("after", &self.after).finish_non_exhaustive()
    }
}

impl Store {
    /// The durable commit `lsn`, verified; `None` if it is gone.
    pub(super) fn read_commit(&self, lsn: Lsn) -> Result<Option<Commit>> {
        loop {
            let state = self.state.lock();
            if lsn <= state.index.base() {
                let slot = lsn.since(state.tail_floor()).checked_sub(1);
                return Ok(slot.and_then(|slot| state.carried.commits().get(slot as usize).cloned()));
            }
            let (start, mark) = (state.index.at(Lsn::new(lsn.get() - 1)).end, state.index.at(lsn));
            let (header, moves) = (state.index.header, self.moves.load(Relaxed));
            drop(state);

            let mut staging = Staging::new(header.page_size);
            let read = read_verified(
                self.log()?,
                &header,
                start.into()..mark.end.into(),
                &mut Vec::new(),
                |frame, image| {
                    // SQLite also logs pages that the same transaction then cuts off.
                    if frame.page <= mark.page_count {
                        staging.put(frame.page, image, u64::MAX)
                    } else {
                        Ok(())
                    }
                },
            );
            if !self.moved_since(moves) {
                return read.and_then(|()| {
                    if staging.frames().len() == 0 {
                        Ok(None)
                    } else {
                        staging.seal_at(mark.page_count).map(Some)
                    }
                });
            }
        }
    }
}
