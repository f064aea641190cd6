//! [`Pacer`]: slowing the commits during a long round of copying, so that the next is shorter.
//!
//! Commits of scattered pages come faster than they can be copied. Unchecked, they would fill the log to its
//! ceiling during the first round, and then all wait for a second that is as long. So the log may grow only
//! by a share of what is being copied, in step with the copy, and each commit waits for one slice at most.

use std::ops::Range;

use crate::wal::shared::Shared;

/// Under half, so that all rounds together stay below twice the first.
const SHARE: f64 = 0.45;

/// The part of that which commits get before any page is copied.
const ADVANCE: f64 = 0.1;

/// Dropping it lets the commits go.
pub(super) struct Pacer<'a> {
    shared: &'a Shared,
    /// The part of the log that is being copied.
    span: Range<u64>,
}

impl Pacer<'_> {
    pub(super) fn start(shared: &Shared, span: Range<u64>) -> Pacer<'_> {
        let pacer = Pacer { shared, span };
        pacer.advance(0.0);
        pacer
    }

    /// The share `done` of the pages is written.
    pub(super) fn advance(&self, done: f64) {
        let Range { start, end } = self.span;
        self.set(Some(end + ((end - start) as f64 * SHARE * (ADVANCE + (1.0 - ADVANCE) * done)) as u64));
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
