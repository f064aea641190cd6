//! Counters, wake reasons, phase histograms and the timing switches.
//!
//! Recording and reading are kept apart, so that neither waits for the other:
//!
//! 1. A log records into its own atomics (`cells`), once, with relaxed ordering and no lock.
//! 2. A reader copies those into plain numbers (`totals`), which add and subtract.
//! 3. The figures of the process are summed when they are read (`registry`), never recorded.

mod buckets;
mod cells;
mod consolidation;
mod distribution;
#[cfg(feature = "metrics")]
mod facade;
mod phase;
mod registry;
#[cfg(feature = "serde")]
mod serialize;
mod snapshot;
mod table;
#[cfg(test)]
mod tests;
mod timing;
mod totals;
mod wake;

pub use consolidation::{
    ConsolidationMetrics, GLOBAL_CONSOLIDATION_METRICS, GlobalMetrics, WakeReasonCounters,
};
pub use phase::{Phase, PhaseHistogram, PhasePercentiles};
pub use snapshot::ConsolidationMetricsSnapshot;
pub(crate) use timing::Stopwatch;
pub use timing::{
    commit_phase_timing_enabled, commit_phase_timing_forced_enabled, detailed_consolidation_metrics_enabled,
    set_commit_phase_timing_enabled, set_detailed_consolidation_metrics_enabled,
};
pub(crate) use wake::WakeReason;
pub use wake::WakeReasonSnapshot;
