//! What has been submitted, and how far it has come. No I/O and no lock.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Index;
use crate::batch::{Commit, Frames};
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
    /// What SQL readers see: beyond `durable` only by commits that were written and chose to be deferred.
    pub(in crate::wal) visible: Lsn,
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
        self.pending.push_back(commit.clone());
    }

    /// Returns whether that was all.
    pub(super) fn make_durable(&mut self, last: Lsn) -> bool {
        self.pending.drain(..last.since(self.durable) as usize);
        (self.durable, self.visible) = (self.durable.max(last), self.visible.max(last));
        self.pending.is_empty()
    }

    /// The commit of `frame` and its slot there, if it is not durable yet.
    pub(super) fn pending_slot(&self, frame: u32) -> Option<(&Arc<Frames>, usize)> {
        (frame >= self.index.at(self.durable).end).then(|| {
            let (owner, slot) = self.index.owner(frame);
            (&self.pending[owner.since(self.durable) as usize - 1].frames, slot)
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
