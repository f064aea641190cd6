//! A transaction's frames: staged in a lane, sealed into a batch, and encoded for replication.

mod committed;
mod encoding;
mod frames;
mod lane;
mod sealed;

pub use committed::CommittedBatch;
pub(crate) use frames::{Commit, Frames, Staging};
pub use sealed::{
    FrameSubmission, TransactionConflictSnapshot, TransactionFrameBatch, TransactionFrameBatchContext,
};
pub(crate) use sealed::{Permit, SizeAfter};

use crate::error::{Error, Result};

/// The default limit on the page bytes of one transaction.
pub(crate) const DEFAULT_MAX_TRANSACTION_BYTES: u64 = 2 << 30;

pub(crate) fn check_transaction_size(bytes: u64, limit: u64) -> Result<()> {
    if bytes > limit {
        return Err(Error::TransactionTooLarge { bytes, limit });
    }
    Ok(())
}
