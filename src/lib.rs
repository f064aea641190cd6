//! A group-commit write-ahead log for page-based engines, on real SQLite WAL files.
#![warn(missing_docs)]

mod error;
mod lsn;
mod metrics;
pub mod storage;

pub use error::{Error, Result};
pub use lsn::{Lsn, Position};
pub use metrics::{
    ConsolidationMetrics, ConsolidationMetricsSnapshot, GLOBAL_CONSOLIDATION_METRICS, Phase,
    PhaseHistogram, PhasePercentiles, WakeReasonCounters, WakeReasonSnapshot,
    commit_phase_timing_enabled, commit_phase_timing_forced_enabled,
    detailed_consolidation_metrics_enabled, set_commit_phase_timing_enabled,
    set_detailed_consolidation_metrics_enabled,
};
