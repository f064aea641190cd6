//! The live metrics of a log or of the process.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use once_cell::race::OnceBox;

use super::cells::Cells;
use super::phase::Phase;
use super::registry::Registry;
use super::snapshot::ConsolidationMetricsSnapshot;
use super::timing::{Stopwatch, commit_phase_timing_enabled, detailed_consolidation_metrics_enabled};
use super::totals::{Counter, Gauge};
use super::wake::{WakeReason, WakeReasonSnapshot};
use crate::lsn::Lsn;

/// The sum over every log of this process.
///
/// Counts and histograms include logs since dropped; current levels are those of open logs. A peak
/// is the highest that any one log reached, and `held_by` is always `None`.
///
/// ```
/// use walfold::{GLOBAL_CONSOLIDATION_METRICS, Phase, set_commit_phase_timing_enabled};
///
/// set_commit_phase_timing_enabled(true);
/// let before = GLOBAL_CONSOLIDATION_METRICS.snapshot();
/// // Commit for a while.
/// let window = GLOBAL_CONSOLIDATION_METRICS.snapshot() - before;
/// set_commit_phase_timing_enabled(false);
///
/// println!("{window}");
/// println!("p99 of a sync: {:?}", window.phase(Phase::Sync).percentiles().p99());
/// ```
pub static GLOBAL_CONSOLIDATION_METRICS: GlobalMetrics = GlobalMetrics(OnceBox::new());

/// The type of [`GLOBAL_CONSOLIDATION_METRICS`]. It dereferences to [`ConsolidationMetrics`].
#[derive(Debug)]
pub struct GlobalMetrics(OnceBox<ConsolidationMetrics>);

impl std::ops::Deref for GlobalMetrics {
    type Target = ConsolidationMetrics;

    fn deref(&self) -> &ConsolidationMetrics {
        self.0.get_or_init(|| Box::new(ConsolidationMetrics::for_process()))
    }
}

/// The live metrics of one log, or [of the process](GLOBAL_CONSOLIDATION_METRICS).
///
/// Counts are always kept; phases are timed while [`commit_phase_timing_enabled`]. Reading never
/// holds up a commit.
pub struct ConsolidationMetrics {
    cells: Arc<Cells>,
    registry: Arc<Registry>,
    scope: Scope,
    started: Instant,
    #[cfg(feature = "metrics")]
    pub(super) published: super::facade::Published,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scope {
    /// Reads its cells, which are in the registry.
    Log,
    /// Reads the registry. Its own cells stay empty.
    Process,
}

impl ConsolidationMetrics {
    /// The figures so far. Subtract an earlier snapshot to get those of an interval.
    pub fn snapshot(&self) -> ConsolidationMetricsSnapshot {
        let totals = match self.scope {
            Scope::Log => self.cells.read(),
            Scope::Process => self.registry.read(),
        };
        ConsolidationMetricsSnapshot { totals, elapsed: self.started.elapsed() }
    }

    /// The wake reasons alone, which are cheaper to poll than a whole snapshot.
    pub fn wake_reasons(&self) -> WakeReasonCounters {
        WakeReasonCounters(match self.scope {
            Scope::Log => WakeSource::Log(Arc::clone(&self.cells)),
            Scope::Process => WakeSource::Process(Arc::clone(&self.registry)),
        })
    }

    fn new(scope: Scope, registry: Arc<Registry>) -> ConsolidationMetrics {
        ConsolidationMetrics {
            cells: Arc::default(),
            registry,
            scope,
            started: Instant::now(),
            #[cfg(feature = "metrics")]
            published: Default::default(),
        }
    }

    pub(super) fn for_process() -> ConsolidationMetrics {
        ConsolidationMetrics::new(Scope::Process, Arc::default())
    }

    /// Metrics for a new log, which count towards those of the process.
    pub(crate) fn for_log() -> Arc<ConsolidationMetrics> {
        GLOBAL_CONSOLIDATION_METRICS.add_log()
    }

    pub(super) fn add_log(&self) -> Arc<ConsolidationMetrics> {
        let log = ConsolidationMetrics::new(Scope::Log, Arc::clone(&self.registry));
        self.registry.enter(&log.cells);
        Arc::new(log)
    }

