//! A group-commit write-ahead log for page-based engines, on real SQLite WAL files.
#![warn(missing_docs)]

mod batch;
mod commit;
mod engines;
mod error;
mod format;
mod log;
mod lsn;
mod metrics;
pub mod storage;
mod wal;

pub use batch::{
    CommittedBatch, FrameSubmission, TransactionConflictSnapshot, TransactionFrameBatch,
    TransactionFrameBatchContext,
};
pub use commit::{
    CommitOutcome, ConsolidationPhase, Durability, Epoch, GatherPolicy, GroupCommitConfig,
    GroupCommitConsolidator, Receipt, SubmitOutcome, Ticket,
};
#[cfg(feature = "redb")]
pub use engines::redb;
#[cfg(feature = "sqlite")]
pub use engines::sqlite;
pub use error::{Error, Result};
pub use log::{
    FramePosition, FrameState, InspectedFrame, RecoveredFrame, RecoveryMode, RecoveryReport, WalFile,
    WalFileOptions, inspect, inspect_frames, write_consolidated_frames,
};
pub use lsn::{Lsn, Position};
pub use metrics::{
    ConsolidationMetrics, ConsolidationMetricsSnapshot, GLOBAL_CONSOLIDATION_METRICS, Phase, PhaseHistogram,
    PhasePercentiles, WakeReasonCounters, WakeReasonSnapshot, commit_phase_timing_enabled,
    commit_phase_timing_forced_enabled, detailed_consolidation_metrics_enabled,
    set_commit_phase_timing_enabled, set_detailed_consolidation_metrics_enabled,
};
pub use wal::{CheckpointMode, CheckpointResult, Options, Snapshot, Tail, Transaction, Wal};
