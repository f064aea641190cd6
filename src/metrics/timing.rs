//! The process-wide timing switches, and a stopwatch that obeys them.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

const FORCED: u8 = 1;
const DETAILED: u8 = 2;

// Every commit reads this, so it must not share a cache line with anything that is written.
static SWITCHES: CachePadded<AtomicU8> = CachePadded::new(AtomicU8::new(0));

fn set(switch: u8, enabled: bool) {
    if enabled {
        SWITCHES.fetch_or(switch, Relaxed);
    } else {
        SWITCHES.fetch_and(!switch, Relaxed);
    }
}

/// Opens or closes a profiling window, in which every log of the process times each
/// [`Phase`](crate::Phase) but the sub-steps. Closed at first; commits may be in flight.
pub fn set_commit_phase_timing_enabled(enabled: bool) {
    set(FORCED, enabled);
}

/// Whether [`set_commit_phase_timing_enabled`] has a profiling window open.
#[inline]
pub fn commit_phase_timing_forced_enabled() -> bool {
    SWITCHES.load(Relaxed) & FORCED != 0
}

/// Makes every log of the process time each [`Phase`](crate::Phase), sub-steps included, or stops
/// that. Off at first; commits may be in flight.
pub fn set_detailed_consolidation_metrics_enabled(enabled: bool) {
    set(DETAILED, enabled);
}

/// Whether [`set_detailed_consolidation_metrics_enabled`] has sub-step timing on.
#[inline]
pub fn detailed_consolidation_metrics_enabled() -> bool {
    SWITCHES.load(Relaxed) & DETAILED != 0
}

/// Whether either timing switch is on. While it is false, commits read no clock for metrics.
#[inline]
pub fn commit_phase_timing_enabled() -> bool {
    SWITCHES.load(Relaxed) != 0
}

/// The start of a timed step, or nothing if timing was off then. The default does not run.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Stopwatch(Option<Instant>);

impl Stopwatch {
    /// Runs if either switch is on.
    #[inline]
    pub(crate) fn start() -> Stopwatch {
        Stopwatch(commit_phase_timing_enabled().then(Instant::now))
    }

    /// Runs if the detailed switch is on.
    #[inline]
    pub(crate) fn start_detailed() -> Stopwatch {
        Stopwatch(detailed_consolidation_metrics_enabled().then(Instant::now))
    }

    #[inline]
    pub(crate) fn elapsed(&self) -> Option<Duration> {
        self.0.map(|start| start.elapsed())
    }

    pub(crate) fn is_running(&self) -> bool {
        self.0.is_some()
    }

    /// The time from this watch's start to that of `later`, if both run.
    pub(super) fn until(&self, later: Stopwatch) -> Option<Duration> {
        Some(later.0?.saturating_duration_since(self.0?))
    }

    /// Like `elapsed`, and starts again from the same reading of the clock.
    #[inline]
    pub(super) fn restart(&mut self) -> Option<Duration> {
        let start = self.0.as_mut()?;
        let now = Instant::now();
        Some(now.saturating_duration_since(std::mem::replace(start, now)))
    }
}
