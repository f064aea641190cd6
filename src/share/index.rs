//! [`WalIndex`]: SQLite's `-shm`. walfold writes all of it, and takes only the header and the marks on
//! trust, as far as the log bears them out.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::{Locked, poll};
use crate::error::{Error, Result};
use crate::format::{BACKFILL_LEN, IndexHeader};
use crate::storage::{Commons, File, Lock, OpenMode, REGION_BYTES, Region, Storage, sibling};
use crate::sync::plain::Mutex;

/// Bytes to lock.
const WRITE: Range<u64> = 120..121;
const CHECKPOINT: Range<u64> = 121..122;
const FIRST_MARK: u64 = 123;
const OPEN: Range<u64> = 128..129;

/// Words of the first region.
const SALTS: usize = 8;
const HEADER_SUM: usize = 10;
const COPIED: usize = 24;
const MARK_VALUES: usize = 25;
const ATTEMPTED: usize = 32;
const FIRST_PAGES: usize = 34;

/// Whoever holds mark 0 reads only the database, and nothing may be copied into it.
pub(super) const MARKS: usize = 5;
pub(super) const UNUSED: u32 = u32::MAX;

/// A region has the page of each of its frames, and then a hash table of 16-bit slots.
const TABLE: usize = REGION_BYTES / 8;
const SLOTS: usize = 2 * TABLE;

#[derive(Debug)]
pub(crate) struct WalIndex {
    /// For the locks of the writer and the checkpoint.
    file: Commons,
    /// For the read mark, which must conflict with our own checkpoint too.
    reader: Commons,
    first: Region,
    later: Mutex<Vec<Region>>,
}

pub(super) fn mark_bytes(marks: Range<usize>) -> Range<u64> {
    FIRST_MARK + marks.start as u64..FIRST_MARK + marks.end as u64
}

/// The header that SQLite's readers go by, if any process has the `-shm` of `database` open.
pub(crate) fn published_end(storage: &dyn Storage, database: &Path) -> Option<IndexHeader> {
    let (path, mut bytes) = (WalIndex::path_beside(database), [0; BACKFILL_LEN]);
    let file = File::open(storage, &path, OpenMode::ReadOnly).ok()?;
    // One that may not write it cannot ask.
    if Commons::open(storage, &path, None).is_ok_and(|index| !index.is_locked(OPEN).unwrap_or(false)) {
        return None;
    }
    poll(Duration::from_millis(20), || {
        file.read_padded(&mut bytes, 0).map(|()| IndexHeader::from_bytes(&bytes))
    })
    .ok()?
}

impl WalIndex {
    pub(crate) fn path_beside(database: &Path) -> PathBuf {
        sibling(database, "-shm")
    }

    /// Whether any process has it open.
    pub(crate) fn is_in_use(storage: &dyn Storage, database: &Path) -> bool {
        Commons::open(storage, &WalIndex::path_beside(database), None)
            .and_then(|file| file.is_locked(OPEN))
            .unwrap_or(false)
    }

    /// Whoever is first empties it, as SQLite does: it may be from before a power cut.
    pub(crate) fn open(storage: &dyn Storage, database: &Path) -> Result<WalIndex> {
        let path = WalIndex::path_beside(database);
        let file = Commons::open(storage, &path, Some(database))?;
        let join = || {
            let is_first = file.try_lock(OPEN, Lock::Exclusive)?;
            if is_first {
                file.clear()?;
            }
            // Whoever was in the way may have died before emptying it.
            Ok((file.try_lock(OPEN, Lock::Shared)? && (is_first || file.is_locked(OPEN)?)).then_some(()))
        };
        poll(Duration::from_secs(5), join)?.ok_or_else(|| Error::Locked { path: path.clone() })?;
        Ok(WalIndex {
            first: file.map(0)?,
            reader: Commons::open(storage, &path, None)?,
            file,
            later: Mutex::default(),
        })
    }

    pub(crate) fn path(&self) -> &Path {
        self.file.path()
    }

