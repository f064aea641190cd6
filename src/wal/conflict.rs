//! First committer wins: checking a transaction against what was submitted since it began.
//!
//! The page index already knows every write of this generation, whether durable, flushing or
//! queued. Earlier generations' indexes are kept for a while as the history.

use std::collections::VecDeque;

use super::index::Index;
use crate::batch::{SizeAfter, TransactionConflictSnapshot, TransactionFrameBatch};
use crate::error::{Error, Result};
use crate::lsn::Lsn;

/// The history holds the last generation, and older ones up to these totals.
const HISTORY_FRAMES: usize = 1 << 16;
const HISTORY_GENERATIONS: usize = 256;

#[derive(Debug, Default)]
pub(super) struct History {
    /// Oldest first.
    generations: VecDeque<Index>,
    frames: usize,
    /// The last commit that changed the database's size.
    pub(super) last_resize: Lsn,
}

impl History {
    /// Returns the generations that this one pushes out.
    pub(super) fn remember(&mut self, index: Index) -> Vec<Index> {
        self.frames += index.pages().len();
        self.generations.push_back(index);
        let mut forgotten = Vec::new();
        while self.generations.len() > 1
            && (self.frames > HISTORY_FRAMES || self.generations.len() > HISTORY_GENERATIONS)
            && let Some(oldest) = self.generations.pop_front()
        {
            self.frames -= oldest.pages().len();
            forgotten.push(oldest);
        }
        forgotten
    }

    pub(super) fn check(
        &self,
        current: &Index,
        batch: &TransactionFrameBatch,
        read: &TransactionConflictSnapshot,
    ) -> Result<()> {
        if read.lsn < self.generations.front().unwrap_or(current).base() {
            return Err(Error::SnapshotTooOld { lsn: read.lsn });
        }
        let used = || read.pages_read.iter().chain(batch.frames.numbers()).copied();
        let mut pages = Vec::new();
        let mut size_changed = read.depends_on_size && self.last_resize > read.lsn;
        let generations = std::iter::once(current).chain(self.generations.iter().rev());
        for index in generations.take_while(|index| index.last() > read.lsn) {
            let seen = index.at(read.lsn).end;
            pages
                .extend(used().filter(|page| index.frames(*page).last().is_some_and(|frame| *frame >= seen)));
            // They cut off what we use.
            if let Some(low) = index.shrinks(seen, u32::MAX).iter().map(|shrink| shrink.page_count).min() {
                let before = pages.len();
                pages.extend(used().filter(|page| *page > low));
                size_changed |= pages.len() > before;
            }
            // We cut off what they wrote.
            if let SizeAfter::Exactly(page_count) = batch.size {
                pages.extend(index.pages()[seen as usize..].iter().filter(|page| **page > page_count));
            }
        }
        if pages.is_empty() && !size_changed {
            return Ok(());
        }
        pages.sort_unstable();
        pages.dedup();
        Err(Error::Conflict { pages, size_changed })
    }
}
