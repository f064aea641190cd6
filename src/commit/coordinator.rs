//! The state that submitters, waiters and flushers share, and how it stops.

use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Instant;

use crossbeam_utils::CachePadded;

use super::epochs::{ConsolidationPhase, Epoch, Epochs};
use super::gather::{Awaited, Gatherer};
use super::room::Line;
use super::{Durability, GroupCommitConfig};
use crate::batch::Commit;
use crate::error::{Error, Result};
use crate::log::{FramePosition, Shortfall};
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::storage::Process;
use crate::sync::{
    AtomicBool, AtomicU64, Condvar, Mutex, MutexGuard, WaitQueue, cores, join_other, thread, wake_all,
};

/// Whether the log could take a commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Room {
    /// Yes, or else it would refuse it outright.
    Free,
    /// Once the file has grown.
    Unreserved,
    /// Not before the sink has called [`Coordinator::offer_room`].
    Later,
}

/// Where groups go.
pub(crate) trait Sink: Debug + Send + Sync {
    /// Makes `group`, which ends at `last`, durable. Then calls `acknowledge`, at the instant when readers
    /// can see it.
    fn flush(&self, group: &[Commit], last: Lsn, acknowledge: &dyn Fn()) -> Result<()>;

    /// Whether `bytes` of frames would be admitted behind `ahead` bytes that are not submitted yet.
    /// Asked under the lock that orders commits.
    fn room(&self, ahead: u64, bytes: u64) -> Room;

    /// Grows the log, or arranges that there will be room. Any error but a full disk
    /// poisons the log.
    fn reserve(&self, shortfall: Shortfall) -> Result<()>;

    /// May write the commits up to `last`, if the group before them is being synced. Any error poisons the log.
    fn write_early(&self, last: Lsn) -> Result<()> {
        let _ = last;
        Ok(())
    }

    /// How many writers are known to be on their way, one after another.
    fn writers_in_line(&self) -> usize {
        0
    }

    /// The log is closed or poisoned: wake whoever waits for it outside this module.
    fn stopped(&self) {}
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) epochs: Epochs,
    pub(super) gatherer: Gatherer,
    pub(super) durability: Durability,
    /// A thread has the flusher's role: it gathers or flushes.
    pub(super) has_flusher: bool,
    pub(super) gathering: Option<Awaited>,
    /// Commits up to here are flushed with no gathering.
    pub(super) urgent: Lsn,
    /// Commits up to here are needed by somebody who will not flush them.
    pub(super) demand: Lsn,
    /// When the background thread next looks for groups that are due.
    pub(super) alarm: Option<Instant>,
    pub(super) background: Option<thread::JoinHandle<()>>,
    /// Threads blocked on groups that are not complete.
    pub(super) writers: usize,
    pub(super) awaiting_lsn: WaitQueue<Lsn>,
    pub(super) awaiting_room: Line,
    /// The background thread is to offer it.
    pub(super) has_room_to_offer: bool,
    /// Submissions are refused.
    pub(super) closing: bool,
    /// Nothing more will become durable.
    pub(super) stopped: bool,
    pub(super) poison: Option<Arc<Error>>,
}

impl State {
    /// Whether new work is accepted.
    pub(super) fn check_open(&self) -> Result<()> {
        match &self.poison {
            Some(cause) => Err(Error::Poisoned { cause: Arc::clone(cause) }),
            None if self.closing => Err(Error::Closed),
            None => Ok(()),
        }
    }
}

/// The one commit path, under both [`GroupCommitConsolidator`](super::GroupCommitConsolidator)
/// and [`Wal`](crate::Wal).
#[derive(Debug)]
pub(crate) struct Coordinator {
    pub(super) config: GroupCommitConfig,
    pub(super) sink: Arc<dyn Sink>,
    pub(crate) metrics: Arc<ConsolidationMetrics>,
    pub(super) state: CachePadded<Mutex<State>>,
    pub(super) durable: CachePadded<AtomicU64>,
    pub(crate) process: Process,
    /// Mirrors `closing || poison`, so that readers need no lock to ask.
    ending: AtomicBool,
    /// Ends a gathering flusher's spin; `gather_wake` ends its sleep.
    pub(super) gathered: AtomicBool,
    pub(super) gather_wake: Condvar,
    pub(super) background_wake: Condvar,
}

