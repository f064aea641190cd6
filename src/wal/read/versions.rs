//! What has been submitted, and how far it has come. No I/O and no lock.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Index;
use crate::batch::{Commit, Frames};
use crate::format::{CommitMark, Header, Lineage};
use crate::lsn::Lsn;

/// Conflicts are checked against the last generation, and older ones up to these totals.
const PAST_FRAMES: usize = 1 << 16;
const PAST_GENERATIONS: usize = 256;

/// Where a new generation of the index starts.
#[derive(Clone, Copy, Debug)]
pub(in crate::wal) enum Start {
    /// At the start of the file.
    Afresh,
    /// After the last frame: the database has all before, and another process may reset the log.
    InPlace,
    /// At the start of the file, after commits that this process never saw.
    Beyond { page_count: u32 },
}

/// Others may look at it, under the lock of [`Pages`](super::Pages), which alone changes it.
#[derive(Debug)]
pub(in crate::wal) struct Versions {
    /// Covers every submitted commit of this generation.
    pub(in crate::wal) index: Index,
    pub(in crate::wal) durable: Lsn,
    /// What SQL readers see: beyond `durable` only by commits that were written and chose to be deferred.
    pub(in crate::wal) visible: Lsn,
    /// The database file holds, synced, everything up to here.
    pub(in crate::wal) copied: Lsn,
    /// The last commit that changed the database's size.
    pub(in crate::wal) last_resize: Lsn,
    pub(in crate::wal) lineage: Lineage,
    /// The commits after `durable`; `None` for another process's, which are written.
    pending: VecDeque<Option<Commit>>,
    /// Oldest first.
    past: VecDeque<Index>,
    past_frames: usize,
}

impl Versions {
    pub(super) fn new(index: Index, lineage: Lineage) -> Versions {
        let (durable, copied, pending, past) = (index.last(), index.base(), VecDeque::new(), VecDeque::new());
        let (visible, last_resize) = (durable, Lsn::ZERO);
        Versions { index, durable, visible, copied, last_resize, lineage, pending, past, past_frames: 0 }
    }

    /// This generation and those that are remembered, newest first.
    pub(in crate::wal) fn generations(&self) -> impl DoubleEndedIterator<Item = &Index> {
        std::iter::once(&self.index).chain(self.past.iter().rev())
    }

    /// Whether the database has no pages and no history.
    pub(in crate::wal) fn is_unborn(&self) -> bool {
        self.index.last() == Lsn::ZERO && self.index.at(Lsn::ZERO).page_count == 0
    }

    pub(super) fn push(&mut self, commit: &Commit) {
        let last = self.index.last();
        if commit.page_count != self.index.at(last).page_count {
            self.last_resize = last.plus(1);
        }
        self.index.push(commit);
        self.pending.push_back(Some(commit.clone()));
    }

    pub(super) fn adopt(&mut self, pages: &[u32], commits: &[CommitMark]) {
        let last = self.index.last();
        self.index.extend(pages, commits);
        let resizes =
            |lsn: &Lsn| self.index.at(*lsn).page_count != self.index.at(Lsn::new(lsn.get() - 1)).page_count;
        self.last_resize = (1..=commits.len() as u64)
            .rev()
            .map(|count| last.plus(count))
            .find(resizes)
            .unwrap_or(self.last_resize);
        self.pending.extend(commits.iter().map(|_| None));
    }

    /// This process's commits after `lsn`, which are not durable.
    pub(in crate::wal) fn own_after(&self, lsn: Lsn) -> impl Iterator<Item = &Commit> {
        self.pending.iter().skip(lsn.since(self.durable) as usize).flatten()
    }

    /// Returns whether that was all.
    pub(super) fn make_durable(&mut self, last: Lsn) -> bool {
        self.pending.drain(..last.since(self.durable) as usize);
        (self.durable, self.visible) = (self.durable.max(last), self.visible.max(last));
        self.pending.is_empty()
    }

    /// The commit of `frame` and its slot there, if it is ours and not durable yet.
    pub(super) fn pending_slot(&self, frame: u32) -> Option<(&Arc<Frames>, usize)> {
        let (owner, slot) = (frame >= self.index.at(self.durable).end).then(|| self.index.owner(frame))?;
        Some((&self.pending[owner.since(self.durable) as usize - 1].as_ref()?.frames, slot))
    }

    /// Starts the generation `header`, whose base is the durable LSN, with the pending commits in it.
    /// Returns what is no longer needed, to be freed outside the lock.
    pub(super) fn begin_generation(&mut self, header: Header, start: Start) -> Vec<Index> {
        let empty = |page_count| Index::new(header, page_count, Vec::new(), Vec::new());
        let mut index = match start {
            Start::Afresh => empty(self.index.at(self.durable).page_count),
            Start::InPlace => self.index.after(header),
            Start::Beyond { page_count } => {
                let next = Versions {
                    last_resize: header.base(),
                    ..Versions::new(empty(page_count), self.lineage.clone())
                };
                let old = std::mem::replace(self, next);
                return old.past.into_iter().chain([old.index]).collect();
            }
        };
        self.pending.iter().flatten().for_each(|commit| index.push(commit));
        self.copied = self.durable;
        let old = std::mem::replace(&mut self.index, index);
        if old.base() < header.base() {
            self.past_frames += old.pages().len();
            self.past.push_back(old);
        }

        let mut forgotten = Vec::new();
        while self.past.len() > 1
            && (self.past_frames > PAST_FRAMES || self.past.len() > PAST_GENERATIONS)
            && let Some(oldest) = self.past.pop_front()
        {
            self.past_frames -= oldest.pages().len();
            forgotten.push(oldest);
        }
        forgotten
    }
}
