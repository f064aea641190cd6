//! A transaction's frames: staged in a lane, sealed into a batch, and encoded for replication.

mod committed;
mod encoding;
mod frames;
mod lane;
mod sealed;
mod spill;
mod staging;

pub use committed::CommittedBatch;
pub(crate) use frames::{Commit, Frames};
pub use sealed::{
    FrameSubmission, TransactionConflictSnapshot, TransactionFrameBatch, TransactionFrameBatchContext,
};
pub(crate) use sealed::{Permit, SizeAfter};
pub(crate) use staging::Staging;

use crate::error::{Error, Result};

pub(crate) fn check_transaction_size(bytes: u64, limit: u64) -> Result<()> {
    if bytes > limit {
        return Err(Error::TransactionTooLarge { bytes, limit });
    }
    Ok(())
}
