//! [`Lease`]: a pin that a reader keeps from one snapshot to the next, so that neither takes a lock.
//!
//! An idle lease at the visible LSN is in nobody's way. Once that has moved on, whoever needs to know the readers
//! revokes it first. A reader puts its lease down and then looks at that LSN, where the other side has moved the
//! LSN and then looks at the lease, so one of the two lets go of the pin.

use std::sync::atomic::Ordering::SeqCst;

use crossbeam_utils::CachePadded;

use crate::lsn::Lsn;
use crate::sync::{AtomicU64, fence};

const NONE: u64 = u64::MAX;
const IN_USE: u64 = u64::MAX - 1;

/// One of those two, or else the LSN that it pins while idle.
#[derive(Debug)]
pub(super) struct Lease(CachePadded<AtomicU64>);

#[cfg_attr(not(feature = "vfs"), allow(dead_code))]
impl Lease {
    pub(super) fn new() -> Lease {
        Lease(CachePadded::new(AtomicU64::new(NONE)))
    }

    /// Returns whether it still had its pin at `lsn`.
    pub(super) fn take_up(&self, lsn: Lsn) -> bool {
        self.0.compare_exchange(lsn.get(), IN_USE, SeqCst, SeqCst).is_ok()
    }

    /// Returns whether it is free to stand for the caller's pin.
    pub(super) fn take_anew(&self) -> bool {
        self.0.compare_exchange(NONE, IN_USE, SeqCst, SeqCst).is_ok()
    }

    pub(super) fn put_down(&self, lsn: Lsn) {
        self.0.store(lsn.get(), SeqCst);
        fence(SeqCst);
    }

    /// If it is idle, its pin falls to the caller.
    pub(super) fn revoke(&self) -> Option<Lsn> {
        self.0.fetch_update(SeqCst, SeqCst, |state| (state < IN_USE).then_some(NONE)).ok().map(Lsn::new)
    }
}
