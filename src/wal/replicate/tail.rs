//! [`Tail`]: reading the durable commits in order, for replication.

use std::sync::Arc;
use std::time::Duration;

use super::tails::Cursor;
use crate::batch::CommittedBatch;
use crate::error::{Error, Result};
use crate::lsn::{Lsn, Position};
use crate::sync::{block_on, now};
use crate::wal::Wal;
use crate::wal::link::{self, Link};
use crate::wal::read::Versions;
use crate::wal::shared::Shared;

const GONE: &str = "a checkpoint has removed the next commit from the log";

/// Whole, durable transactions in LSN order, across resets.
///
/// As an [`Iterator`] it blocks for the next commit, and ends when the log is closed or after its
/// first error. It holds back a reset while it is at most
/// [`max_tail_lag_bytes`](crate::Options::max_tail_lag_bytes) behind, and never keeps the log open.
#[must_use]
pub struct Tail {
    shared: Arc<Shared>,
    cursor: Cursor,
    /// The identity of the last commit yielded.
    database_id: u32,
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
        self.tail_from(|versions, floor| {
            let after = from.lsn();
            // Every empty database is the same, whatever its identity.
            let foreign = after > Lsn::ZERO && !versions.lineage.holds(from);
            let reason = if foreign {
                "the position belongs to another database, or to another history of it"
            } else if after > versions.durable {
                "the position is ahead of this database"
            } else if after < floor {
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
        self.tail_from(|versions, _| Ok(versions.durable))
    }

    fn tail_from(&self, choose: impl FnOnce(&Versions, Lsn) -> Result<Lsn>) -> Result<Tail> {
        let shared = Arc::clone(self.shared());
        shared.coordinator.check_open()?;
        // Of a shared log, the tail takes over the lease of this snapshot.
        let published = shared.link().map(|_| self.pin_afresh(|versions| versions.visible)).transpose()?;
        published.iter().try_for_each(|published| shared.coordinator.wait_urgently(published.lsn()))?;
        let cursor = shared.tails.add(&shared.pages, choose)?;
        shared.link().into_iter().for_each(Link::retain);
        let database_id = shared.pages.inspect(|versions| versions.lineage.id_of(cursor.0));
        Ok(Tail { shared, cursor, database_id, ended: false })
    }
}

impl Tail {
    /// Where to resume: just after the last commit yielded.
    pub fn position(&self) -> Position {
        Position::new(self.database_id, self.cursor.0)
    }

    /// The next commit, waiting at most `timeout`, which may be zero; `None` once the log is closed.
    ///
    /// # Errors
    /// [`Error::Timeout`], after which the tail is still good; [`Error::Gap`], [`Error::Io`],
    /// [`Error::Poisoned`], or [`Error::CorruptFrame`], which poisons.
    pub fn next_timeout(&mut self, timeout: Duration) -> Result<Option<CommittedBatch>> {
        block_on(self.next_async(), now().checked_add(timeout))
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
        let (after, id) = self.cursor;
        let lsn = after.plus(1);
        match self.shared.coordinator.watch(lsn).await {
            Err(Error::Closed) => return Ok(None),
            other => other?,
        }
        let shared = &*self.shared;
        let commit = match (shared.tails.read(&shared.pages, lsn), self.shared.coordinator.check_open()) {
            // The file has been let go, and the next opening may have reused it.
            (Err(_), Err(Error::Closed)) => None,
            (Err(damage @ Error::CorruptFrame { .. }), _) => {
                // Recovery would stop there, so no commit behind it may be acknowledged.
                self.shared.coordinator.poison(damage.clone());
                return Err(damage);
            }
            (read, _) => read?,
        };
        let commit = commit.ok_or_else(|| Error::Gap { after, reason: GONE.to_owned() })?;
        self.database_id = shared.pages.inspect(|versions| versions.lineage.id_of(lsn));
        shared.tails.shift(&shared.pages, self.cursor, Some((lsn, id)));
        self.cursor = (lsn, id);
        shared.watch.readers_moved(shared);
        Ok(Some(CommittedBatch { database_id: self.database_id, lsn, commit }))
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
        let shared = &*self.shared;
        if !shared.coordinator.process.is_left() {
            shared.tails.shift(&shared.pages, self.cursor, None);
            shared.watch.readers_moved(shared);
            shared.link().into_iter().for_each(|link| link::release(link, shared));
        }
    }
}

impl std::fmt::Debug for Tail {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Tail").field("after", &self.cursor.0).finish_non_exhaustive()
    }
}
