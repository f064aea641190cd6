//! What has been submitted, and how far it has come. No I/O and no lock.

use std::collections::VecDeque;

use super::Index;
use crate::batch::Commit;
use crate::format::{Header, Lineage};
use crate::lsn::Lsn;

/// Conflicts are checked against the last generation, and older ones up to these totals.
const PAST_FRAMES: usize = 1 << 16;
const PAST_GENERATIONS: usize = 256;

/// Others may look at it, under the lock of [`Pages`](super::Pages), which alone changes it.
#[derive(Debug)]
pub(in crate::wal) struct Versions {
    /// Covers every submitted commit of this generation.
    pub(in crate::wal) index: Index,
    pub(in crate::wal) durable: Lsn,
    /// The database file holds, synced, everything up to here.
    pub(in crate::wal) copied: Lsn,
    /// The last commit that changed the database's size.
    pub(in crate::wal) last_resize: Lsn,
    pub(in crate::wal) lineage: Lineage,
    /// The commits after `durable`.
    pending: VecDeque<Commit>,
    /// Oldest first.
    past: VecDeque<Index>,
    past_frames: usize,
}

impl Versions {
    pub(super) fn new(index: Index, lineage: Lineage) -> Versions {
        let (durable, copied, pending, past) = (index.last(), index.base(), VecDeque::new(), VecDeque::new());
        Versions { index, durable, copied, last_resize: Lsn::ZERO, lineage, pending, past, past_frames: 0 }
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
        self.pending.push_back(commit.clone());
    }

    /// Returns whether that was all.
    pub(super) fn make_durable(&mut self, commits: usize) -> bool {
        self.pending.drain(..commits);
        self.durable = self.durable.plus(commits as u64);
        self.pending.is_empty()
    }

    /// The page in `frame`, if that is not in the log yet.
    pub(super) fn pending_image(&self, frame: u32) -> Option<&[u8]> {
        (frame >= self.index.at(self.durable).end).then(|| {
            let (owner, slot) = self.index.owner(frame);
            self.pending[owner.since(self.durable) as usize - 1].frames.image(slot)
        })
    }

    /// Starts the generation `header`, whose base is the durable LSN, with the pending commits in it.
    /// Returns what is no longer needed, to be freed outside the lock.
    pub(super) fn begin_generation(&mut self, header: Header) -> Vec<Index> {
        let mut index = Index::new(header, self.index.at(self.durable).page_count, Vec::new(), Vec::new());
        self.pending.iter().for_each(|commit| index.push(commit));
        self.copied = self.durable;
        self.past_frames += self.index.pages().len();
        self.past.push_back(std::mem::replace(&mut self.index, index));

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
