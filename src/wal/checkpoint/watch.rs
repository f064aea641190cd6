//! [`Watch`]: who needs to know when the oldest reader moves on.
//!
//! A manual checkpoint waits for that, the metrics name the reader, and the plan may be held by a tail.

use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use crate::lsn::Lsn;
use crate::sync::{AtomicBool, Mutex, MutexGuard, WaitQueue, block_on, now, wake_all};
use crate::wal::shared::Parts;

#[derive(Debug, Default)]
struct State {
    /// Each waits until no reader is older than its rank.
    waiting: WaitQueue<Lsn>,
    /// The metrics name the oldest reader before this.
    named_before: Option<Lsn>,
    closed: bool,
}

#[derive(Debug, Default)]
pub(in crate::wal) struct Watch {
    state: Mutex<State>,
    /// Raised before the readers are looked at, and read after one has moved. The readers' own locks
    /// order the two, so either the look sees the move or the mover sees this.
    is_active: AtomicBool,
}

/// The oldest snapshot, transaction or tail with a claim on the log.
fn oldest_reader(parts: &Parts) -> Option<Lsn> {
    parts.pages.oldest_pin().into_iter().chain(parts.tails.oldest(&parts.pages)).min()
}

impl Watch {
    /// Call under no lock, when the oldest reader may have moved on.
    pub(in crate::wal) fn readers_moved(&self, parts: &Parts) {
        if self.is_active.load(Relaxed) {
            self.look(self.state.lock(), parts);
        }
    }

    /// Call after a checkpoint that wanted to pass `goal`.
    pub(super) fn name_readers_before(&self, parts: &Parts, goal: Lsn) {
        let mut state = self.state.lock();
        state.named_before = state.named_before.max(Some(goal));
        self.look(state, parts);
    }

    fn look(&self, mut state: MutexGuard<'_, State>, parts: &Parts) {
        self.is_active.store(true, Relaxed);
        let (oldest, mut wakers) = (oldest_reader(parts), Vec::new());
        state.waiting.take_up_to(oldest.unwrap_or(Lsn::LIMIT), &mut wakers);
        if let Some(goal) = state.named_before {
            let holder = oldest.filter(|oldest| *oldest < goal);
            parts.metrics.set_held_by(holder);
            state.named_before = holder.map(|_| goal);
        }
        let too_far = parts.tails.too_far_to_carry(&parts.pages);
        let is_held = parts.schedule.tell(|plan| {
            plan.tails_moved(too_far);
            plan.is_held()
        });
        self.is_active.store(is_held || state.named_before.is_some() || state.waiting.len() > 0, Relaxed);
        drop(state);
        wake_all(wakers);
    }

    /// Waits out `reader_patience` for the readers before `goal`. Returns one that is still there.
    pub(super) fn wait_for_readers(&self, parts: &Parts, goal: Lsn) -> Option<Lsn> {
        let holder = || oldest_reader(parts).filter(|oldest| *oldest < goal);
        let mut place = None;
        // The waker is this thread's own, so the lock may be held over it.
        let mut poll = |waker: &Waker| {
            let mut state = self.state.lock();
            self.is_active.store(true, Relaxed);
            if state.closed || holder().is_none() {
                return Poll::Ready(());
            }
            let place = *place.get_or_insert_with(|| state.waiting.arrive(goal));
            drop(state.waiting.wait(place, (), waker.clone()));
            Poll::Pending
        };
        let deadline = now().checked_add(parts.options.reader_patience);
        let gave_up = block_on(poll_fn(|context| poll(context.waker())), deadline).is_none();
        drop(place.and_then(|place| self.state.lock().waiting.leave(place)));
        gave_up.then(holder)?
    }

    pub(in crate::wal) fn close(&self) {
        let (mut state, mut wakers) = (self.state.lock(), Vec::new());
        state.closed = true;
        state.waiting.take_all(&mut wakers);
        drop(state);
        wake_all(wakers);
    }
}