    pub(crate) fn has_its_name(&self) -> bool {
        self.file.has_its_name()
    }

    pub(crate) fn header(&self) -> Option<IndexHeader> {
        IndexHeader::decode(&self.first.read(0))
    }

    /// Changes with the header.
    pub(crate) fn stamp(&self) -> u64 {
        join(self.first.read(HEADER_SUM))
    }

    pub(crate) fn stamp_of(header: &IndexHeader) -> u64 {
        join(std::array::from_fn({
            let words = header.encode();
            move |at| words[HEADER_SUM + at]
        }))
    }

    /// Changes with the header's salts.
    pub(crate) fn generation(&self) -> u64 {
        join(self.first.read(SALTS).map(u32::from_be))
    }

    pub(crate) fn generation_of(header: &IndexHeader) -> u64 {
        join(header.salts)
    }

    /// SQLite mends a torn header under the write lock. Unless the caller has that `alone`, others may
    /// keep it from that, so the header must never stay torn.
    pub(crate) fn publish(&self, header: &IndexHeader, alone: bool) -> Result<()> {
        let words = header.encode();
        if !alone {
            return self.file.write_at_once(&words);
        }
        // Readers take the two copies in the other order.
        self.first.write(IndexHeader::WORDS, &words[IndexHeader::WORDS..]);
        self.first.write(0, &words[..IndexHeader::WORDS]);
        Ok(())
    }

    /// The frames that SQLite takes to be in the database.
    pub(crate) fn copied(&self) -> u32 {
        self.first.word(COPIED)
    }

    pub(crate) fn set_copied(&self, frames: u32) {
        self.first.write(COPIED, &[frames]);
    }

    pub(crate) fn has_mark_within(&self, frames: u32) -> bool {
        (1..MARKS).any(|mark| self.mark(mark) <= frames)
    }

    pub(crate) fn set_attempted(&self, frames: u32) {
        self.first.write(ATTEMPTED, &[frames]);
    }

    pub(crate) fn mark(&self, mark: usize) -> u32 {
        self.first.word(MARK_VALUES + mark)
    }

    pub(super) fn set_mark(&self, mark: usize, frames: u32) {
        self.first.write(MARK_VALUES + mark, &[frames]);
    }

    pub(super) fn reader(&self) -> &Commons {
        &self.reader
    }

    pub(super) fn try_lock_write(&self, lock: Lock) -> Result<bool> {
        self.file.try_lock(WRITE, lock)
    }