    /// Commits have been made, with their frames and their bytes.
    #[inline]
    pub(crate) fn record_commits(&self, (commits, frames, bytes): (u64, u64, u64)) {
        self.cells.add(Counter::Commits, commits);
        self.cells.add(Counter::Frames, frames);
        self.cells.add(Counter::Bytes, bytes);
    }

    /// One sync has made `commits` durable.
    #[inline]
    pub(crate) fn record_sync(&self, commits: u64) {
        self.cells.add(Counter::Syncs, 1);
        self.cells.group_sizes.record(commits);
    }

    /// A flusher waited for more writers before a group.
    #[inline]
    pub(crate) fn record_gather(&self) {
        self.cells.add(Counter::Gathers, 1);
    }

    #[inline]
    pub(crate) fn record_wake(&self, reason: WakeReason) {
        self.cells.wake(reason);
    }

    pub(crate) fn record_conflict(&self) {
        self.cells.add(Counter::Conflicts, 1);
    }

    pub(crate) fn record_checkpoint(&self, pages_copied: u64, reset: bool) {
        self.cells.add(Counter::Checkpoints, 1);
        self.cells.add(Counter::PagesCopied, pages_copied);
        self.cells.add(Counter::Resets, u64::from(reset));
    }

    /// The commits and bytes that are submitted but not durable, and the callers waiting on them.
    #[inline]
    pub(crate) fn set_queue(&self, depth: u64, bytes: u64, waiters: u64) {
        self.cells.set(Gauge::QueueDepth, depth);
        self.cells.set(Gauge::QueueBytes, bytes);
        self.cells.set(Gauge::Waiters, waiters);
    }

    #[inline]
    pub(crate) fn set_log(&self, log_bytes: u64, checkpoint_lag_bytes: u64) {
        self.cells.set(Gauge::LogBytes, log_bytes);
        self.cells.set(Gauge::CheckpointLag, checkpoint_lag_bytes);
    }

    /// The LSN of the reader that holds the checkpoint back.
    pub(crate) fn set_held_by(&self, reader: Option<Lsn>) {
        self.cells.set_held_by(reader);
    }

    /// Records a time, unless the switches say that this phase is not being timed.
    #[inline]
    pub(crate) fn record_phase(&self, phase: Phase, time: Duration) {
        let timed = if phase.is_sub_step() {
            detailed_consolidation_metrics_enabled()
        } else {
            commit_phase_timing_enabled()
        };
        if timed {
            self.cells.phase(phase).record(u64::try_from(time.as_nanos()).unwrap_or(u64::MAX));
        }
    }

    /// If the watch runs, records the time since its start and restarts it.
    #[inline]
    pub(crate) fn lap(&self, watch: &mut Stopwatch, phase: Phase) {
        if let Some(time) = watch.restart() {
            self.record_phase(phase, time);
        }
    }

    /// If the watch runs, records the time since its start.
    #[inline]
    pub(crate) fn record_since(&self, watch: Stopwatch, phase: Phase) {
        if let Some(time) = watch.elapsed() {
            self.record_phase(phase, time);
        }
    }

    /// Records the time of each of `watches`, with one reading of the clock.
    pub(crate) fn record_each_since(&self, watches: &[Stopwatch], phase: Phase) {
        let now = if watches.is_empty() { return } else { Stopwatch::start() };
        watches.iter().filter_map(|watch| watch.until(now)).for_each(|time| self.record_phase(phase, time));
    }
}

impl Drop for ConsolidationMetrics {
    fn drop(&mut self) {
        if self.scope == Scope::Log {
            self.registry.leave(&self.cells);
        }
    }
}

impl fmt::Debug for ConsolidationMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ConsolidationMetrics").field("scope", &self.scope).finish_non_exhaustive()
    }
}

/// Live counts of why waiters woke, from [`ConsolidationMetrics::wake_reasons`].
///
/// Holding this does not keep a log open.
#[derive(Clone)]
pub struct WakeReasonCounters(WakeSource);

#[derive(Clone)]
enum WakeSource {
    Log(Arc<Cells>),
    Process(Arc<Registry>),
}

impl WakeReasonCounters {
    /// The counts so far.
    pub fn snapshot(&self) -> WakeReasonSnapshot {
        match &self.0 {
            WakeSource::Log(cells) => cells.read_wakes(),
            WakeSource::Process(registry) => registry.read_wakes(),
        }
    }
}

impl fmt::Debug for WakeReasonCounters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("WakeReasonCounters").field(&self.snapshot()).finish()
    }
}
