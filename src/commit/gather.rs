//! Whether a flusher should wait for more writers. Times come in as arguments.
//!
//! Writers that commit in a loop fall into two groups that take turns, each waiting out the other's
//! sync. If the flusher waits until the last group's writers are back, one sync serves all. That pays
//! only if they come back in less time than that saves, so `Adaptive` keeps score of whether they do.
//!
//! Writers that queue for the writer's turn arrive one by one, and are known to be coming. Flushing
//! every few of them would spend on syncs the CPU that the line needs, so `Adaptive` waits for most.
//!
//! Where two groups do take turns for long, they are a *run*: the disk is the limit, and must never stand idle.

use std::time::{Duration, Instant};

use super::{GatherPolicy, GroupCommitConfig};

/// The share of writers that must lately have come straight back for `Adaptive` to wait.
const WORTH_WAITING: f32 = 0.8;

/// After so many groups that each found the next one queued, they are a run.
const RUN: u32 = 8;

/// On a fast disk, so many frames take about as long as the sync itself. On a slow one far more do, which
/// the second number allows for.
const FRAMES_IN_A_SYNC: u32 = 16;
const MOST_FRAMES: usize = 64;

const MAX_BACK_OFF: u32 = 63;

/// Up to this many writers to a core are no crowd.
const FEW: usize = 12;

/// Generously, the CPU time in which a writer wakes, commits again and goes back to sleep.
const ROUND_TRIP: Duration = Duration::from_micros(30);

/// Whom a flusher waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Awaited {
    /// Whoever comes, for the whole delay.
    Window,
    /// The writers of the last group.
    LastGroup,
    /// The first two thirds of those who queue for the writer's turn.
    Line,
}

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
    /// Threads in the last group or queued behind it, to a core.
    crowd: usize,
    cores: usize,
    /// Groups still to go without a wait, and how many the next wait that runs over will cost.
    sit_out: u32,
    back_off: u32,
    /// The frames of the last group.
    frames: u32,
    /// Rises with each group that finds the next one queued, and falls faster with each that does not.
    run: u32,
}

impl Gatherer {
    pub(super) fn new(cores: usize) -> Gatherer {
        Gatherer { cores, ..Gatherer::default() }
    }

    pub(super) fn writer_arrived(&mut self, from_last_group: bool) {
        self.arrived += 1;
        self.returned += usize::from(from_last_group);
    }

    pub(super) fn flush_completed(&mut self, writers: usize, queued: usize, started: Instant, now: Instant) {
        if self.cohort > 0 {
            self.sample((self.returned as f32 / self.cohort as f32).min(1.0));
        }
        self.sit_out = self.sit_out.saturating_sub(1);
        self.crowd = (writers + queued).div_ceil(self.cores);
        let took = now.saturating_duration_since(started);
        // One flush that sat out a checkpoint says little about the next.
        self.flush_time = match self.completed {
            Some(_) => (self.flush_time * 7 + took.min(self.flush_time * 4 + Duration::from_micros(8))) / 8,
            None => took,
        };
        (self.completed, self.cohort, self.arrived, self.returned) = (Some(now), writers, 0, 0);
    }

    /// A group of `frames` has ended, and `is_followed` if the next was queued by then.
    pub(super) fn note_group(&mut self, frames: usize, is_followed: bool) {
        self.frames = frames.min(MOST_FRAMES) as u32;
        self.run = if is_followed { (self.run + 1).min(2 * RUN) } else { self.run.saturating_sub(RUN / 2) };
    }

    pub(super) fn is_in_a_run(&self, config: &GroupCommitConfig) -> bool {
        self.run >= RUN && config.policy == GatherPolicy::Adaptive
    }

    /// Of the last group's writers.
    pub(super) fn are_most_back(&self) -> bool {
        self.returned as f32 >= self.cohort as f32 * WORTH_WAITING
    }

    /// What one group saves over two: the part of a flush that does not grow with its frames.
    fn saving(&self) -> Duration {
        self.flush_time * FRAMES_IN_A_SYNC / (FRAMES_IN_A_SYNC + self.frames.saturating_sub(1))
    }

