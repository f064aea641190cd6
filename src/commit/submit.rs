//! Entering the queue.

use std::future::poll_fn;
use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use super::coordinator::{Coordinator, Room, State};
use super::epochs::Place;
use super::{CommitOutcome, Durability, GatherPolicy, Ticket};
use crate::batch::Commit;
use crate::error::{Error, Result};
use crate::log::Shortfall;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::sync::{Key, block_on, now, thread, wake_all};

/// The owner's say on a submission.
#[derive(Debug)]
pub(crate) enum Admission {
    Accepted(Commit),
    /// The log must first be [reserved](super::Sink::reserve).
    Unreserved(Shortfall),
    /// The owner owes a [`Coordinator::offer_room`].
    Later,
}

/// Asks the owner, under the lock that orders commits, with the LSN that the commit would get and the
/// database's size before it.
pub(crate) trait Admit: FnMut(Lsn, u32) -> Result<Admission> {}

impl<F: FnMut(Lsn, u32) -> Result<Admission>> Admit for F {}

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

/// One submitter's way through the line. Dropping it gives its place up.
struct Submission<'a, A> {
    coordinator: &'a Arc<Coordinator>,
    intent: Intent,
    bytes: u64,
    admit: &'a mut A,
    /// It runs on a thread that may do I/O, and not in somebody's executor.
    reserves_itself: bool,
    place: Option<Key>,
    watch: Stopwatch,
}

impl<A: Admit> Submission<'_, A> {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Ticket>> {
        let coordinator = self.coordinator;
        loop {
            let waker = context.waker().clone();
            let mut state = coordinator.lock()?;
            let unreserved = match self.ask(&mut state) {
                Ok(Admission::Accepted(commit)) => {
                    let queued = coordinator.enqueue(&mut state, self.intent, commit, self.watch);
                    drop(state);
                    return Poll::Ready(Ok(coordinator.ticket(queued, self.watch)));
                }
                Ok(Admission::Unreserved(shortfall)) => {
                    state.awaiting_room.begin_reserving().then_some(shortfall)
                }
                Ok(Admission::Later) => None,
                Err(error) => return Poll::Ready(Err(error)),
            };
            let (place, replaced) = state.awaiting_room.wait(&mut self.place, self.bytes, waker);
            if unreserved.is_none() {
                coordinator.press_for_room(&mut state);
            }
            drop((state, replaced));
            match unreserved {
                Some(shortfall) if self.reserves_itself => coordinator.reserve(place, shortfall),
                Some(shortfall) => break coordinator.reserve_elsewhere(place, shortfall),
                None => break coordinator.start_background(),
            }
        }
        Poll::Pending
    }

    fn ask(&mut self, state: &mut State) -> Result<Admission> {
        let coordinator = self.coordinator;
        let ahead = state.awaiting_room.bytes_ahead(self.place)?;
        state.check_open()?;
        Error::check_lsn(state.epochs.submitted.plus(1))?;
        let may_ask = match ahead {
            None => false,
            Some(0) => state.epochs.bytes < coordinator.config.max_queue_bytes,
            Some(ahead) => coordinator.room(state.epochs.bytes, ahead, self.bytes) == Room::Free,
        };
        if !may_ask {
            return Ok(Admission::Later);
        }
        let admitting = Stopwatch::start_detailed();
        let admission = (self.admit)(state.epochs.submitted.plus(1), state.epochs.page_count)?;
        if matches!(admission, Admission::Accepted(_)) {
            coordinator.metrics.record_since(admitting, Phase::Admit);
        }
        Ok(admission)
    }

    fn poll_once(&mut self) -> Poll<Result<Ticket>> {
        self.poll(&mut Context::from_waker(Waker::noop()))
    }
}

impl<A> Drop for Submission<'_, A> {
    fn drop(&mut self) {
        let Some(place) = self.place else { return };
        let Ok(mut state) = self.coordinator.lock() else { return };
        let (own, mut wakers) = (state.awaiting_room.leave(place), Vec::new());
        self.coordinator.grant_room(&mut state, &mut wakers);
        drop((state, own));
        wake_all(wakers);
    }
}

