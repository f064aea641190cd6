//! Whether a flusher should wait for more writers. Times come in as arguments.
//!
//! Writers that commit in a loop fall into two groups that take turns, each waiting out the other's
//! sync. If the flusher waits until the last group's writers are back, one sync serves all. That pays
//! only if they come back within a flush time, so `Adaptive` keeps score of whether they do.

use std::time::{Duration, Instant};

use super::{GatherPolicy, GroupCommitConfig};

/// The share of writers that must lately have come straight back for `Adaptive` to wait.
const WORTH_WAITING: f32 = 0.8;

#[derive(Debug, Default)]
pub(super) struct Gatherer {
    /// When the last flush ended.
    completed: Option<Instant>,
    /// A moving average of flush times.
    flush_time: Duration,
    /// Threads that blocked on the last group.
    cohort: usize,
    /// Threads that have blocked since it completed, and how many of those were in it.
    arrived: usize,
    returned: usize,
    /// A moving average of the share of a cohort that returned in time.
    score: f32,
}

impl Gatherer {
    pub(super) fn writer_arrived(&mut self, from_last_group: bool) {
        self.arrived += 1;
        self.returned += usize::from(from_last_group);
    }

    pub(super) fn flush_completed(&mut self, writers: usize, started: Instant, now: Instant) {
        if self.cohort > 0 {
            self.sample((self.returned as f32 / self.cohort as f32).min(1.0));
        }
        let took = now.saturating_duration_since(started);
        // One flush that sat out a checkpoint says little about the next.
        self.flush_time = match self.completed {
            Some(_) => (self.flush_time * 7 + took.min(self.flush_time * 4 + Duration::from_micros(8))) / 8,
            None => took,
        };
        (self.completed, self.cohort, self.arrived, self.returned) = (Some(now), writers, 0, 0);
    }

    /// A wait ran to its deadline.
    pub(super) fn waited_in_vain(&mut self) {
        self.sample(0.0);
    }

    fn sample(&mut self, share: f32) {
        self.score += (share - self.score) / 4.0;
    }

    /// Whether everybody that the policy expects is there.
    pub(super) fn is_satisfied(&self, policy: GatherPolicy) -> bool {
        match policy {
            GatherPolicy::Off | GatherPolicy::Immediate => true,
            GatherPolicy::Window => false,
            GatherPolicy::Adaptive => self.arrived >= self.cohort || self.score < WORTH_WAITING,
        }
    }

    /// Until when to wait for a group that has `writers` so far, if at all.
    pub(super) fn deadline(
        &self,
        config: &GroupCommitConfig,
        writers: usize,
        now: Instant,
    ) -> Option<Instant> {
        if config.policy == GatherPolicy::Window {
            let recent = self.completed.is_some_and(|at| now < at + config.max_group_delay);
            let expected = if recent { self.cohort.saturating_sub(self.returned) } else { 0 };
            return (writers + expected > config.min_siblings).then(|| now + config.max_group_delay);
        }
        let deadline = self.completed? + self.flush_time.min(config.max_group_delay);
        (now < deadline).then_some(deadline)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLUSH: Duration = Duration::from_micros(200);

    /// Twenty groups of `writers`, of whom `returning` each time came from the group before.
    fn after_groups(writers: usize, returning: usize) -> (Gatherer, Instant) {
        let (mut gatherer, mut now) = (Gatherer::default(), Instant::now());
        for _ in 0..20 {
            (0..writers).for_each(|writer| gatherer.writer_arrived(writer < returning));
            gatherer.flush_completed(writers, now, now + FLUSH);
            now += FLUSH;
        }
        (gatherer, now)
    }

    #[test]
    fn adaptive_waits_for_writers_that_come_straight_back_for_at_most_one_flush_time() {
        let (mut gatherer, now) = after_groups(4, 4);
        for _ in 0..4 {
            assert!(!gatherer.is_satisfied(GatherPolicy::Adaptive));
            gatherer.writer_arrived(true);
        }
        assert!(gatherer.is_satisfied(GatherPolicy::Adaptive));
        let config = GroupCommitConfig::default();
        assert_eq!(gatherer.deadline(&config, 1, now), Some(now + FLUSH));
        assert_eq!(gatherer.deadline(&config, 1, now + FLUSH), None);
    }

    #[test]
    fn adaptive_does_not_wait_for_writers_that_think() {
        assert!(after_groups(4, 2).0.is_satisfied(GatherPolicy::Adaptive));
        let (mut gatherer, _) = after_groups(4, 4);
        gatherer.waited_in_vain();
        assert!(gatherer.is_satisfied(GatherPolicy::Adaptive));
    }

    #[test]
    fn window_waits_only_among_enough_siblings() {
        let config = GroupCommitConfig::default().policy(GatherPolicy::Window).min_siblings(2);
        for (writers, waits) in [(1, false), (2, false), (3, true)] {
            let (mut gatherer, now) = after_groups(writers, writers);
            gatherer.writer_arrived(true);
            assert_eq!(gatherer.deadline(&config, 1, now), waits.then(|| now + config.max_group_delay));
            assert_eq!(gatherer.deadline(&config, 1, now + Duration::from_secs(1)), None);
        }
    }
}
