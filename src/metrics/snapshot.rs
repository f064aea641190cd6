//! The figures of a log at one moment, or over an interval.

use std::ops::{RangeInclusive, Sub};
use std::time::Duration;

use super::phase::{Phase, PhaseHistogram};
use super::totals::{Counter, Gauge, Totals};
use super::wake::WakeReasonSnapshot;
use crate::lsn::Lsn;

/// A reading of [`ConsolidationMetrics`](crate::ConsolidationMetrics).
///
/// `&later - &earlier` gives the counts, histograms and rates of the time between, with the levels
/// and peaks of `later`. Swapped, the counts are zero. A snapshot prints as a table, and with the
/// feature `serde` it serializes.
///
/// Commits go on while it is taken, so two of its figures may disagree by the work in flight.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ConsolidationMetricsSnapshot {
    pub(super) totals: Totals,
    pub(super) elapsed: Duration,
}

impl ConsolidationMetricsSnapshot {
    /// The time covered: since the metrics began, or between two subtracted snapshots.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Commits made durable.
    pub fn commits(&self) -> u64 {
        self.totals.counters[Counter::Commits as usize]
    }

    /// Frames made durable.
    pub fn frames(&self) -> u64 {
        self.totals.counters[Counter::Frames as usize]
    }

    /// Bytes of frames made durable.
    pub fn bytes(&self) -> u64 {
        self.totals.counters[Counter::Bytes as usize]
    }

    /// Syncs that made commits durable: one a group. Those of checkpoints are not counted.
    pub fn syncs(&self) -> u64 {
        self.totals.counters[Counter::Syncs as usize]
    }

    /// How often a flusher waited for more writers before a group.
    pub fn gathers(&self) -> u64 {
        self.totals.counters[Counter::Gathers as usize]
    }

    /// Transactions refused because of a conflict.
    pub fn conflicts(&self) -> u64 {
        self.totals.counters[Counter::Conflicts as usize]
    }

    /// Checkpoints run.
    pub fn checkpoints(&self) -> u64 {
        self.totals.counters[Counter::Checkpoints as usize]
    }

    /// Checkpoints that also started the log again from its beginning.
    pub fn resets(&self) -> u64 {
        self.totals.counters[Counter::Resets as usize]
    }

    /// Pages that checkpoints copied into the database.
    pub fn pages_copied(&self) -> u64 {
        self.totals.counters[Counter::PagesCopied as usize]
    }

    /// [`commits`](Self::commits) for each second of [`elapsed`](Self::elapsed).
    pub fn commits_per_second(&self) -> f64 {
        ratio(self.commits(), self.elapsed.as_secs_f64())
    }

    /// [`frames`](Self::frames) for each second of [`elapsed`](Self::elapsed).
    pub fn frames_per_second(&self) -> f64 {
        ratio(self.frames(), self.elapsed.as_secs_f64())
    }

    /// [`bytes`](Self::bytes) for each second of [`elapsed`](Self::elapsed).
    pub fn bytes_per_second(&self) -> f64 {
        ratio(self.bytes(), self.elapsed.as_secs_f64())
    }

    /// [`syncs`](Self::syncs) for each second of [`elapsed`](Self::elapsed).
    pub fn syncs_per_second(&self) -> f64 {
        ratio(self.syncs(), self.elapsed.as_secs_f64())
    }

    /// The share of syncs that grouping saved against one sync a commit, from 0 to 1.
    pub fn syncs_saved_ratio(&self) -> f64 {
        ratio(self.commits().saturating_sub(self.syncs()), self.commits() as f64)
    }

    /// The mean number of commits in a group.
    pub fn group_size_mean(&self) -> f64 {
        ratio(self.commits(), self.syncs() as f64)
    }

    /// The number of commits that this share of the groups, from 0 to 1, did not exceed: 0.5 gives
    /// the median and 1 the largest. Exact below 256, and within 1% from there.
    pub fn group_size_quantile(&self, quantile: f64) -> u64 {
        self.totals.group_sizes.quantile(quantile)
    }

    /// How many groups had 1, 2–3, 4–7, … commits, up to the last range that holds any.
    pub fn group_size_buckets(&self) -> Vec<(RangeInclusive<u64>, u64)> {
        let mut ranges = Vec::new();
        for (size, groups) in self.totals.group_sizes.buckets() {
            let Some(power) = size.checked_ilog2() else { continue };
            let missing = ranges.len()..=power as usize;
            ranges.extend(missing.map(|power| (1 << power..=(2 << power) - 1, 0)));
            ranges[power as usize].1 += groups;
        }
        ranges
    }

    /// Commits submitted but not yet durable.
    pub fn queue_depth(&self) -> u64 {
        self.totals.gauges[Gauge::QueueDepth as usize]
    }

    /// The highest that [`queue_depth`](Self::queue_depth) has ever been.
    pub fn peak_queue_depth(&self) -> u64 {
        self.totals.peaks[Gauge::QueueDepth as usize]
    }

    /// Bytes submitted but not yet durable.
    pub fn queue_bytes(&self) -> u64 {
        self.totals.gauges[Gauge::QueueBytes as usize]
    }

    /// The highest that [`queue_bytes`](Self::queue_bytes) has ever been.
    pub fn peak_queue_bytes(&self) -> u64 {
        self.totals.peaks[Gauge::QueueBytes as usize]
    }

    /// Callers waiting for a commit to become durable.
    pub fn waiters(&self) -> u64 {
        self.totals.gauges[Gauge::Waiters as usize]
    }

    /// The highest that [`waiters`](Self::waiters) has ever been.
    pub fn peak_waiters(&self) -> u64 {
        self.totals.peaks[Gauge::Waiters as usize]
    }

    /// The size of the log.
    pub fn log_bytes(&self) -> u64 {
        self.totals.gauges[Gauge::LogBytes as usize]
    }

    /// Bytes of the log that no checkpoint has copied into the database yet.
    pub fn checkpoint_lag_bytes(&self) -> u64 {
        self.totals.gauges[Gauge::CheckpointLag as usize]
    }

    /// The LSN of the reader that was in the last checkpoint's way, for as long as it stays.
    pub fn held_by(&self) -> Option<Lsn> {
        self.totals.held_by
    }

    /// Why waiters woke.
    pub fn wake_reasons(&self) -> WakeReasonSnapshot {
        self.totals.wakes
    }

    /// The times that a phase took while it was being timed.
    pub fn phase(&self, phase: Phase) -> &PhaseHistogram {
        &self.totals.phases[phase as usize]
    }
}

/// Zero, not NaN or infinity, where there is nothing to divide by.
fn ratio(count: u64, per: f64) -> f64 {
    if per > 0.0 { count as f64 / per } else { 0.0 }
}

impl Sub for &ConsolidationMetricsSnapshot {
    type Output = ConsolidationMetricsSnapshot;

    fn sub(self, earlier: Self) -> ConsolidationMetricsSnapshot {
        ConsolidationMetricsSnapshot {
            totals: self.totals.since(&earlier.totals),
            elapsed: self.elapsed.saturating_sub(earlier.elapsed),
        }
    }
}

impl Sub for ConsolidationMetricsSnapshot {
    type Output = ConsolidationMetricsSnapshot;

    fn sub(self, earlier: Self) -> ConsolidationMetricsSnapshot {
        &self - &earlier
    }
}