    /// Waits that run over make `Adaptive` sit out more and more groups before it tries again.
    pub(super) fn wait_ended(
        &mut self,
        config: &GroupCommitConfig,
        awaited: Awaited,
        arrivals: usize,
        in_time: bool,
    ) {
        // A long line is worth its wait as long as it moves, and so is a wait that is short beside a flush.
        let is_cheap = awaited == Awaited::Line || self.flush_time >= config.max_group_delay * 4;
        if in_time || is_cheap && arrivals > 1 {
            self.back_off /= 2;
        } else {
            (self.sit_out, self.back_off) = (self.back_off, (self.back_off * 2 + 1).min(MAX_BACK_OFF));
        }
    }

    /// How long a writer should yield before it sleeps at a gate. On a fast disk, waking a group
    /// takes as long as syncing it. In a crowd, the yielding would cost more than it saves.
    pub(super) fn time_to_stay_awake(&self, config: &GroupCommitConfig) -> Option<Duration> {
        let time = self.flush_time * 3;
        let pays = self.crowd <= FEW && self.score >= WORTH_WAITING && time <= config.max_group_delay;
        (config.policy == GatherPolicy::Adaptive && pays && !self.is_in_a_run(config)).then_some(time)
    }

    /// A crowd takes so long to wake that two groups do better: one wakes while the other syncs.
    fn waiting_pays(&self) -> bool {
        let wakes_in_time =
            self.crowd <= FEW || self.flush_time >= ROUND_TRIP.saturating_mul(self.crowd as u32);
        wakes_in_time && self.score >= WORTH_WAITING
    }

    fn sample(&mut self, share: f32) {
        self.score += (share - self.score) / 4.0;
    }

    /// Whom a group of `commits` should still wait for, with `in_line` queueing for the writer's turn.
    pub(super) fn awaited(
        &self,
        policy: GatherPolicy,
        commits: usize,
        in_line: impl FnOnce() -> usize,
    ) -> Option<Awaited> {
        match policy {
            GatherPolicy::Off | GatherPolicy::Immediate => None,
            GatherPolicy::Window => Some(Awaited::Window),
            GatherPolicy::Adaptive if self.sit_out > 0 => None,
            GatherPolicy::Adaptive if self.arrived < self.cohort && self.waiting_pays() => {
                Some(Awaited::LastGroup)
            }
            GatherPolicy::Adaptive if self.run >= RUN => None,
            // The rest of the line works during the sync.
            GatherPolicy::Adaptive => (in_line() * 2 > commits).then_some(Awaited::Line),
        }
    }

