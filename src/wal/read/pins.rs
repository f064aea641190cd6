//! The LSNs that snapshots and transactions are reading.

use std::collections::BTreeMap;

use crate::lsn::Lsn;

#[derive(Debug)]
struct Pinned {
    readers: usize,
    page_count: u32,
}

#[derive(Debug, Default)]
pub(super) struct Pins(BTreeMap<Lsn, Pinned>);

impl Pins {
    pub(super) fn pin(&mut self, lsn: Lsn, page_count: u32) {
        self.0.entry(lsn).or_insert(Pinned { readers: 0, page_count }).readers += 1;
    }

    /// Returns whether that was the last reader of `lsn`.
    pub(super) fn unpin(&mut self, lsn: Lsn) -> bool {
        let Some(pinned) = self.0.get_mut(&lsn) else { return false };
        pinned.readers -= 1;
        pinned.readers == 0 && self.0.remove(&lsn).is_some()
    }

    pub(super) fn oldest(&self) -> Option<Lsn> {
        self.0.keys().next().copied()
    }

    /// The newest pin before `lsn`, with its database size.
    pub(super) fn before(&self, lsn: Lsn) -> Option<(Lsn, u32)> {
        self.0.range(..lsn).next_back().map(|(lsn, pinned)| (*lsn, pinned.page_count))
    }
}