impl Coordinator {
    /// A coordinator for a log whose last commit is `durable` and left `page_count` pages.
    pub(crate) fn new(
        config: GroupCommitConfig,
        sink: Arc<dyn Sink>,
        metrics: Arc<ConsolidationMetrics>,
        (durable, page_count, next_frame): (Lsn, u32, FramePosition),
    ) -> Arc<Coordinator> {
        let state = State {
            epochs: Epochs::new(durable, page_count, next_frame),
            gatherer: Gatherer::new(cores()),
            durability: config.durability,
            has_flusher: false,
            gathering: None,
            urgent: durable,
            demand: durable,
            alarm: None,
            background: None,
            writers: 0,
            awaiting_lsn: WaitQueue::default(),
            awaiting_room: Line::default(),
            has_room_to_offer: false,
            closing: false,
            stopped: false,
            poison: None,
        };
        Arc::new(Coordinator {
            config,
            sink,
            metrics,
            state: CachePadded::new(Mutex::new(state)),
            durable: CachePadded::new(AtomicU64::new(durable.get())),
            process: Process::current(),
            ending: AtomicBool::new(false),
            gathered: AtomicBool::new(false),
            gather_wake: Condvar::default(),
            background_wake: Condvar::default(),
        })
    }

    pub(crate) fn durable_lsn(&self) -> Lsn {
        Lsn::new(self.durable.load(Acquire))
    }

    /// The way in for a caller. In a child process the lock's holder may be gone.
    pub(super) fn lock(&self) -> Result<MutexGuard<'_, State>> {
        self.process.check().map(|()| self.state.lock())
    }

    pub(crate) fn current(&self) -> (Epoch, ConsolidationPhase) {
        self.lock().map_or((Epoch::default(), ConsolidationPhase::Complete), |state| state.epochs.current())
    }

    pub(crate) fn durability(&self) -> Durability {
        self.lock().map_or(self.config.durability, |state| state.durability)
    }

    pub(crate) fn set_durability(&self, durability: Durability) {
        if let Ok(mut state) = self.lock() {
            state.durability = durability;
        }
    }

    /// Fails if the log is poisoned, closing or inherited. Lock-free otherwise.
    pub(crate) fn check_open(&self) -> Result<()> {
        self.process.check()?;
        if self.ending.load(Acquire) { self.state.lock().check_open() } else { Ok(()) }
    }

    /// As [`check_open`](Self::check_open), but content while the log is closing.
    pub(crate) fn check_unpoisoned(&self) -> Result<()> {
        match self.check_open() {
            Err(Error::Closed) => Ok(()),
            other => other,
        }
    }

    pub(super) fn publish_queue(&self, state: &State) {
        let depth = if state.stopped { 0 } else { state.epochs.submitted.since(state.epochs.completed_lsn) };
        self.metrics.set_queue(depth, state.epochs.bytes, (state.writers + state.awaiting_lsn.len()) as u64);
    }

    /// Refuses new submissions, and flushes those that were accepted.
    pub(crate) fn drain(self: &Arc<Self>) -> Result<()> {
        let mut wakers = Vec::new();
        let mut state = self.lock()?;
        state.closing = true;
        self.ending.store(true, Release);
        state.awaiting_room.take_all(&mut wakers);
        drop(state);
        wake_all(wakers);
        self.check_unpoisoned()?;
        self.wait_urgently(self.submitted_lsn())
    }

    /// Wakes everybody for the last time, and joins the background thread.
    pub(crate) fn shut_down(&self) {
        self.stop(None);
        let background = self.state.lock().background.take();
        join_other(background);
    }

    /// Stops the log for good: those in flight hear that their outcome is unknown.
    pub(crate) fn poison(&self, cause: Error) {
        self.stop(Some(match cause {
            Error::Poisoned { cause } | Error::OutcomeUnknown { cause, .. } => cause,
            cause => Arc::new(cause),
        }));
    }

    /// As [`poison_on_failure`](Self::poison_on_failure), for work that a full disk leaves undone and
    /// unharmed.
    pub(crate) fn poison_unless_full<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.poison_on_failure(|| match work() {
            Err(error) if error.poisons() => Err(error),
            result => Ok(result),
        })?
    }

    /// Runs `work`, and poisons the log if it fails or panics. That wakes callers' code, so any lock
    /// must be taken inside `work`.
    pub(crate) fn poison_on_failure<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        struct Unwinding<'a>(&'a Coordinator);
        impl Drop for Unwinding<'_> {
            fn drop(&mut self) {
                self.0.poison(Error::Panicked);
            }
        }
        let guard = Unwinding(self);
        let result = work();
        std::mem::forget(guard);
        result.inspect_err(|error| self.poison(error.clone()))
    }

    fn stop(&self, cause: Option<Arc<Error>>) {
        let mut wakers = Vec::new();
        let mut state = self.state.lock();
        state.poison = state.poison.take().or(cause);
        (state.stopped, state.writers) = (true, 0);
        self.ending.store(true, Release);
        let groups = state.epochs.abandon();
        state.awaiting_lsn.take_all(&mut wakers);
        state.awaiting_room.take_all(&mut wakers);
        self.publish_queue(&state);
        self.gathered.store(true, Relaxed);
        drop(state);
        self.gather_wake.notify_one();
        self.background_wake.notify_one();
        groups.iter().for_each(|group| group.gate.open(group.sleepers, false));
        wake_all(wakers);
        self.sink.stopped();
    }
}
