//! A connection's own wal-index. SQLite takes it for shared memory, and us for another process.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::Lsn;

/// Places in the first region, in words. It starts with two copies of the header.
const HEADER_WORDS: usize = 12;
const CHANGES: usize = 2;
const FRAMES: usize = 4;
const COPIED: usize = 24;
const READ_MARKS: usize = 25;
const ATTEMPTED: usize = 32;

/// The page of each frame, and then a hash table of them with two slots in each word.
const PAGES: usize = 34;
const SLOTS: usize = 4096;
const SLOT_WORDS: usize = 4096;
const HASH_FACTOR: u32 = 383;

const VERSION: u32 = 3_007_000;
const UNUSED_MARK: u32 = u32::MAX;

#[derive(Debug, Default)]
pub(super) struct OwnIndex {
    /// SQLite keeps pointers to them, and writes through those.
    regions: Vec<Box<[AtomicU32]>>,
}

/// What a header says.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Heading {
    pub(super) lsn: Lsn,
    pub(super) page_size: usize,
    pub(super) page_count: u32,
    pub(super) frames: u32,
}

impl OwnIndex {
    pub(super) fn map(&mut self, region: usize, bytes: usize) -> &[AtomicU32] {
        let is_new = self.regions.is_empty();
        while self.regions.len() <= region {
            self.regions.push((0..bytes / 4).map(|_| AtomicU32::new(0)).collect());
        }
        if is_new {
            // Or SQLite would rebuild it.
            self.publish(Heading::default());
        }
        &self.regions[region]
    }

    /// Writes a header that differs from every earlier one, for a log whose frames are all copied.
    pub(super) fn publish(&self, Heading { lsn, page_size, page_count, frames }: Heading) {
        let [size_low, size_high] = ((page_size & 0xff00 | page_size >> 16) as u16).to_ne_bytes();
        let flags = u32::from_ne_bytes([1, cfg!(target_endian = "big").into(), size_low, size_high]);
        // As salts, the LSN lets `sqlite3_snapshot_open` tell states apart.
        let (changes, salts) =
            (self.get(CHANGES).wrapping_add(1), [lsn.get() as u32, (lsn.get() >> 32) as u32]);
        let words = [VERSION, 0, changes, flags, frames, page_count, 0, 0, salts[0], salts[1]];
        let sums = words.as_chunks::<2>().0.iter().fold([0u32; 2], |[a, b], [x, y]| {
            let a = a.wrapping_add(*x).wrapping_add(b);
            [a, b.wrapping_add(*y).wrapping_add(a)]
        });
        for (at, word) in words.into_iter().chain(sums).enumerate() {
            self.set(at, word);
            self.set(HEADER_WORDS + at, word);
        }
        self.set_copied(frames);
    }

    /// As [`publish`](Self::publish), for a log with one frame that holds no page. Before a log's first frame SQLite
    /// would clear 32 KiB and draw random salts, which takes a fifth of a short transaction.
    pub(super) fn publish_begun(&self, heading: Heading) {
        self.clear_frames();
        self.publish(Heading { frames: 1, ..heading });
        self.set(COPIED, 0);
    }

    /// SQLite clears a later region itself, as it enters it.
    fn clear_frames(&self) {
        for at in (PAGES..SLOTS).take_while(|at| *at == PAGES || self.get(*at) != 0) {
            // The page's slot is the first that was free from here on. Each run of words goes as a whole.
            let home = self.get(at).wrapping_mul(HASH_FACTOR) as usize / 2;
            let words = (home..home + SLOT_WORDS).map(|word| SLOTS + word % SLOT_WORDS);
            words.take_while(|word| self.get(*word) != 0).for_each(|word| self.set(word, 0));
            self.set(at, 0);
        }
    }

    /// The frames that SQLite has committed.
    pub(super) fn frames(&self) -> u32 {
        self.get(FRAMES)
    }

    /// Has `sqlite3_snapshot_open` refuse any state before so many frames, whose view is gone.
    pub(super) fn outdate_snapshots(&self, frames: u32) {
        self.set(ATTEMPTED, frames);
    }

    /// If that is not all, the first read mark stands for whoever is in the way.
    pub(super) fn set_copied(&self, frames: u32) {
        for (at, word) in [COPIED, ATTEMPTED, READ_MARKS + 1].map(|at| (at, frames)) {
            self.set(at, word);
        }
        (2..5).for_each(|mark| self.set(READ_MARKS + mark, UNUSED_MARK));
    }

    fn get(&self, at: usize) -> u32 {
        self.word(at).map_or(0, |word| word.load(Relaxed))
    }

    fn set(&self, at: usize, value: u32) {
        self.word(at).inspect(|word| word.store(value, Relaxed));
    }

    fn word(&self, at: usize) -> Option<&AtomicU32> {
        self.regions.first()?.get(at)
    }
}
