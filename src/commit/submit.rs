//! Entering the queue.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use super::coordinator::{Coordinator, State};
use super::epochs::Place;
use super::sync::{block_on, now};
use super::wake_all;
use super::wakers::Key;
use super::{CommitOutcome, Durability, GatherPolicy, Ticket};
use crate::batch::Commit;
use crate::error::{Error, Result};
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};

/// The owner's say on a submission, asked under the lock that orders commits. Given the LSN that
/// it would get and the database's size before it, it returns the commit to queue, `None` for "no
/// room yet", or an error. After `None` the owner owes a [`Coordinator::wake_submitters`].
pub(crate) trait Admit: FnMut(Lsn, u32) -> Result<Option<Commit>> {}

impl<F: FnMut(Lsn, u32) -> Result<Option<Commit>>> Admit for F {}

/// What the submitter will do next.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Intent {
    /// `None` takes the log's default.
    durability: Option<Durability>,
    /// It blocks on the ticket at once, unless the commit is deferred.
    blocks: bool,
    /// It blocks even then.
    never_deferred: bool,
}

impl Intent {
    /// It hands the ticket to its caller, who may never wait on it.
    pub(crate) const TICKET: Intent = Intent { durability: None, blocks: false, never_deferred: false };
    /// It must come back with a receipt.
    pub(crate) const RECEIPT: Intent = Intent { durability: None, blocks: true, never_deferred: true };

    pub(crate) fn commit_with(durability: Option<Durability>) -> Intent {
        Intent { durability, blocks: true, never_deferred: false }
    }
}

impl Coordinator {
    /// Queues a commit, or fails with [`Error::QueueFull`].
    pub(crate) fn try_submit(self: &Arc<Self>, intent: Intent, admit: &mut impl Admit) -> Result<Ticket> {
        let watch = Stopwatch::start();
        let queued = self.enqueue(&mut self.state.lock(), intent, admit, watch)?;
        queued.map(|queued| self.ticket(queued, watch)).ok_or(Error::QueueFull)
    }

    /// Queues a commit, blocking while there is no room.
    pub(crate) fn submit(self: &Arc<Self>, intent: Intent, admit: &mut impl Admit) -> Result<Ticket> {
        match self.try_submit(intent, admit) {
            Err(Error::QueueFull) => {
                block_on(self.submit_async(intent, admit), None).unwrap_or(Err(Error::Closed))
            }
            other => other,
        }
    }

    pub(crate) async fn submit_async(
        self: &Arc<Self>,
        intent: Intent,
        admit: &mut impl Admit,
    ) -> Result<Ticket> {
        struct Registered<'a>(&'a Coordinator, Option<Key>);
        impl Drop for Registered<'_> {
            fn drop(&mut self) {
                let _waker = self.1.and_then(|key| self.0.state.lock().awaiting_room.remove(key));
            }
        }
        let watch = Stopwatch::start();
        let mut registered = Registered(self, None);
        let queued = poll_fn(|context| {
            let waker = context.waker().clone();
            let mut state = self.state.lock();
            if let Some(queued) = self.enqueue(&mut state, intent, admit, watch).transpose() {
                return Poll::Ready(queued);
            }
            let replaced = state.awaiting_room.register(&mut registered.1, Lsn::ZERO, waker);
            drop((state, replaced));
            self.start_background();
            Poll::Pending
        });
        Ok(self.ticket(queued.await?, watch))
    }

    /// Makes submitters that wait for room ask again.
    pub(crate) fn wake_submitters(&self) {
        let mut wakers = Vec::new();
        self.state.lock().awaiting_room.take_all(&mut wakers);
        wake_all(wakers);
    }

    pub(crate) fn submitted_lsn(&self) -> Lsn {
        self.state.lock().epochs.submitted
    }

    fn ticket(self: &Arc<Self>, queued: Queued, watch: Stopwatch) -> Ticket {
        if queued.needs_background {
            self.start_background();
        }
        Ticket::new(Arc::clone(self), queued.place, queued.deferred, watch)
    }

    fn enqueue(
        &self,
        state: &mut State,
        intent: Intent,
        admit: &mut impl Admit,
        watch: Stopwatch,
    ) -> Result<Option<Queued>> {
        state.check_open()?;
        Error::check_lsn(state.epochs.submitted.plus(1))?;
        let admitting = Stopwatch::start_detailed();
        let has_room = state.epochs.bytes < self.config.max_queue_bytes;
        let admitted =
            if has_room { admit(state.epochs.submitted.plus(1), state.epochs.page_count)? } else { None };
        let Some(commit) = admitted else {
            // What fills the queue may be tickets that nobody waits on, the submitter's own included.
            let last = state.epochs.submitted;
            self.hurry(state, last);
            self.demand(state, last);
            return Ok(None);
        };
        let durability = intent.durability.unwrap_or(state.durability);
        let deferred = durability == Durability::Deferred && !intent.never_deferred;
        let unattended = deferred || !intent.blocks;

        let (place, group) = state.epochs.push(commit, self.config.policy == GatherPolicy::Off);
        if watch.is_running() {
            group.queued.push(watch);
        }
        let opened_group = group.commits.len() == 1;
        if unattended {
            let due = *group.due.get_or_insert_with(|| {
                // A flusher that gathers may have to stop sooner now.
                self.gather_wake.notify_one();
                now() + self.config.deferred_interval
            });
            if state.alarm.is_none() {
                state.alarm = Some(due);
                self.background_wake.notify_one();
            }
            // A ticket that finds the disk busy follows on at once. Left until somebody waits for it, the
            // disk would stand idle while its submitter fills the window of commits in flight again.
            if durability == Durability::Synced || !deferred && state.has_flusher {
                self.demand(state, place.lsn);
            } else if opened_group && state.epochs.unflushed() > 1 {
                // The group before is full and gains nothing by waiting for its time.
                self.demand(state, Lsn::new(place.lsn.get() - 1));
            }
        }
        if durability == Durability::Synced {
            state.urgent = place.lsn;
        }
        self.end_gather_if_over(state);
        self.publish_queue(state);
        self.metrics.record_since(admitting, Phase::Admit);
        Ok(Some(Queued { place, deferred, needs_background: unattended && state.background.is_none() }))
    }
}

struct Queued {
    place: Place,
    deferred: bool,
    needs_background: bool,
}

impl Ticket {
    /// Finishes a submission made with [`Intent::commit_with`].
    pub(crate) fn outcome(self) -> Result<CommitOutcome> {
        if self.is_deferred() {
            Ok(CommitOutcome::Deferred(self.lsn()))
        } else {
            self.wait().map(CommitOutcome::Durable)
        }
    }
}
