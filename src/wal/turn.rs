//! The writer's turn: a first-come, first-served lock that can be waited for with a deadline or in a
//! future, and released from any thread.
//!
//! Whoever becomes next in line is woken early, so that it can be running when its turn comes.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::commit::{block_on_eagerly, wake_all};
use crate::error::{Error, Result};

/// How long the thread that is next in line yields before it sleeps again.
const STAY_AWAKE: Duration = Duration::from_micros(200);

const NOBODY: u64 = 0;
/// The log is closed or poisoned. All may pass, to hear that from their next call.
const EVERYBODY: u64 = u64::MAX;

#[derive(Debug, Default)]
pub(super) struct Turns {
    /// Changes only under `queue`'s lock.
    holder: AtomicU64,
    queue: Mutex<VecDeque<(u64, Waker)>>,
}

/// A claim on the turn, held or still queued. Dropping it gives the claim up.
#[derive(Debug)]
pub(super) struct Turn {
    turns: Arc<Turns>,
    /// Unique in the process, so that a turn of one log is nothing to another.
    id: u64,
}

impl Turns {
    /// Whether a submitter that has `turn`, or none, would cut in on an exclusive transaction.
    pub(super) fn is_anothers(&self, turn: Option<&Turn>) -> bool {
        let holder = self.holder.load(Acquire);
        ![NOBODY, EVERYBODY].contains(&holder) && turn.is_none_or(|turn| turn.id != holder)
    }

    pub(super) async fn take_async(self: &Arc<Self>) -> Turn {
        static NEXT: AtomicU64 = AtomicU64::new(NOBODY + 1);
        let turn = Turn { turns: Arc::clone(self), id: NEXT.fetch_add(1, Relaxed) };
        let mut queued = false;
        poll_fn(|context| {
            if self.holder.load(Acquire) == turn.id {
                return Poll::Ready(());
            }
            let mut waker = context.waker().clone();
            let mut queue = self.queue.lock();
            let holder = self.holder.compare_exchange(NOBODY, turn.id, AcqRel, Acquire);
            if holder.err().is_none_or(|holder| [EVERYBODY, turn.id].contains(&holder)) {
                return Poll::Ready(());
            }
            if !std::mem::replace(&mut queued, true) {
                queue.push_back((turn.id, waker));
                if queue.len() == 1 {
                    drop(queue);
                    context.waker().wake_by_ref();
                }
            } else if let Some((_, known)) = queue.iter_mut().find(|(id, _)| *id == turn.id) {
                std::mem::swap(known, &mut waker);
            }
            Poll::Pending
        })
        .await;
        turn
    }

    pub(super) fn waiting(&self) -> usize {
        self.queue.lock().len()
    }

    pub(super) fn close(&self) {
        let mut queue = self.queue.lock();
        self.holder.store(EVERYBODY, Release);
        let waiting = std::mem::take(&mut *queue);
        drop(queue);
        wake_all(waiting.into_iter().map(|(_, waker)| waker));
    }

    pub(super) fn take(self: &Arc<Self>, timeout: Duration) -> Result<Turn> {
        block_on_eagerly(self.take_async(), Instant::now().checked_add(timeout), STAY_AWAKE)
            .ok_or(Error::Timeout { waiting_for: "the writer's turn, which an exclusive transaction holds" })
    }
}

impl Turn {
    /// Hands the turn straight to the next in line, so that nobody can cut in. Once is enough.
    pub(super) fn pass_on(&self) {
        if self.turns.holder.load(Acquire) != self.id {
            return;
        }
        let mut queue = self.turns.queue.lock();
        if self.turns.holder.load(Acquire) == self.id {
            let next = queue.pop_front();
            self.turns.holder.store(next.as_ref().map_or(NOBODY, |(id, _)| *id), Release);
            let after_next = queue.front().map(|(_, waker)| waker.clone());
            drop(queue);
            wake_all(next.map(|(_, waker)| waker).into_iter().chain(after_next));
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut queue = self.turns.queue.lock();
        let place = queue.iter().position(|(id, _)| *id == self.id).and_then(|at| queue.remove(at));
        drop((queue, place));
        self.pass_on();
    }
}
