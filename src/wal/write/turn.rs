//! The writer's turn: a first-come, first-served lock that can be waited for with a deadline or in a
//! future, and released from any thread.
//!
//! Whoever becomes next in line as the turn is handed over is woken early, so that it can be running when
//! its own comes.
//!
//! Handing the turn to a thread that sleeps costs a context switch, during which the line grows. So
//! [loose](Order::Loose) claims let the running among them go first, within a bound.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::storage::{Process, current_core};
use crate::sync::{AtomicU64, Key, Mutex, WaitQueue, block_on_eagerly, now, plain, wake_all};
use crate::wal::link::Entry;

/// How long the thread that is next in line yields before it sleeps again.
const STAY_AWAKE: Duration = Duration::from_micros(200);

/// How often the first in line can be overtaken.
const MOST_OVERTAKEN: u32 = if cfg!(all(test, walfold_loom)) { 1 } else { 32 };

/// In place of a core: the turn has been handed to a claim that has yet to take it up.
const ASLEEP: u32 = u32::MAX;
const SOME_CORE: u32 = u32::MAX - 1;

const NOBODY: u64 = 0;
/// In the id of a [passing](Order::Passing) claim.
const PASSING: u64 = 1 << 63;
/// The log is closed or poisoned. All may pass, to hear that from their next call.
const EVERYBODY: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::wal) enum Order {
    /// It overtakes nobody, and nobody overtakes it once it is first.
    Strict,
    /// It takes a turn that it finds free. When it is first, the turn is left free for it.
    Loose,
    /// As `Strict`, for an optimistic submitter that only waits for an exclusive transaction to end. Others like
    /// it may submit while it has the turn, or each would queue behind the last for ever.
    Passing,
}

/// While the turn is free and anybody waits, the first is loose and has been woken.
#[derive(Debug, Default)]
struct Line {
    /// With the id of each claim.
    claims: WaitQueue<(), (u64, Order)>,
    overtaken: u32,
}

impl Line {
    /// Its waker is taken, not cloned, which would be the caller's code. Woken, it leaves another.
    fn rouse_first(&mut self) -> Option<Waker> {
        let (place, claim) = self.claims.first().map(|(place, claim)| (place, *claim))?;
        self.claims.wait(place, claim, Waker::noop().clone())
    }

    /// Who gets a turn that has come free, and whom to wake.
    fn serve(&mut self) -> (u64, [Option<Waker>; 2]) {
        match self.claims.first() {
            Some((_, &(id, order))) if order != Order::Loose || self.overtaken >= MOST_OVERTAKEN => {
                self.overtaken = 0;
                (id, [self.claims.take_first().map(|(_, waker)| waker), self.rouse_first()])
            }
            _ => (NOBODY, [self.rouse_first(), None]),
        }
    }
}

#[derive(Debug)]
pub(in crate::wal) struct Turns {
    /// Changes only under `queue`'s lock.
    holder: AtomicU64,
    /// The core on which the holder took the turn up. A hint.
    core: AtomicU32,
    queue: Mutex<Line>,
    process: Process,
}

/// A claim on the turn, held or still queued. Dropping it gives the claim up.
#[derive(Debug)]
pub(in crate::wal) struct Turn {
    turns: Arc<Turns>,
    /// Unique in the process, so that a turn of one log is nothing to another.
    id: u64,
    order: Order,
    place: Option<Key>,
    /// In a shared log, what keeps other processes out.
    entry: plain::Mutex<Option<Entry>>,
}

impl Turns {
    pub(in crate::wal) fn new() -> Arc<Turns> {
        Arc::new(Turns {
            holder: AtomicU64::new(NOBODY),
            core: AtomicU32::new(ASLEEP),
            queue: Mutex::default(),
            process: Process::current(),
        })
    }

    /// Whether a submitter that has `turn`, or none, would cut in on an exclusive transaction.
    pub(super) fn is_anothers(&self, turn: Option<&Turn>) -> bool {
        let holder = self.holder.load(Acquire);
        holder != NOBODY && holder & PASSING == 0 && turn.is_none_or(|turn| turn.id != holder)
    }

