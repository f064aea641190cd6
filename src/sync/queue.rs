//! The one queue in which threads and tasks wait: for an LSN, for room, for the turn, for readers.
//!
//! It is ordered by a rank and then by arrival, and every operation is logarithmic. It has no lock of
//! its own. A waker is the caller's code and may own anything, the log included, so each one that
//! leaves the queue is handed back, to be woken or dropped once the owner's lock is free.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Waker;

/// A waker that panics has had its message printed, and strands nobody else.
pub(crate) fn wake_all(wakers: impl IntoIterator<Item = Waker>) {
    for waker in wakers {
        drop(catch_unwind(AssertUnwindSafe(|| waker.wake())));
    }
}

/// A waiter's place. It stays the same if the waiter is woken and has to wait again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key<R = ()> {
    pub(crate) rank: R,
    arrival: u64,
}

/// Waiters with a rank `R` and a note `T`.
#[derive(Debug)]
pub(crate) struct WaitQueue<R = (), T = ()> {
    waiting: BTreeMap<Key<R>, (T, Waker)>,
    arrivals: u64,
}

impl<R, T> Default for WaitQueue<R, T> {
    fn default() -> WaitQueue<R, T> {
        WaitQueue { waiting: BTreeMap::new(), arrivals: 0 }
    }
}

impl<R: Copy + Ord, T> WaitQueue<R, T> {
    /// A place behind all others of its rank.
    pub(crate) fn arrive(&mut self, rank: R) -> Key<R> {
        self.arrivals += 1;
        Key { rank, arrival: self.arrivals }
    }

    /// Returns the waker that this one replaces.
    #[must_use]
    pub(crate) fn wait(&mut self, key: Key<R>, note: T, waker: Waker) -> Option<Waker> {
        self.waiting.insert(key, (note, waker)).map(|(_, waker)| waker)
    }

    #[must_use]
    pub(crate) fn leave(&mut self, key: Key<R>) -> Option<Waker> {
        self.waiting.remove(&key).map(|(_, waker)| waker)
    }

    pub(crate) fn first(&self) -> Option<(Key<R>, &T)> {
        self.waiting.first_key_value().map(|(key, (note, _))| (*key, note))
    }

    #[must_use]
    pub(crate) fn take_first(&mut self) -> Option<(Key<R>, Waker)> {
        self.waiting.pop_first().map(|(key, (_, waker))| (key, waker))
    }

    /// Moves the wakers up to `rank` into `due`, in order.
    pub(crate) fn take_up_to(&mut self, rank: R, due: &mut Vec<Waker>) {
        while let Some(first) = self.waiting.first_entry().filter(|first| first.key().rank <= rank) {
            due.push(first.remove().1);
        }
    }

    pub(crate) fn take_all(&mut self, due: &mut Vec<Waker>) {
        due.extend(std::mem::take(&mut self.waiting).into_values().map(|(_, waker)| waker));
    }

    pub(crate) fn len(&self) -> usize {
        self.waiting.len()
    }
}
