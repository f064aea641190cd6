//! [`Pacer`]: slowing the commits during a long round of copying, so that the next is shorter.
//!
//! Commits of scattered pages come faster than they can be copied. Unchecked, they would fill the log to its
//! ceiling during the first round, and then all wait for a second that is as long. So the log may grow only
//! by a share of what is being copied, in step with the copy, and each commit waits for one slice at most.

use std::cell::Cell;

use crate::wal::shared::Shared;

/// Under half, so that all rounds together stay below twice the first.
const SHARE: f64 = 0.45;

/// The part of that which commits get before any page is copied.
const ADVANCE: f64 = 0.1;

/// Dropping it lets the commits go.
pub(super) struct Pacer<'a> {
    shared: &'a Shared,
    /// What they get in all.
    bytes: f64,
    /// The share of the pages that is written, and the length that the log may have for that.
    granted: Cell<(f64, u64)>,
}

impl Pacer<'_> {
    /// For a copy of `bytes` of the log.
    pub(super) fn start(shared: &Shared, bytes: u64) -> Pacer<'_> {
        let pacer = Pacer { shared, bytes: bytes as f64 * SHARE, granted: Cell::new((0.0, 0)) };
        pacer.grant(0.0, ADVANCE);
        pacer
    }

    /// The share `done` of the pages is written.
    pub(super) fn advance(&self, done: f64) {
        self.grant(done, (1.0 - ADVANCE) * (done - self.granted.get().0));
    }

    fn grant(&self, done: f64, share: f64) {
        // A large transaction, or another process, may have taken more than there was. Nobody waits that off.
        let used = self.shared.pages.inspect(|versions| versions.index.log_bytes());
        let pace = used.max(self.granted.get().1) + (self.bytes * share) as u64;
        self.granted.set((done, pace));
        self.set(Some(pace));
    }

    fn set(&self, pace: Option<u64>) {
        self.shared.schedule.tell(|plan| plan.set_pace(pace));
        self.shared.coordinator.offer_room_soon();
    }
}

impl Drop for Pacer<'_> {
    fn drop(&mut self) {
        self.set(None);
    }
}
