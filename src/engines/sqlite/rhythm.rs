//! [`Rhythm`]: when a group of `Database::write` closes, and how many it takes. Times come in as arguments.
//!
//! A group takes closures until the one before it is durable. Callers in a loop then form two groups, one running
//! while the other syncs. If they can all come back and run in less time than a sync takes, one group does better,
//! so the leader waits for them. When that runs over it tries ever more seldom, and keeps the two groups alike.

use std::time::{Duration, Instant};

use crate::Lsn;

const MAX_BACK_OFF: u32 = 255;

/// Smaller groups are not worth dividing.
const LEAST_LIMIT: usize = 4;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Rhythm {
    /// What the last group rests on, and when it was submitted.
    pub(super) lsn: Lsn,
    submitted: Option<Instant>,
    /// Of the last two groups, newest first.
    sizes: [usize; 2],
    /// A moving average of the time from there until it was seen to be durable.
    sync_time: Duration,
    /// Groups still to go without a wait, and how many the next wait that runs over will cost.
    sit_out: u32,
    back_off: u32,
    /// For the group that is open: since when the disk has been free, and the size that it then waits for.
    free: Option<(Instant, usize)>,
}

impl Rhythm {
    /// The most closures that a group should take.
    pub(super) fn limit(&self) -> usize {
        if self.sit_out == 0 {
            usize::MAX
        } else {
            (self.sizes[0] + self.sizes[1]).div_ceil(2).max(LEAST_LIMIT) + 1
        }
    }

    /// Until when a group of `size` should stay open, as things stand. The leader has `just_begun` if it has
    /// not asked before.
    pub(super) fn open_until(
        &mut self,
        (size, just_begun): (usize, bool),
        is_disk_free: bool,
        (now, longest): (Instant, Duration),
    ) -> Instant {
        let Some(submitted) = self.submitted else { return now };
        if !is_disk_free {
            return submitted + self.sync_time * 2 + longest;
        }
        let (since, awaited) = *self.free.get_or_insert_with(|| {
            let (took, usual) = (now - submitted, self.sync_time * 4 + Duration::from_micros(100));
            self.sync_time = (self.sync_time * 7 + took.min(usual)) / 8;
            let are_coming = self.sit_out == 0 && !(just_begun && took > usual);
            // Whoever finds the disk free has probably come from the last group.
            (now, if are_coming { self.sizes[0] + if just_begun { 0 } else { size } } else { 0 })
        });
        if size < awaited { since + self.sync_time.min(longest) } else { now }
    }

    pub(super) fn submitted(&mut self, size: usize, lsn: Lsn, now: Instant) {
        self.sit_out = self.sit_out.saturating_sub(1);
        match self.free.take().filter(|(_, awaited)| *awaited > 1) {
            Some((since, awaited)) if size < awaited || now - since > self.sync_time => {
                (self.sit_out, self.back_off) = (self.back_off, (self.back_off * 2 + 1).min(MAX_BACK_OFF));
            }
            Some(_) => self.back_off /= 2,
            None => {}
        }
        (self.lsn, self.submitted, self.sizes) = (self.lsn.max(lsn), Some(now), [size, self.sizes[0]]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SYNC: Duration = Duration::from_micros(200);
    const LONGEST: Duration = Duration::from_millis(1);

    /// Thirty groups of `size`, each of whose callers were all back and run in `time`.
    fn after_groups(size: usize, time: Duration) -> (Rhythm, Instant) {
        let (mut rhythm, mut now) = (Rhythm { sync_time: SYNC, ..Rhythm::default() }, Instant::now());
        for _ in 0..30 {
            rhythm.open_until((1, true), true, (now, LONGEST));
            rhythm.submitted(size, Lsn::ZERO, now + time);
            now += time + SYNC;
        }
        (rhythm, now)
    }

    #[test]
    fn a_leader_waits_for_callers_that_come_straight_back_and_for_nobody_else() {
        let (mut rhythm, now) = after_groups(16, SYNC / 2);
        let waits = [1, 15, 16].map(|size| rhythm.open_until((size, size == 1), true, (now, LONGEST)) - now);
        assert_eq!((waits, rhythm.limit()), ([SYNC, SYNC, Duration::ZERO], usize::MAX));
        for (size, pause) in [(1, Duration::ZERO), (16, Duration::from_secs(1))] {
            let (mut rhythm, now) = after_groups(size, SYNC / 2);
            assert_eq!(rhythm.open_until((1, true), true, (now + pause, LONGEST)), now + pause);
        }
    }

    #[test]
    fn callers_that_take_longer_than_a_sync_are_not_awaited_and_form_groups_of_a_size() {
        let (mut rhythm, now) = after_groups(64, SYNC * 2);
        assert_eq!(rhythm.open_until((1, true), true, (now, LONGEST)), now);
        rhythm.submitted(2, Lsn::ZERO, now);
        assert_eq!(rhythm.limit(), 34);
    }
}