    /// Until when to wait for a group that has `writers` so far, if at all.
    pub(super) fn deadline(
        &self,
        config: &GroupCommitConfig,
        awaited: Awaited,
        writers: usize,
        now: Instant,
    ) -> Option<Instant> {
        let longest = now + config.max_group_delay;
        let deadline = match awaited {
            Awaited::Line => longest,
            Awaited::LastGroup => self.completed? + self.saving().min(config.max_group_delay),
            Awaited::Window => {
                let recent = self.completed.is_some_and(|at| now < at + config.max_group_delay);
                let expected = if recent { self.cohort.saturating_sub(self.returned) } else { 0 };
                if writers + expected > config.min_siblings { longest } else { now }
            }
        };
        (now < deadline).then_some(deadline)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLUSH: Duration = Duration::from_micros(200);

    /// Twenty groups of `writers` on two cores, of whom `returning` each time came from the group before.
    fn after_groups(writers: usize, returning: usize, flush: Duration) -> (Gatherer, Instant) {
        let (mut gatherer, mut now) = (Gatherer::new(2), Instant::now());
        for _ in 0..20 {
            (0..writers).for_each(|writer| gatherer.writer_arrived(writer < returning));
            gatherer.flush_completed(writers, 0, now, now + flush);
            now += flush;
        }
        (gatherer, now)
    }

    fn awaited(gatherer: &Gatherer) -> Option<Awaited> {
        gatherer.awaited(GatherPolicy::Adaptive, 1, || 0)
    }

    #[test]
    fn adaptive_waits_for_writers_that_come_straight_back_for_at_most_one_flush_time() {
        let (mut gatherer, now) = after_groups(4, 4, FLUSH);
        for _ in 0..4 {
            assert_eq!(awaited(&gatherer), Some(Awaited::LastGroup));
            gatherer.writer_arrived(true);
        }
        assert_eq!(awaited(&gatherer), None);
        let config = GroupCommitConfig::default();
        assert_eq!(gatherer.deadline(&config, Awaited::LastGroup, 1, now), Some(now + FLUSH));
        assert_eq!(gatherer.deadline(&config, Awaited::LastGroup, 1, now + FLUSH), None);
    }

    #[test]
    fn adaptive_does_not_wait_for_writers_that_think() {
        assert_eq!(awaited(&after_groups(4, 2, FLUSH).0), None);
    }

    #[test]
    fn waits_that_run_over_are_tried_ever_more_seldom() {
        let (mut gatherer, now) = after_groups(4, 4, FLUSH);
        let groups_sat_out = [(); 9].map(|()| {
            gatherer.wait_ended(&GroupCommitConfig::default(), Awaited::LastGroup, 2, false);
            let mut groups = 0;
            while awaited(&gatherer).is_none() {
                (0..4).for_each(|_| gatherer.writer_arrived(true));
                gatherer.flush_completed(4, 0, now, now + FLUSH);
                groups += 1;
            }
            groups
        });
        assert_eq!(groups_sat_out, [0, 1, 3, 7, 15, 31, 63, 63, 63]);
    }

    #[test]
    fn on_a_slow_disk_a_wait_that_brings_some_writers_is_tried_again() {
        for (arrivals, again) in [(0, None), (5, Some(Awaited::LastGroup))] {
            let (mut gatherer, _) = after_groups(16, 16, Duration::from_millis(5));
            (0..3).for_each(|_| {
                gatherer.wait_ended(&GroupCommitConfig::default(), Awaited::LastGroup, arrivals, false)
            });
            assert_eq!(awaited(&gatherer), again);
        }
    }

    #[test]
    fn a_crowd_is_awaited_only_on_a_slow_disk() {
        assert_eq!(awaited(&after_groups(64, 64, FLUSH).0), None);
        assert_eq!(awaited(&after_groups(64, 64, Duration::from_millis(5)).0), Some(Awaited::LastGroup));
    }

    #[test]
    fn only_a_few_busy_writers_on_a_fast_disk_stay_awake() {
        let adaptive = GroupCommitConfig::default();
        let awake = |writers, returning, flush| {
            after_groups(writers, returning, flush).0.time_to_stay_awake(&adaptive)
        };
        assert_eq!(awake(4, 4, FLUSH), Some(FLUSH * 3));
        assert_eq!([awake(64, 64, FLUSH), awake(4, 1, FLUSH), awake(4, 4, FLUSH * 2)], [None; 3]);
        let immediate = GroupCommitConfig::default().policy(GatherPolicy::Immediate);
        assert_eq!(after_groups(4, 4, FLUSH).0.time_to_stay_awake(&immediate), None);
    }

    #[test]
    fn adaptive_waits_for_two_thirds_of_a_line() {
        let waits = |commits, in_line| Gatherer::new(2).awaited(GatherPolicy::Adaptive, commits, || in_line);
        assert_eq!([waits(1, 0), waits(19, 11), waits(20, 10)], [None, Some(Awaited::Line), None]);
    }

    #[test]
    fn window_waits_only_among_enough_siblings() {
        let config = GroupCommitConfig::default().policy(GatherPolicy::Window).min_siblings(2);
        for (writers, waits) in [(1, false), (2, false), (3, true)] {
            let (mut gatherer, now) = after_groups(writers, writers, FLUSH);
            gatherer.writer_arrived(true);
            let deadline = |now| gatherer.deadline(&config, Awaited::Window, 1, now);
            assert_eq!(deadline(now), waits.then(|| now + config.max_group_delay));
            assert_eq!(deadline(now + Duration::from_secs(1)), None);
        }
    }
}
