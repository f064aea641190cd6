//! A group-commit write-ahead log for page-based engines, on real SQLite WAL files.
//!
//! Many threads commit pages; one write and one sync make a whole group of them durable. `app.db` is
//! a flat array of pages, and `app.db-wal` is its log.
//!
//! ```
//! use walfold::{Options, Wal};
//!
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("app.db");
//! let wal = Wal::open(&path, Options::default())?;
//!
//! // Read, change, commit. With several writers, run it again on `Error::is_conflict`.
//! let mut tx = wal.begin()?;
//! tx.write_page(1, &[7; 4096])?;
//! wal.commit(tx.seal()?)?;
//!
//! // Or in two steps: ordered now, durable later.
//! let mut tx = wal.begin_exclusive()?;
//! tx.write_page(2, &[8; 4096])?;
//! let ticket = wal.submit(tx.seal()?)?;
//! let receipt = ticket.wait()?; // or `ticket.await`
//!
//! let snapshot = wal.snapshot();
//! assert_eq!((snapshot.lsn(), snapshot.page_count()), (receipt.lsn(), 2));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | to | start at |
//! |---|---|
//! | keep an engine's pages | [`Wal`], [`Options`], [`Transaction`], [`Snapshot`] |
//! | keep your own page index and database file | [`GroupCommitConsolidator`] over a [`WalFile`] |
//! | know what a failure means for a commit | [`Error`], [`RecoveryMode`] |
//! | tune, defer or await commits | [`GroupCommitConfig`], [`Durability`], [`Ticket`] |
//! | replicate or back up | [`Wal::tail`], [`Wal::apply`], [`Wal::backup`] |
//! | survive the loss of the machine | the module `archive`, under the feature of that name |
//! | monitor and profile | [`Wal::metrics`], [`set_commit_phase_timing_enabled`] |
//! | run SQLite or redb on it | the modules `vfs`, `sqlite` and `redb`, under the features of those names |
//! | crash-test your engine | `storage::sim`, under the feature `sim` |
//!
//! The manual is in the package's `docs/` folder.
#![warn(missing_docs)]

#[cfg(feature = "archive")]
pub mod archive;
mod batch;
mod commit;
mod engines;
mod error;
mod format;
mod log;
mod lsn;
mod metrics;
mod share;
pub mod storage;
mod sync;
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
#[cfg(feature = "vfs")]
pub use engines::vfs;
pub use error::{Error, Result};
pub use log::{
    FramePosition, FrameState, InspectedFrame, RecoveredFrame, RecoveryMode, RecoveryReport, WalFile,
    WalFileOptions, inspect, inspect_frames, write_consolidated_frames, write_empty_log,
};
pub use lsn::{Lsn, Position};
pub use metrics::{
    ConsolidationMetrics, ConsolidationMetricsSnapshot, GLOBAL_CONSOLIDATION_METRICS, GlobalMetrics, Phase,
    PhaseHistogram, PhasePercentiles, WakeReasonCounters, WakeReasonSnapshot, commit_phase_timing_enabled,
    commit_phase_timing_forced_enabled, detailed_consolidation_metrics_enabled,
    set_commit_phase_timing_enabled, set_detailed_consolidation_metrics_enabled,
};
#[cfg(feature = "vfs")]
use wal::{Buffer, Reader};
pub use wal::{CheckpointMode, CheckpointResult, Options, Snapshot, Tail, Transaction, Wal};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