    pub(in crate::wal) async fn take_in(self: &Arc<Self>, order: Order) -> Turn {
        static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(NOBODY + 1);
        let mut turn = Turn {
            turns: Arc::clone(self),
            id: NEXT.fetch_add(1, Relaxed) | if order == Order::Passing { PASSING } else { 0 },
            order,
            place: None,
            entry: plain::Mutex::default(),
        };
        poll_fn(|context| turn.poll(context)).await;
        turn.place = None;
        self.core.store(current_core().unwrap_or(SOME_CORE), Relaxed);
        turn
    }

    pub(in crate::wal) fn take(self: &Arc<Self>, order: Order, timeout: Duration) -> Result<Turn> {
        block_on_eagerly(self.take_in(order), now().checked_add(timeout), STAY_AWAKE)
            .ok_or(Error::Timeout { waiting_for: "the writer's turn, which an exclusive transaction holds" })
    }

    /// Does nothing unless `holder` has the turn.
    fn serve_after(&self, holder: u64) {
        let mut queue = self.queue.lock();
        if self.holder.load(Acquire) == holder {
            let (next, wakers) = queue.serve();
            self.core.store(if next == NOBODY { SOME_CORE } else { ASLEEP }, Relaxed);
            self.holder.store(next, Release);
            drop(queue);
            wake_all(wakers.into_iter().flatten());
        }
    }

    pub(in crate::wal) fn is_taken(&self) -> bool {
        ![NOBODY, EVERYBODY].contains(&self.holder.load(Acquire))
    }

    /// Whether the holder may be running beside this thread. If not, spinning would only keep it from its core.
    #[cfg(feature = "vfs")]
    pub(super) fn may_be_running(&self) -> bool {
        let core = self.core.load(Relaxed);
        core != ASLEEP && Some(core) != current_core()
    }

    pub(in crate::wal) fn waiting(&self) -> usize {
        self.queue.lock().claims.len()
    }

    pub(in crate::wal) fn close(&self) {
        let (mut queue, mut wakers) = (self.queue.lock(), Vec::new());
        self.holder.store(EVERYBODY, Release);
        queue.claims.take_all(&mut wakers);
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
            NOBODY if self.order == Order::Loose || queue.claims.len() == 0 => {
                turns.holder.store(self.id, Release);
                let is_first = queue.claims.first().is_none_or(|(_, (id, _))| *id == self.id);
                queue.overtaken = if is_first { 0 } else { queue.overtaken + 1 };
                let left = self.place.take().and_then(|place| queue.claims.leave(place));
                drop((queue, left));
            }
            holder if holder == EVERYBODY || holder == self.id => {}
            _ => {
                let is_next = self.place.is_none() && queue.claims.len() == 0;
                let place = *self.place.get_or_insert_with(|| queue.claims.arrive(()));
                let replaced = queue.claims.wait(place, (self.id, self.order), waker);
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

    /// Once is enough.
    pub(super) fn pass_on(&self) {
        let turns = &*self.turns;
        if turns.process.is_left() {
            return;
        }
        let entry = self.entry.lock().take();
        drop(entry);
        if turns.holder.load(Acquire) == self.id {
            turns.serve_after(self.id);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(place) = self.place.filter(|_| !self.turns.process.is_left()) {
            let waker = self.turns.queue.lock().claims.leave(place);
            drop(waker);
            // The turn may have been left free for this claim.
            self.turns.serve_after(NOBODY);
        }
        self.pass_on();
    }
}

#[cfg(all(test, feature = "vfs", not(walfold_loom)))]
mod tests {
    use std::pin::pin;

    use super::*;

    fn poll<T>(future: impl Future<Output = T>) -> Poll<T> {
        pin!(future).poll(&mut Context::from_waker(Waker::noop()))
    }

    #[test]
    fn a_loose_claim_is_overtaken_only_so_often_and_a_strict_one_never() {
        for (order, most) in [(Order::Loose, MOST_OVERTAKEN as usize), (Order::Strict, 0)] {
            let turns = Turns::new();
            let (holder, mut sleeper) = (poll(turns.take_in(Order::Strict)), pin!(turns.take_in(order)));
            assert!(poll(&mut sleeper).is_pending());
            drop(holder);
            assert!(poll(turns.take_in(Order::Strict)).is_pending());
            let overtakes = (0..1000).take_while(|_| poll(turns.take_in(Order::Loose)).is_ready());
            assert_eq!(overtakes.count(), most);
            assert!(poll(sleeper).is_ready());
        }
    }
}
