//! The writer's turn: a first-come, first-served lock that can be waited for with a deadline or in a
//! future, and released from any thread.
//!
//! Whoever becomes next in line is woken early, so that it can be running when its turn comes.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::storage::Process;
use crate::sync::{AtomicU64, Key, Mutex, WaitQueue, block_on_eagerly, now, plain, wake_all};
use crate::wal::link::Entry;

/// How long the thread that is next in line yields before it sleeps again.
const STAY_AWAKE: Duration = Duration::from_micros(200);

const NOBODY: u64 = 0;
/// The log is closed or poisoned. All may pass, to hear that from their next call.
const EVERYBODY: u64 = u64::MAX;

#[derive(Debug)]
pub(in crate::wal) struct Turns {
    /// Changes only under `queue`'s lock.
    holder: AtomicU64,
    /// With the id of each claim.
    queue: Mutex<WaitQueue<(), u64>>,
    process: Process,
}

/// A claim on the turn, held or still queued. Dropping it gives the claim up.
#[derive(Debug)]
pub(in crate::wal) struct Turn {
    turns: Arc<Turns>,
    /// Unique in the process, so that a turn of one log is nothing to another.
    id: u64,
    place: Option<Key>,
    /// In a shared log, what keeps other processes out.
    entry: plain::Mutex<Option<Entry>>,
}

impl Turns {
    pub(in crate::wal) fn new() -> Arc<Turns> {
        Arc::new(Turns {
            holder: AtomicU64::new(NOBODY),
            queue: Mutex::default(),
            process: Process::current(),
        })
    }

    /// Whether a submitter that has `turn`, or none, would cut in on an exclusive transaction.
    pub(super) fn is_anothers(&self, turn: Option<&Turn>) -> bool {
        let holder = self.holder.load(Acquire);
        ![NOBODY, EVERYBODY].contains(&holder) && turn.is_none_or(|turn| turn.id != holder)
    }

    pub(in crate::wal) async fn take_async(self: &Arc<Self>) -> Turn {
        static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(NOBODY + 1);
        let mut turn = Turn {
            turns: Arc::clone(self),
            id: NEXT.fetch_add(1, Relaxed),
            place: None,
            entry: plain::Mutex::default(),
        };
        poll_fn(|context| turn.poll(context)).await;
        turn.place = None;
        turn
    }

    pub(in crate::wal) fn take(self: &Arc<Self>, timeout: Duration) -> Result<Turn> {
        block_on_eagerly(self.take_async(), now().checked_add(timeout), STAY_AWAKE)
            .ok_or(Error::Timeout { waiting_for: "the writer's turn, which an exclusive transaction holds" })
    }

    pub(in crate::wal) fn is_taken(&self) -> bool {
        self.is_anothers(None)
    }

    pub(in crate::wal) fn waiting(&self) -> usize {
        self.queue.lock().len()
    }

    pub(in crate::wal) fn close(&self) {
        let (mut queue, mut wakers) = (self.queue.lock(), Vec::new());
        self.holder.store(EVERYBODY, Release);
        queue.take_all(&mut wakers);
        drop(queue);
        wake_all(wakers);
    }
}

impl Turn {
    fn poll(&mut self, context: &Context<'_>) -> Poll<()> {
        let turns = &*self.turns;
        if turns.process.is_left() || turns.holder.load(Acquire) == self.id {
            return Poll::Ready(());
        }
        let waker = context.waker().clone();
        let mut queue = turns.queue.lock();
        match turns.holder.load(Acquire) {
            NOBODY => turns.holder.store(self.id, Release),
            holder if holder == EVERYBODY || holder == self.id => {}
            _ => {
                let is_next = self.place.is_none() && queue.len() == 0;
                let place = *self.place.get_or_insert_with(|| queue.arrive(()));
                let replaced = queue.wait(place, self.id, waker);
                drop((queue, replaced));
                if is_next {
                    context.waker().wake_by_ref();
                }
                return Poll::Pending;
            }
        }
        Poll::Ready(())
    }

    pub(super) fn with_entry(self, entry: Option<Entry>) -> Turn {
        *self.entry.lock() = entry;
        self
    }

    /// Hands the turn straight to the next in line, so that nobody can cut in. Once is enough.
    pub(super) fn pass_on(&self) {
        let turns = &*self.turns;
        if turns.process.is_left() {
            return;
        }
        let entry = self.entry.lock().take();
        drop(entry);
        if turns.holder.load(Acquire) != self.id {
            return;
        }
        let mut queue = turns.queue.lock();
        if turns.holder.load(Acquire) == self.id {
            turns.holder.store(queue.first().map_or(NOBODY, |(_, id)| *id), Release);
            let next = queue.take_first().map(|(_, waker)| waker);
            // Its waker is taken, not cloned, which would be the caller's code. Woken, it leaves another.
            let first = queue.first().map(|(place, id)| (place, *id));
            let after_next = first.and_then(|(place, id)| queue.wait(place, id, Waker::noop().clone()));
            drop(queue);
            wake_all(next.into_iter().chain(after_next));
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(place) = self.place.filter(|_| !self.turns.process.is_left()) {
            let waker = self.turns.queue.lock().leave(place);
            drop(waker);
        }
        self.pass_on();
    }
}
