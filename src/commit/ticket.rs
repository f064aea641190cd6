//! What a committer gets back: a ticket once it is ordered, a receipt once it is durable.

use std::fmt;
use std::future::Future;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::coordinator::Coordinator;
use super::epochs::{Epoch, Place};
use crate::error::Result;
use crate::log::FramePosition;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::sync::Key;

/// The part that a committer played in its epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SubmitOutcome {
    /// It wrote and synced the group.
    Flusher,
    /// Another thread did.
    Waiter,
}

/// Proof that a commit is durable. Nothing else makes one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    lsn: Lsn,
    epoch: Epoch,
    first_frame: FramePosition,
    outcome: SubmitOutcome,
}

impl Receipt {
    /// The commit's LSN.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// Its epoch. Commits of one epoch shared a write and a sync.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// As [`Ticket::first_frame`].
    pub fn first_frame(&self) -> FramePosition {
        self.first_frame
    }

    /// Whether this committer did the I/O.
    pub fn outcome(&self) -> SubmitOutcome {
        self.outcome
    }
}

/// The result of a commit whose [`Durability`](crate::Durability) may be deferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommitOutcome {
    /// It is synced.
    Durable(Receipt),
    /// It is ordered under this LSN, and a crash can still lose it.
    Deferred(Lsn),
}

/// A commit that is ordered, and perhaps not durable yet. [`wait`](Self::wait) for it, or `.await`
/// it on any executor: the future does no I/O and never blocks.
///
/// Dropping a ticket cancels nothing. The commit is flushed in the background, and a failure
/// surfaces on the log's next call.
#[must_use = "the commit is not durable until the ticket says so"]
pub struct Ticket {
    coordinator: Arc<Coordinator>,
    place: Place,
    deferred: bool,
    watch: Stopwatch,
    key: Option<Key<Lsn>>,
}

impl Ticket {
    pub(super) fn new(
        coordinator: Arc<Coordinator>,
        place: Place,
        deferred: bool,
        watch: Stopwatch,
    ) -> Ticket {
        Ticket { coordinator, place, deferred, watch, key: None }
    }

    /// The commit's LSN.
    pub fn lsn(&self) -> Lsn {
        self.place.lsn
    }

    /// Where its first frame goes, for [`read_frame`](crate::GroupCommitConsolidator::read_frame).
    /// The others follow in the order of [`frames`](crate::TransactionFrameBatch::frames). A
    /// [`Wal`](crate::Wal) has no use for it.
    pub fn first_frame(&self) -> FramePosition {
        self.place.first_frame
    }

    pub(super) fn is_deferred(&self) -> bool {
        self.deferred
    }

    /// Blocks until the commit is durable. The calling thread may be the one that flushes.
    ///
    /// # Errors
    /// [`OutcomeUnknown`](crate::Error::OutcomeUnknown) if the log failed first.
    pub fn wait(self) -> Result<Receipt> {
        self.coordinator.wait(self.place.lsn).map(|outcome| self.receipt(outcome))
    }

    /// As [`wait`](Self::wait), for at most `timeout`. The calling thread does no I/O.
    ///
    /// # Errors
    /// Also [`NotDurableYet`](crate::Error::NotDurableYet); the commit goes on, and the ticket stays good.
    pub fn wait_timeout(&self, timeout: Duration) -> Result<Receipt> {
        self.coordinator.wait_timeout(self.place.lsn, timeout).map(|()| self.receipt(SubmitOutcome::Waiter))
    }

    fn receipt(&self, outcome: SubmitOutcome) -> Receipt {
        self.coordinator.metrics.record_since(self.watch, Phase::Commit);
        let Place { lsn, epoch, first_frame } = self.place;
        Receipt { lsn, epoch, first_frame, outcome }
    }
}

impl Future for Ticket {
    type Output = Result<Receipt>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<Receipt>> {
        let ticket = self.get_mut();
        let poll = ticket.coordinator.poll_durable(ticket.place.lsn, &mut ticket.key, context);
        poll.map_ok(|()| ticket.receipt(SubmitOutcome::Waiter))
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.coordinator.forget(self.key);
        // Submitting it started the background thread. A deferred commit keeps to its interval.
        if !self.deferred
            && self.coordinator.durable_lsn() < self.place.lsn
            && let Ok(mut state) = self.coordinator.lock()
        {
            self.coordinator.demand(&mut state, self.place.lsn);
        }
    }
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").field("lsn", &self.place.lsn).finish_non_exhaustive()
    }
}
