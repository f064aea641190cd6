//! The pages that readers keep coming back to.
//!
//! Each exclusive transaction of a B-tree walks the same path from the root, and SQLite drops its own cache
//! after any other connection's commit. A page found here costs no system call, and no lock but its slot's.
//!
//! An image is kept with the LSN as of which it was read. It holds for a reader at any LSN as long as the page's
//! last change is no later than both, so nothing that a checkpoint does concerns it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceBox;

use super::Index;
use crate::lsn::Lsn;
use crate::sync::plain::Mutex;

/// Slots are made so many at a time, as pages come for them.
const CHUNK: usize = 32;
const SMALLEST_PAGE: u64 = 512;

/// A page as of an LSN.
type Version = (u32, Lsn);

#[derive(Debug, Default)]
struct Entry {
    kept: Version,
    image: Vec<u8>,
    /// An image is kept only when it is missed twice running, so a scan displaces nothing.
    missed: Version,
}

#[derive(Debug)]
struct Slot {
    /// No page of this slot has changed since. Whoever pins an LSN has seen all stores up to it.
    changed: AtomicU64,
    entry: Mutex<Entry>,
}

#[derive(Debug)]
pub(super) struct Cache {
    bytes: u64,
    chunks: Box<[OnceBox<[Slot; CHUNK]>]>,
    /// The last change of pages that are not known one by one.
    all_changed: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lookup {
    Found,
    Missed,
    /// It is worth [keeping](Cache::keep).
    MissedAgain,
    /// It has no slot before [`Cache::make_slot`].
    NoSlot,
}

/// Where a page goes. Memory that is not initialized need not be, for a page that is in the cache.
pub(crate) trait Buffer {
    fn size(&self) -> usize;

    /// `image` has that size.
    fn copy(&mut self, image: &[u8]);

    fn bytes(&mut self) -> &mut [u8];
}

impl Buffer for [u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn copy(&mut self, image: &[u8]) {
        self.copy_from_slice(image);
    }

    fn bytes(&mut self) -> &mut [u8] {
        self
    }
}

impl Cache {
    pub(super) fn new(bytes: u64) -> Cache {
        let chunks = (0..(bytes / SMALLEST_PAGE).div_ceil(CHUNK as u64)).map(|_| OnceBox::new()).collect();
        Cache { bytes, chunks, all_changed: AtomicU64::new(0) }
    }

    /// The page size is fixed before there is a page.
    fn place(&self, page: u32, page_size: usize) -> Option<(&OnceBox<[Slot; CHUNK]>, usize)> {
        let slot = page.checked_rem((self.bytes >> page_size.ilog2()) as u32)? as usize;
        Some((&self.chunks[slot / CHUNK], slot % CHUNK))
    }

    fn slot(&self, page: u32, page_size: usize) -> Option<&Slot> {
        self.place(page, page_size).and_then(|(chunk, at)| Some(&chunk.get()?[at]))
    }

    /// Call under the lock of `index`.
    pub(super) fn make_slot(&self, page: u32, index: &Index) {
        let slot = |_| Slot { changed: index.last().get().into(), entry: Mutex::default() };
        if let Some((chunk, _)) = self.place(page, index.header.page_size.bytes()) {
            chunk.get_or_init(|| Box::new(std::array::from_fn(slot)));
        }
    }

    /// Call under the lock of `index`, which has new commits from the frame `start` on.
    pub(super) fn note_commits(&self, index: &Index, start: u32) {
        let (last, page_size) = (index.last().get(), index.header.page_size.bytes());
        let slots = index.pages()[start as usize..].iter().filter_map(|page| self.slot(*page, page_size));
        slots.for_each(|slot| slot.changed.store(last, Relaxed));
        if !index.shrinks(start, u32::MAX).is_empty() {
            self.note_unknown_change(index.last());
        }
    }

    pub(super) fn note_unknown_change(&self, lsn: Lsn) {
        self.all_changed.fetch_max(lsn.get(), Relaxed);
    }

    /// Shows the image to `visit`, if it has it. `lsn` is pinned.
    pub(super) fn look(&self, (page, lsn): Version, page_size: usize, visit: impl FnOnce(&[u8])) -> Lookup {
        let Some((chunk, at)) = self.place(page, page_size) else { return Lookup::Missed };
        let Some(slot) = chunk.get().map(|slots| &slots[at]) else { return Lookup::NoSlot };
        let mut entry = slot.entry.lock();
        // After the lock, by which we have also seen what the entry's reader had.
        let changed = slot.changed.load(Relaxed).max(self.all_changed.load(Relaxed));
        let is_same = |(known, as_of): Version| known == page && changed <= as_of.min(lsn).get();
        if is_same(entry.kept) {
            visit(&entry.image);
            return Lookup::Found;
        }
        let before = std::mem::replace(&mut entry.missed, (page, lsn));
        if is_same(before) { Lookup::MissedAgain } else { Lookup::Missed }
    }

    pub(super) fn keep(&self, version: Version, image: &[u8]) {
        if let Some(mut entry) = self.slot(version.0, image.len()).map(|slot| slot.entry.lock()) {
            entry.kept = version;
            image.clone_into(&mut entry.image);
        }
    }
}
