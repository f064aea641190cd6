//! What a power cut would leave in place of a sector of the next group. No I/O.
//!
//! If the sector with the group's mark is lost too, only SQLite's checksum finds a tear, and that can
//! miss one between a [regular](crate::format::is_regular) page and zeros or an older page. So wherever
//! either of the two is regular, the group must go over noise that is synced.

use std::ops::Range;

use super::space::LARGEST_STEP;
use crate::format::MARK_LEN;

/// Offsets in the log.
#[derive(Debug)]
pub(super) struct Underlay {
    /// From the log's end up to here, the disk holds noise.
    noise_end: u64,
    /// Older generations' frames lie before this, and their regular pages before the next.
    stale_end: u64,
    stale_regular_end: u64,
    /// This generation's regular pages lie before this.
    regular_end: u64,
}

impl Underlay {
    /// For a recovered log, which is cut and filled up to `len`.
    pub(super) fn new(len: u64, regular_end: u64) -> Underlay {
        Underlay { noise_end: len, stale_end: 0, stale_regular_end: 0, regular_end }
    }

    pub(super) fn from_words([noise_end, stale_end, stale_regular_end, regular_end]: [u64; 4]) -> Underlay {
        Underlay { noise_end, stale_end, stale_regular_end, regular_end }
    }

    pub(super) fn words(&self) -> [u64; 4] {
        [self.noise_end, self.stale_end, self.stale_regular_end, self.regular_end]
    }

    /// What to overwrite with noise before `group` is written. If anything, even nothing, the log
    /// must be synced first.
    pub(super) fn to_scrub(&self, group: &Range<u64>, is_regular: bool) -> Option<Range<u64>> {
        let at_risk = (is_regular || group.start < self.stale_regular_end) && group.end > self.noise_end;
        let start = self.noise_end.max(group.start + MARK_LEN as u64);
        at_risk.then(|| start..self.stale_end.min(group.end + LARGEST_STEP))
    }

    /// A file of `len` bytes has been synced, with nothing stale before `end`.
    pub(super) fn synced(&mut self, end: u64, len: u64) {
        let end = end.max(self.noise_end);
        self.noise_end = if end >= self.stale_end { len } else { end.min(len) };
    }

    pub(super) fn wrote_regular(&mut self, end: u64) {
        self.regular_end = end;
    }

    /// The cut is not synced, so what it took can still come back.
    pub(super) fn cut(&mut self, len: u64) {
        (self.noise_end, self.stale_end) = (self.noise_end.min(len), self.stale_end.min(len));
    }

    /// The generation that ends at `end` is over.
    pub(super) fn reset(&mut self, end: u64) {
        let left = |offset: u64| if offset > self.noise_end { offset } else { 0 };
        *self = Underlay {
            noise_end: 0,
            stale_end: left(self.stale_end).max(end + MARK_LEN as u64),
            stale_regular_end: left(self.stale_regular_end).max(self.regular_end),
            regular_end: 0,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn reused(regular_end: u64) -> Underlay {
        let mut underlay = Underlay::new(9 * MIB, regular_end);
        underlay.reset(8 * MIB);
        underlay
    }

    #[test]
    fn a_regular_group_needs_a_sync_only_where_the_noise_is_not_synced() {
        let underlay = Underlay::new(MIB, 0);
        assert_eq!(underlay.to_scrub(&(32..MIB), true), None);
        assert!(underlay.to_scrub(&(32..MIB + 1), true).unwrap().is_empty());
        assert_eq!(underlay.to_scrub(&(32..MIB + 1), false), None);
    }

    #[test]
    fn older_frames_are_scrubbed_a_step_at_a_time_if_either_side_is_regular() {
        for (old, new) in [(0, true), (MIB, false)] {
            let mut underlay = reused(old);
            let range = underlay.to_scrub(&(32..5000), new).unwrap();
            assert_eq!(range, 88..5000 + MIB);
            underlay.synced(range.end, 9 * MIB);
            assert_eq!(underlay.to_scrub(&(5000..10_000), new), None);
            assert_eq!(underlay.to_scrub(&(2 * MIB..3 * MIB), new).is_some(), new);
        }
        assert_eq!(reused(0).to_scrub(&(32..5000), false), None);
    }

    #[test]
    fn regular_pages_that_a_short_generation_did_not_reach_are_remembered() {
        let mut underlay = reused(4 * MIB);
        underlay.synced(MIB, 9 * MIB);
        underlay.reset(MIB);
        assert!(underlay.to_scrub(&(3 * MIB..4 * MIB), false).is_some());
    }
}