impl Coordinator {
    /// Queues a commit with `bytes` of frames, or fails with [`Error::QueueFull`].
    pub(crate) fn try_submit(
        self: &Arc<Self>,
        intent: Intent,
        bytes: u64,
        admit: &mut impl Admit,
    ) -> Result<Ticket> {
        match self.submission(intent, bytes, admit, true).poll_once() {
            Poll::Ready(result) => result,
            Poll::Pending => Err(Error::QueueFull),
        }
    }

    /// Queues a commit, blocking while there is no room.
    pub(crate) fn submit(
        self: &Arc<Self>,
        intent: Intent,
        bytes: u64,
        admit: &mut impl Admit,
    ) -> Result<Ticket> {
        let mut submission = self.submission(intent, bytes, admit, true);
        match submission.poll_once() {
            Poll::Ready(result) => result,
            Poll::Pending => {
                block_on(poll_fn(|context| submission.poll(context)), None).unwrap_or(Err(Error::Closed))
            }
        }
    }

    pub(crate) async fn submit_async(
        self: &Arc<Self>,
        intent: Intent,
        bytes: u64,
        admit: &mut impl Admit,
    ) -> Result<Ticket> {
        let mut submission = self.submission(intent, bytes, admit, false);
        poll_fn(|context| submission.poll(context)).await
    }

    fn submission<'a, A>(
        self: &'a Arc<Self>,
        intent: Intent,
        bytes: u64,
        admit: &'a mut A,
        reserves_itself: bool,
    ) -> Submission<'a, A> {
        let watch = Stopwatch::start();
        Submission { coordinator: self, intent, bytes, admit, reserves_itself, place: None, watch }
    }

    /// Wakes the submitters for whom there is room now. Call it under no lock.
    pub(crate) fn offer_room(&self) {
        let mut wakers = Vec::new();
        self.grant_room(&mut self.state.lock(), &mut wakers);
        wake_all(wakers);
    }

    pub(super) fn grant_room(&self, state: &mut State, wakers: &mut Vec<Waker>) {
        if state.awaiting_room.len() > 0 {
            let queued = state.epochs.bytes;
            state.awaiting_room.grant(now(), |ahead, bytes| self.room(queued, ahead, bytes), wakers);
        }
        if state.awaiting_room.len() > 0 {
            self.press_for_room(state);
        }
    }

    fn room(&self, queued: u64, ahead: u64, bytes: u64) -> Room {
        if queued + ahead < self.config.max_queue_bytes { self.sink.room(ahead, bytes) } else { Room::Later }
    }

    /// What is in the way may be tickets that nobody waits on, the submitter's own included, or a grant
    /// to a future that nobody polls.
    fn press_for_room(&self, state: &mut State) {
        let last = state.epochs.submitted;
        self.hurry(state, last);
        self.demand(state, last);
        if state.awaiting_room.watch_grants() {
            self.background_wake.notify_one();
        }
    }

    /// Grows the log for the submitter at `place`, who is first in line.
    fn reserve(&self, place: Key, shortfall: Shortfall) {
        self.end_reserving(place, self.poison_unless_full(|| self.sink.reserve(shortfall)));
    }

    /// On a thread of its own: the background thread may be in the middle of a sync.
    fn reserve_elsewhere(self: &Arc<Self>, place: Key, shortfall: Shortfall) {
        let me = Arc::clone(self);
        let thread = thread::Builder::new().name("walfold-reserve".to_owned());
        if let Err(error) = thread.spawn(move || me.reserve(place, shortfall)) {
            self.end_reserving(place, Err(Error::io("start", Path::new("a thread to grow the log"), error)));
        }
    }

    fn end_reserving(&self, place: Key, result: Result<()>) {
        let mut state = self.state.lock();
        let mut wakers = Vec::from_iter(state.awaiting_room.end_reserving(place, result));
        self.grant_room(&mut state, &mut wakers);
        drop(state);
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

    fn enqueue(&self, state: &mut State, intent: Intent, commit: Commit, watch: Stopwatch) -> Queued {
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
        Queued { place, deferred, needs_background: unattended && state.background.is_none() }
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
