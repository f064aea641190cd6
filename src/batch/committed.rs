//! A transaction with its place in history.

use super::{Commit, FrameSubmission};
use crate::lsn::{Lsn, Position};

/// One durable transaction, as a [`Tail`](crate::Tail) yields it and
/// [`Wal::apply`](crate::Wal::apply) takes it. Clones share the pages.
#[derive(Clone, Debug)]
pub struct CommittedBatch {
    pub(crate) database_id: u32,
    pub(crate) lsn: Lsn,
    pub(crate) commit: Commit,
}

impl CommittedBatch {
    /// The transaction's LSN.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// Where a tail resumes after this transaction.
    pub fn position(&self) -> Position {
        Position::new(self.database_id, self.lsn)
    }

    /// The database's size in pages after the transaction.
    pub fn page_count(&self) -> u32 {
        self.commit.page_count
    }

    /// The pages that it wrote.
    pub fn frames(&self) -> impl ExactSizeIterator<Item = FrameSubmission<'_>> {
        FrameSubmission::all(&self.commit.frames)
    }
}
