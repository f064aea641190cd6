//! First committer wins: checking a transaction against what was submitted since it began.
//!
//! The page index already knows every write of this generation, whether durable, flushing or
//! queued. Earlier generations' indexes are kept for a while as the history.

use crate::batch::{SizeAfter, TransactionConflictSnapshot, TransactionFrameBatch};
use crate::error::{Error, Result};
use crate::wal::read::Versions;

pub(super) fn check(
    versions: &Versions,
    batch: &TransactionFrameBatch,
    read: &TransactionConflictSnapshot,
) -> Result<()> {
    if versions.generations().next_back().is_some_and(|oldest| read.lsn < oldest.base()) {
        return Err(Error::SnapshotTooOld { lsn: read.lsn });
    }
    let used = || read.pages_read.iter().chain(batch.frames.numbers()).copied();
    let mut pages = Vec::new();
    let mut size_changed = read.depends_on_size && versions.last_resize > read.lsn;
    for index in versions.generations().take_while(|index| index.last() > read.lsn) {
        let seen = index.at(read.lsn).end;
        pages.extend(used().filter(|page| index.frames(*page).last().is_some_and(|frame| *frame >= seen)));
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
