//! Page 1, whose header SQLite sees differently from how it is stored.
//!
//! - The format bytes say "WAL mode" in most files, which would send SQLite looking for a log of
//!   its own. It sees "rollback mode", and the file keeps what it had.
//! - SQLite keeps its page cache for as long as the change counter stays the same, and bumps the
//!   counter in every commit. Each connection sees a private counter that moves whenever its view
//!   does. So no stale page survives in the cache, and most commits need not log page 1 at all.

use std::ops::Range;

use crate::Lsn;

const HEADER_LEN: usize = 100;
const PAGE_SIZE: usize = 16;
const FORMAT: Range<usize> = 18..20;
const COUNTER: usize = 24;
/// The header's page count is trusted if this equals the counter.
const VALID_FOR: usize = 92;
const ROLLBACK_MODE: u8 = 1;
const WAL_MODE: u8 = 2;

#[derive(Debug, Default)]
pub(super) struct FirstPage {
    /// As stored or staged. Empty until it has been read.
    image: Vec<u8>,
    /// The state that `image` and SQLite's cache belong to, if that is known.
    lsn: Option<Lsn>,
    counter: u32,
    /// SQLite's cached copy has format bytes that it must not act on.
    cached_in_wal_mode: bool,
    /// The stored counter has moved. Once is enough for a stock connection that sat idle meanwhile.
    counter_stored: bool,
}

impl FirstPage {
    /// Call when the connection begins to read the state at `lsn`.
    pub(super) fn move_to(&mut self, lsn: Lsn) {
        if self.lsn.replace(lsn) != Some(lsn) || self.cached_in_wal_mode {
            self.counter = self.counter.wrapping_add(1);
            self.cached_in_wal_mode = false;
            self.image.clear();
        }
    }

    /// Call when the connection's own writes have become the state at `lsn`.
    pub(super) fn committed(&mut self, lsn: Lsn) {
        self.lsn = Some(lsn);
    }

    /// Makes SQLite drop its cache when it next begins to read.
    pub(super) fn drop_cache(&mut self) {
        self.lsn = None;
    }

    /// Call when staged writes are thrown away.
    pub(super) fn abandoned(&mut self) {
        (self.lsn, self.counter_stored) = (None, false);
        self.image.clear();
    }

    /// Has `read` fetch the stored page, unless it is at hand.
    pub(super) fn load<E>(
        &mut self,
        page_size: usize,
        read: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.image.is_empty() {
            self.image.resize(page_size, 0);
            read(&mut self.image).inspect_err(|_| self.image.clear())?;
        }
        Ok(())
    }

    /// Copies out a part of the loaded page, as SQLite is to see it.
    pub(super) fn show(&self, offset: usize, buf: &mut [u8]) {
        buf.copy_from_slice(&self.image[offset..][..buf.len()]);
        let mut header = header_of(&self.image);
        header[FORMAT].iter_mut().filter(|byte| **byte == WAL_MODE).for_each(|byte| *byte = ROLLBACK_MODE);
        set_counter(&mut header, self.counter);
        buf.iter_mut().zip(header.iter().skip(offset)).for_each(|(byte, shown)| *byte = *shown);
    }

    /// Takes the page that SQLite wrote over the loaded one, or as a database's first. Returns
    /// the image to stage, unless nothing but the counter has changed.
    pub(super) fn store(&mut self, page: &[u8]) -> Option<&[u8]> {
        let mut header = header_of(page);
        self.counter = word(&header, COUNTER);
        // The backup API copies the source's bytes.
        self.cached_in_wal_mode = header[FORMAT].contains(&WAL_MODE);

        let stored = self.image.first_chunk::<HEADER_LEN>();
        for at in FORMAT {
            if [ROLLBACK_MODE, WAL_MODE].contains(&header[at]) {
                let was_rollback = stored.is_some_and(|stored| stored[at] == ROLLBACK_MODE);
                header[at] = if was_rollback { ROLLBACK_MODE } else { WAL_MODE };
            }
        }
        let counter = stored.map_or(0, |stored| word(stored, COUNTER));
        set_counter(&mut header, counter);
        if self.counter_stored && stored == Some(&header) && self.image[HEADER_LEN..] == page[HEADER_LEN..] {
            return None;
        }
        set_counter(&mut header, counter.wrapping_add(1));
        self.counter_stored = true;
        self.image.clear();
        self.image.extend_from_slice(&header);
        self.image.extend_from_slice(&page[HEADER_LEN..]);
        Some(&self.image)
    }

    /// The database's size in pages, if the loaded header knows it.
    pub(super) fn stated_page_count(&self) -> Option<u32> {
        let header = self.image.first_chunk::<HEADER_LEN>()?;
        Some(word(header, COUNTER + 4)).filter(|pages| *pages > 0 && is_current(header))
    }
}

/// The page size that a page 1 states.
pub(super) fn stated_page_size(page: &[u8]) -> usize {
    // 65536 is written as 1.
    usize::from(page[PAGE_SIZE]) << 8 | usize::from(page[PAGE_SIZE + 1]) << 16
}

fn header_of(page: &[u8]) -> [u8; HEADER_LEN] {
    page.first_chunk().copied().unwrap_or([0; HEADER_LEN])
}

fn word(header: &[u8; HEADER_LEN], at: usize) -> u32 {
    u32::from_be_bytes([header[at], header[at + 1], header[at + 2], header[at + 3]])
}

fn is_current(header: &[u8; HEADER_LEN]) -> bool {
    word(header, COUNTER) == word(header, VALID_FOR)
}

/// Leaves the page count as trusted, or not, as it was.
fn set_counter(header: &mut [u8; HEADER_LEN], counter: u32) {
    let valid_for = if is_current(header) { counter } else { !counter };
    header[COUNTER..][..4].copy_from_slice(&counter.to_be_bytes());
    header[VALID_FOR..][..4].copy_from_slice(&valid_for.to_be_bytes());
}