    pub(crate) fn try_lock_checkpoint(&self) -> Result<Option<Locked<'_>>> {
        Locked::try_take(&self.file, CHECKPOINT)
    }

    pub(crate) fn is_checkpointing(&self) -> Result<bool> {
        self.reader.is_locked(CHECKPOINT)
    }

    pub(super) fn try_lock_marks(&self, marks: Range<usize>) -> Result<Option<Locked<'_>>> {
        Locked::try_take(&self.file, mark_bytes(marks))
    }

    /// Fails while anybody relies on the database as it is.
    pub(crate) fn try_lock_to_copy(&self) -> Result<Option<Locked<'_>>> {
        self.try_lock_marks(0..1)
    }

    /// Fails while anybody reads the log.
    pub(crate) fn try_lock_to_reset(&self) -> Result<Option<Locked<'_>>> {
        self.try_lock_marks(1..MARKS)
    }

    /// Takes the room on the disk that so many frames need here.
    pub(crate) fn reserve(&self, frames: usize) -> Result<()> {
        self.region(place(frames).0).map(drop)
    }

    fn region(&self, number: usize) -> Result<Region> {
        let mut later = self.later.lock();
        while later.len() < number {
            let next = self.file.map(later.len() + 1)?;
            later.push(next);
        }
        Ok(number.checked_sub(1).map_or(&self.first, |at| &later[at]).clone())
    }

    /// Lists the frames that follow those `before`. `pages` are theirs.
    pub(crate) fn append(&self, before: usize, pages: &[u32]) -> Result<bool> {
        let mut done = 0;
        while done < pages.len() {
            let (number, first) = place(before + done);
            let table = Table::of(self.region(number)?, number);
            let count = (table.capacity() - first).min(pages.len() - done);
            if first == 0 || table.region.word(table.start + first) != 0 {
                table.cut(first);
            }
            if !(first..).zip(&pages[done..done + count]).all(|(entry, page)| table.insert(entry, *page)) {
                return Ok(false);
            }
            done += count;
        }
        Ok(true)
    }

    /// Lists the frames of `pages` afresh. Where that changes nothing, a reader notices nothing.
    pub(crate) fn rewrite(&self, mut pages: &[u32]) -> Result<()> {
        for number in 0..=place(pages.len()).0 {
            let table = Table::of(self.region(number)?, number);
            let (own, rest) = pages.split_at(pages.len().min(table.capacity()));
            let mut slots = vec![0; SLOTS];
            for (entry, page) in (1..).zip(own) {
                probe(*page).find(|slot| slots[*slot] == 0).into_iter().for_each(|slot| slots[slot] = entry);
            }
            let listed = own.iter().copied().chain(std::iter::repeat(0)).take(table.capacity());
            let words = Vec::from_iter(listed.chain(slots.as_chunks().0.iter().map(|pair| pack(*pair))));
            table.region.write(table.start, &words);
            pages = rest;
        }
        Ok(())
    }

    pub(crate) fn close(&self) {
        [&self.reader, &self.file].into_iter().for_each(Commons::unlock_all);
    }
}

fn join([high, low]: [u32; 2]) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}

/// The region that lists `frame`, from 0, and its entry there.
fn place(frame: usize) -> (usize, usize) {
    match frame + FIRST_PAGES {
        ..TABLE => (0, frame),
        shifted => (shifted / TABLE, shifted % TABLE),
    }
}

/// The slots where `page` may be, in order.
fn probe(page: u32) -> impl Iterator<Item = usize> {
    (0..SLOTS).map(move |step| (page.wrapping_mul(383) as usize % SLOTS + step) % SLOTS)
}

fn pack([first, second]: [u16; 2]) -> u32 {
    let ([a, b], [c, d]) = (first.to_ne_bytes(), second.to_ne_bytes());
    u32::from_ne_bytes([a, b, c, d])
}

fn unpack(word: u32) -> [u16; 2] {
    let [a, b, c, d] = word.to_ne_bytes();
    [[a, b], [c, d]].map(u16::from_ne_bytes)
}

/// The frames of one region. A slot holds an entry, from 1, or else 0.
struct Table {
    region: Region,
    start: usize,
}

impl Table {
    fn of(region: Region, number: usize) -> Table {
        Table { region, start: if number == 0 { FIRST_PAGES } else { 0 } }
    }

    fn capacity(&self) -> usize {
        TABLE - self.start
    }

    /// Forgets all but the first `entries`: an older generation's, or what a writer did not publish.
    fn cut(&self, entries: usize) {
        let kept = |slot: u16| if usize::from(slot) > entries { 0 } else { slot };
        let slots = (TABLE..2 * TABLE).map(|at| pack(unpack(self.region.word(at)).map(kept)));
        // The slots first, so that a death in between still shows.
        self.region.write(TABLE, &Vec::from_iter(slots));
        self.region.write(self.start + entries, &vec![0; self.capacity() - entries]);
    }

    /// Returns `false` if the table holds more than it can.
    fn insert(&self, entry: usize, page: u32) -> bool {
        let pair = |slot: usize| unpack(self.region.word(TABLE + slot / 2));
        let Some(slot) = probe(page).take(entry + 1).find(|slot| pair(*slot)[slot % 2] == 0) else {
            return false;
        };
        let mut both = pair(slot);
        both[slot % 2] = entry as u16 + 1;
        self.region.write(self.start + entry, &[page]);
        self.region.write(TABLE + slot / 2, &[pack(both)]);
        true
    }
}
