//! Commits that are written, and shown to SQL readers, ahead of their sync.

use std::time::Instant;

use super::admit::admit;
use super::commit::turn_of;
use super::turn::{Order, Turn};
use crate::batch::TransactionFrameBatch;
use crate::commit::{Admission, Durability, Intent};
use crate::error::{Error, Result};
use crate::lsn::Lsn;
use crate::wal::{Snapshot, Transaction, Wal, link};

/// The writer's turn among this process's writers.
pub(crate) struct OwnTurn(pub(super) Turn);

impl Wal {
    /// The first half of [`begin_exclusive_async`](Self::begin_exclusive_async), but that a running
    /// writer may overtake one that sleeps.
    pub(crate) async fn queue_for_turn(&self) -> Result<OwnTurn> {
        self.shared().coordinator.check_open()?;
        Ok(OwnTurn(self.shared().turns.take_in(Order::Loose).await))
    }

    /// Whether polling [`queue_for_turn`](Self::queue_for_turn) would get it, woken or not.
    pub(crate) fn is_turn_free(&self) -> bool {
        !self.shared().turns.is_taken()
    }

    /// Whether to spin for it: its holder seems to be running on another core.
    pub(crate) fn is_turn_coming(&self) -> bool {
        self.shared().turns.may_be_running()
    }

    /// The second, on this thread. While another process is writing, `wait_until` says how long to go on.
    pub(crate) fn begin_in_turn(
        &self,
        turn: OwnTurn,
        mut wait_until: impl FnMut() -> Option<Instant>,
    ) -> Result<Option<Transaction>> {
        let mut deadline = self.shared().link().map(|_| Instant::now());
        loop {
            match self.enter(deadline) {
                Err(Error::Timeout { .. }) => deadline = wait_until(),
                entered => return self.begin_with(Some(turn.0.with_entry(entered?))).map(Some),
            }
            if deadline.is_none() {
                return Ok(None);
            }
        }
    }

    /// As [`snapshot`](Self::snapshot), with the commits of [`commit_written`](Self::commit_written).
    pub(crate) fn visible_snapshot(&self) -> Result<Snapshot> {
        self.pin_afresh(|versions| versions.visible)
    }

    /// As [`Transaction::rollback_to_snapshot`], but it does not wait for what is visible anyway.
    pub(crate) fn rollback_to_visible(&self, tx: Transaction) -> Result<Snapshot> {
        let base = tx.rollback_at_once();
        if self.is_visible(base.lsn()) { Ok(base) } else { self.wait_for_lsn(base.lsn()).map(|()| base) }
    }

    pub(crate) fn is_visible(&self, lsn: Lsn) -> bool {
        lsn <= self.durable_lsn() || self.shared().pages.inspect(|versions| lsn <= versions.visible)
    }

    /// Commits the batch of an exclusive transaction, and returns a snapshot at it once it would outlast
    /// the process. Its sync starts within `deferred_interval`.
    ///
    /// It keeps the turn until then. So a commit before it that is not visible is one that wants to be
    /// synced first, and this one waits for that.
    pub(crate) fn commit_written(&self, batch: TransactionFrameBatch) -> Result<Snapshot> {
        let (shared, mut accepted) = (self.shared(), None);
        if let Some(before) =
            batch.snapshot.as_ref().map(|read| read.lsn).filter(|lsn| !self.is_visible(*lsn))
        {
            shared.coordinator.wait_urgently(before)?;
        }
        let (intent, bytes) = (Intent::commit_with(Some(Durability::Deferred)), batch.frames.log_bytes());
        drop(shared.coordinator.submit(intent, bytes, &mut |lsn, page_count| {
            let admission = admit(shared, &batch, turn_of(&batch), page_count)?;
            if let Admission::Accepted(commit) = &admission {
                accepted = Some((commit.clone(), self.pin(|_| lsn)));
            }
            Ok(admission)
        })?);
        let (commit, snapshot) = accepted.ok_or(Error::Closed)?;
        loop {
            let durable = self.durable_lsn();
            // After a failure the flusher finds the log stopped, and tells everybody.
            let write = || match shared.link() {
                Some(link) => link::publish_written(link, shared, snapshot.lsn()),
                None => shared.appender.write_ahead(&commit, snapshot.lsn()),
            };
            if durable >= snapshot.lsn() || write().unwrap_or(false) {
                shared.pages.make_visible(snapshot.lsn());
                return Ok(snapshot);
            }
            shared.coordinator.wait_urgently(durable.plus(1))?;
        }
    }
}
