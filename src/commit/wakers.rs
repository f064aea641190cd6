//! Futures that wait for the durable LSN to reach some value.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Waker;

use crate::lsn::Lsn;

/// A waker is foreign code. One that panics has had its message printed, and strands nobody else.
pub(crate) fn wake_all(wakers: impl IntoIterator<Item = Waker>) {
    for waker in wakers {
        drop(catch_unwind(AssertUnwindSafe(|| waker.wake())));
    }
}

/// A future's place in a [`Wakers`], which it gives back when it is dropped.
pub(super) type Key = (Lsn, u64);

#[derive(Debug, Default)]
pub(super) struct Wakers {
    waiting: BTreeMap<Key, Waker>,
    next: u64,
}

impl Wakers {
    /// Returns the waker that this one replaces. Like all wakers it must be dropped outside the
    /// lock, since it may own a task that owns a ticket.
    #[must_use]
    pub(super) fn register(&mut self, key: &mut Option<Key>, lsn: Lsn, waker: Waker) -> Option<Waker> {
        let key = key.get_or_insert_with(|| {
            self.next += 1;
            (lsn, self.next)
        });
        self.waiting.insert(*key, waker)
    }

    #[must_use]
    pub(super) fn remove(&mut self, key: Key) -> Option<Waker> {
        self.waiting.remove(&key)
    }

    /// Moves the wakers up to `lsn` into `due`, oldest first.
    pub(super) fn take_up_to(&mut self, lsn: Lsn, due: &mut Vec<Waker>) {
        while let Some(first) = self.waiting.first_entry().filter(|first| first.key().0 <= lsn) {
            due.push(first.remove());
        }
    }

    pub(super) fn take_all(&mut self, due: &mut Vec<Waker>) {
        due.extend(std::mem::take(&mut self.waiting).into_values());
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }
}
