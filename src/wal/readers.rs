//! Who still needs old history: pinned LSNs, and live tails.

use std::collections::{BTreeMap, HashMap};

use crate::lsn::Lsn;

#[derive(Debug)]
struct Pinned {
    readers: usize,
    page_count: u32,
}

#[derive(Debug, Default)]
pub(super) struct Readers {
    pins: BTreeMap<Lsn, Pinned>,
    /// The last commit that each tail has yielded.
    pub(super) tails: HashMap<u64, Lsn>,
    next_tail: u64,
}

impl Readers {
    pub(super) fn pin(&mut self, lsn: Lsn, page_count: u32) {
        self.pins.entry(lsn).or_insert(Pinned { readers: 0, page_count }).readers += 1;
    }

    /// Returns whether the oldest pin has gone.
    pub(super) fn unpin(&mut self, lsn: Lsn) -> bool {
        let Some(pinned) = self.pins.get_mut(&lsn) else { return false };
        pinned.readers -= 1;
        pinned.readers == 0
            && self.pins.remove(&lsn).is_some()
            && self.oldest_pin().is_none_or(|oldest| oldest > lsn)
    }

    pub(super) fn oldest_pin(&self) -> Option<Lsn> {
        self.pins.keys().next().copied()
    }

    /// The newest pin before `lsn`, with its database size.
    pub(super) fn pin_before(&self, lsn: Lsn) -> Option<(Lsn, u32)> {
        self.pins.range(..lsn).next_back().map(|(lsn, pinned)| (*lsn, pinned.page_count))
    }

    pub(super) fn add_tail(&mut self, after: Lsn) -> u64 {
        self.next_tail += 1;
        self.tails.insert(self.next_tail, after);
        self.next_tail
    }
}
