//! The sealed batch, and what travels with it.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Commit, Frames, Staging};
use crate::error::Result;
use crate::format::PageSize;
use crate::lsn::Lsn;
use crate::metrics::Stopwatch;
use crate::storage::Overflow;

/// One page image with its page number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FrameSubmission<'a> {
    page_number: u32,
    image: &'a [u8],
}

impl<'a> FrameSubmission<'a> {
    /// Pairs a page number, from 1, with its image. Sealing validates both.
    pub fn new(page_number: u32, image: &'a [u8]) -> FrameSubmission<'a> {
        FrameSubmission { page_number, image }
    }

    /// The page number.
    pub fn page_number(&self) -> u32 {
        self.page_number
    }

    /// The page's bytes.
    pub fn image(&self) -> &'a [u8] {
        self.image
    }

    pub(super) fn all(frames: &'a Frames) -> impl ExactSizeIterator<Item = FrameSubmission<'a>> {
        frames.numbers().iter().enumerate().map(|(slot, page)| FrameSubmission::new(*page, frames.lend(slot)))
    }
}

impl fmt::Debug for FrameSubmission<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "page {} ({} bytes)", self.page_number, self.image.len())
    }
}

/// The LSN that a transaction read from, with the pages that it read.
#[derive(Clone, Debug)]
pub struct TransactionConflictSnapshot {
    /// Tells one opening of one log from all others.
    pub(crate) origin: u64,
    pub(crate) lsn: Lsn,
    pub(crate) pages_read: Vec<u32>,
    pub(crate) depends_on_size: bool,
}

impl TransactionConflictSnapshot {
    /// The last commit that the transaction saw.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// The pages that it read, ascending. An exclusive transaction records none.
    pub fn pages_read(&self) -> &[u32] {
        &self.pages_read
    }
}

/// The staging lane that built a batch, and how long that took.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransactionFrameBatchContext {
    lane: u64,
    staging_time: Option<Duration>,
}

impl TransactionFrameBatchContext {
    /// The lane's number. Each thread has one lane: a pool of buffers that it reuses.
    pub fn lane(&self) -> u64 {
        self.lane
    }

    /// The time from the start of staging to the seal; `None` while timing is off.
    pub fn staging_time(&self) -> Option<Duration> {
        self.staging_time
    }
}

/// The database's size once a batch has committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SizeAfter {
    Exactly(u32),
    /// Whatever it is by then, or this if that is more.
    AtLeast(u32),
}

impl SizeAfter {
    pub(crate) fn resolve(self, current: u32) -> u32 {
        match self {
            SizeAfter::Exactly(pages) => pages,
            SizeAfter::AtLeast(pages) => pages.max(current),
        }
    }
}

/// Something that the submitter holds until the batch is submitted or dropped: the writer's turn.
pub(crate) type Permit = Arc<dyn Any + Send + Sync>;

/// One transaction's frames, sealed: validated, summed and immutable. Clones share the pages.
///
/// [`Transaction::seal`](crate::Transaction::seal) makes one that is checked for conflicts, and
/// [`TransactionFrameBatch::seal`] one that is not.
#[derive(Clone, Debug)]
#[must_use = "nothing is committed until the batch is submitted"]
pub struct TransactionFrameBatch {
    pub(crate) frames: Arc<Frames>,
    pub(crate) size: SizeAfter,
    pub(crate) snapshot: Option<TransactionConflictSnapshot>,
    pub(crate) permit: Option<Permit>,
    staging_time: Option<Duration>,
}

impl TransactionFrameBatch {
    /// Seals `frames` as a transaction that leaves the database at least `page_count` pages long, so
    /// that threads need not know their order. It never conflicts: the last writer wins. Of two
    /// images of one page, the later counts, in the place of the earlier.
    ///
    /// A bare [`WalFile`](crate::WalFile) that is opened with no commits does not know the database's
    /// size. Give the true size then, not just the highest page written: the commit records it.
    ///
    /// # Errors
    /// [`InvalidOption`](crate::Error::InvalidOption) for an impossible page size,
    /// [`WrongPageLength`](crate::Error::WrongPageLength), [`PageZero`](crate::Error::PageZero),
    /// [`PageBeyondSize`](crate::Error::PageBeyondSize) and [`EmptyBatch`](crate::Error::EmptyBatch).
    pub fn seal<'a>(
        page_size: usize,
        page_count: u32,
        frames: impl IntoIterator<Item = FrameSubmission<'a>>,
    ) -> Result<TransactionFrameBatch> {
        let watch = Stopwatch::start();
        let mut staging = Staging::new(PageSize::new(page_size)?);
        for frame in frames {
            staging.put(frame.page_number, frame.image, u64::MAX, &Overflow::Nowhere)?;
        }
        Ok(TransactionFrameBatch::new(
            staging.seal_at(page_count)?.frames,
            SizeAfter::AtLeast(page_count),
            watch,
        ))
    }

    /// Makes the `page_count` given to [`seal`](Self::seal) exact: the commit cuts off every page
    /// above it, whoever wrote that. A transaction's batch is left as it is.
    pub fn truncating(mut self) -> TransactionFrameBatch {
        if self.snapshot.is_none() {
            self.size = SizeAfter::Exactly(self.size.resolve(0));
        }
        self
    }

    pub(crate) fn new(frames: Arc<Frames>, size: SizeAfter, staged: Stopwatch) -> TransactionFrameBatch {
        TransactionFrameBatch { frames, size, snapshot: None, permit: None, staging_time: staged.elapsed() }
    }

    /// The pages, in the order in which they enter the log.
    pub fn frames(&self) -> impl ExactSizeIterator<Item = FrameSubmission<'_>> {
        FrameSubmission::all(&self.frames)
    }

    /// What the transaction read, if the batch came from one.
    pub fn conflict_snapshot(&self) -> Option<&TransactionConflictSnapshot> {
        self.snapshot.as_ref()
    }

    /// Where and how fast the batch was staged.
    pub fn context(&self) -> TransactionFrameBatchContext {
        TransactionFrameBatchContext { lane: self.frames.lane_id(), staging_time: self.staging_time }
    }

    /// This batch as the commit after one that left `page_count` pages.
    pub(crate) fn after(&self, page_count: u32) -> Commit {
        Commit { frames: Arc::clone(&self.frames), page_count: self.size.resolve(page_count) }
    }
}
