//! The LSNs that snapshots and transactions are reading.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::lease::Lease;
use crate::lsn::Lsn;
use crate::sync::fence;

#[derive(Debug)]
struct Pinned {
    readers: usize,
    page_count: u32,
}

#[derive(Debug, Default)]
pub(super) struct Pins {
    pinned: BTreeMap<Lsn, Pinned>,
    pub(super) leases: Vec<Arc<Lease>>,
}

impl Pins {
    pub(super) fn pin(&mut self, lsn: Lsn, page_count: u32) {
        self.pinned.entry(lsn).or_insert(Pinned { readers: 0, page_count }).readers += 1;
    }

    /// Returns whether that was the last reader of `lsn`.
    pub(super) fn unpin(&mut self, lsn: Lsn) -> bool {
        let Some(pinned) = self.pinned.get_mut(&lsn) else { return false };
        pinned.readers -= 1;
        pinned.readers == 0 && self.pinned.remove(&lsn).is_some()
    }

    /// Lets go of the pins of idle leases. Returns the oldest LSN that has lost its last reader.
    pub(super) fn revoke_leases(&mut self) -> Option<Lsn> {
        fence(SeqCst);
        (0..self.leases.len()).filter_map(|at| self.leases[at].revoke().filter(|lsn| self.unpin(*lsn))).min()
    }

    pub(super) fn oldest(&self) -> Option<Lsn> {
        self.pinned.keys().next().copied()
    }

    /// The newest pin before `lsn`, with its database size.
    pub(super) fn before(&self, lsn: Lsn) -> Option<(Lsn, u32)> {
        self.pinned.range(..lsn).next_back().map(|(lsn, pinned)| (*lsn, pinned.page_count))
    }
}
