//! The page images of one transaction, while they are staged and once they are fixed.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use super::lane::{Buffers, Lane};
use crate::error::{Error, Result};
use crate::format::{ByteOrder, Checksum, PageSize, PageSums, sqlite_page_size};

/// Images sit in chunks, so that a huge transaction is never copied or doubled as it grows.
const CHUNK_BYTES: usize = 1 << 20;

/// Up to this many pages, searching the list beats hashing.
const SEARCHED: usize = 16;

/// Distinct pages in the order of their first write.
pub(crate) struct Frames {
    page_size: PageSize,
    buffers: Buffers,
    lane: Arc<Lane>,
}

impl Frames {
    pub(crate) fn page_size(&self) -> PageSize {
        self.page_size
    }

    pub(crate) fn numbers(&self) -> &[u32] {
        &self.buffers.numbers
    }

    pub(crate) fn len(&self) -> usize {
        self.numbers().len()
    }

    pub(crate) fn highest_page(&self) -> u32 {
        self.numbers().iter().copied().max().unwrap_or(0)
    }

    pub(crate) fn image(&self, slot: usize) -> &[u8] {
        let (chunk, range) = self.place(slot);
        &self.buffers.chunks[chunk][range]
    }

    /// The image's sum from a zero seed. Only a big-endian log, which SQLite wrote on such a
    /// machine, pays for it here, and only until its first reset.
    pub(crate) fn sum(&self, slot: usize, order: ByteOrder) -> Checksum {
        match order {
            ByteOrder::Little => self.buffers.sums[slot].linear,
            ByteOrder::Big => Checksum::of_page(order, self.image(slot)),
        }
    }

    /// What sealing has found of each image.
    pub(crate) fn sums(&self) -> &[PageSums] {
        &self.buffers.sums
    }

    pub(crate) fn page_bytes(&self) -> u64 {
        self.len() as u64 * self.page_size.bytes() as u64
    }

    pub(crate) fn log_bytes(&self) -> u64 {
        self.len() as u64 * self.page_size.frame_len() as u64
    }

    pub(crate) fn check_page_size(&self, log: PageSize) -> Result<()> {
        log.check(self.numbers().first().copied().unwrap_or(0), self.page_size.bytes())?;
        // Opening believes that header, and would take the log for another database's.
        let first = self.numbers().iter().position(|page| *page == 1);
        let stated = first.and_then(|slot| sqlite_page_size(self.image(slot).first_chunk()?));
        if stated.is_some_and(|stated| stated != log) {
            return Err(Error::NotAllowed {
                reason: "page 1 is a SQLite header for another page size than the log's",
            });
        }
        Ok(())
    }

    pub(super) fn lane_id(&self) -> u64 {
        self.lane.id
    }

    fn place(&self, slot: usize) -> (usize, std::ops::Range<usize>) {
        let at = slot * self.page_size.bytes();
        (at / CHUNK_BYTES, at % CHUNK_BYTES..at % CHUNK_BYTES + self.page_size.bytes())
    }
}

impl Drop for Frames {
    fn drop(&mut self) {
        self.lane.give_back(std::mem::take(&mut self.buffers));
    }
}

impl fmt::Debug for Frames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} page(s) of {} bytes", self.len(), self.page_size.bytes())
    }
}

/// Sealed frames with the database size that their commit frame will state.
#[derive(Clone, Debug)]
pub(crate) struct Commit {
    pub(crate) frames: Arc<Frames>,
    pub(crate) page_count: u32,
}

/// Frames that can still change.
#[derive(Debug)]
pub(crate) struct Staging {
    frames: Frames,
    /// The slots of the pages after the first [`SEARCHED`].
    slots: HashMap<u32, usize>,
}

impl Staging {
    pub(crate) fn new(page_size: PageSize) -> Staging {
        let lane = Lane::current();
        Staging { frames: Frames { page_size, buffers: lane.take(), lane }, slots: HashMap::new() }
    }

    pub(crate) fn frames(&self) -> &Frames {
        &self.frames
    }

    pub(crate) fn get(&self, page: u32) -> Option<&[u8]> {
        self.slot(page).map(|slot| self.frames.image(slot))
    }

    /// Stages a page, replacing an earlier image of it. An error changes nothing.
    pub(crate) fn put(&mut self, page: u32, image: &[u8], limit: u64) -> Result<()> {
        self.frames.page_size.check(page, image.len())?;
        if let Some(slot) = self.slot(page) {
            let (chunk, range) = self.frames.place(slot);
            self.frames.buffers.chunks[chunk][range].copy_from_slice(image);
            return Ok(());
        }
        super::check_transaction_size(self.frames.page_bytes() + image.len() as u64, limit)?;
        let slot = self.frames.len();
        let (chunk, _) = self.frames.place(slot);
        let Buffers { numbers, chunks, .. } = &mut self.frames.buffers;
        if chunk == chunks.len() {
            chunks.push(Vec::with_capacity(if chunk == 0 { image.len() } else { CHUNK_BYTES }));
        }
        chunks[chunk].extend_from_slice(image);
        numbers.push(page);
        if slot >= SEARCHED {
            self.slots.insert(page, slot);
        }
        Ok(())
    }

    /// Forgets the pages above `page_count`.
    pub(crate) fn discard_above(&mut self, page_count: u32) {
        let mut image = Vec::new();
        for slot in (0..self.frames.len()).rev() {
            let page = self.frames.numbers()[slot];
            if page <= page_count {
                continue;
            }
            // Move the last page into the gap.
            let last = self.frames.len() - 1;
            let (last_chunk, last_range) = self.frames.place(last);
            let (chunk, range) = self.frames.place(slot);
            let Buffers { numbers, chunks, .. } = &mut self.frames.buffers;
            image.clear();
            image.extend_from_slice(&chunks[last_chunk][last_range.clone()]);
            chunks[chunk][range].copy_from_slice(&image);
            chunks[last_chunk].truncate(last_range.start);
            self.slots.remove(&numbers[last]);
            self.slots.remove(&numbers.swap_remove(slot));
            if (SEARCHED..last).contains(&slot) {
                self.slots.insert(numbers[slot], slot);
            }
        }
    }

    /// Fixes the frames and sums each page, on the caller's thread and under no lock.
    pub(crate) fn seal(self) -> Result<Arc<Frames>> {
        let mut frames = self.frames;
        if frames.len() == 0 {
            return Err(Error::EmptyBatch);
        }
        for slot in 0..frames.len() {
            let sums = PageSums::of(frames.image(slot));
            frames.buffers.sums.push(sums);
        }
        Ok(Arc::new(frames))
    }

    /// As [`seal`](Self::seal), for a database of `page_count` pages.
    pub(crate) fn seal_at(self, page_count: u32) -> Result<Commit> {
        match self.frames.highest_page() {
            page if page > page_count => Err(Error::PageBeyondSize { page, page_count }),
            _ => Ok(Commit { frames: self.seal()?, page_count }),
        }
    }

    fn slot(&self, page: u32) -> Option<usize> {
        let searched = self.frames.numbers().iter().take(SEARCHED).position(|number| *number == page);
        searched.or_else(|| self.slots.get(&page).copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeMap;

    #[test]
    fn staging_matches_a_map_through_rewrites_and_discards() {
        let mut rng = fastrand::Rng::with_seed(3);
        let size = PageSize::new(65536).unwrap();
        let (mut staging, mut model) = (Staging::new(size), BTreeMap::new());
        for _ in 0..600 {
            let (page, fill) = (rng.u32(1..60), rng.u8(..));
            if rng.u8(..40) == 0 {
                staging.discard_above(page);
                model.retain(|number, _| *number <= page);
            } else {
                staging.put(page, &vec![fill; size.bytes()], u64::MAX).unwrap();
                model.insert(page, fill);
            }
            assert_eq!(staging.frames().len(), model.len());
            for page in 1..60 {
                let ends = staging.get(page).map(|image| (image[0], image[65535]));
                assert_eq!(ends, model.get(&page).map(|fill| (*fill, *fill)));
            }
        }
    }

    #[test]
    fn a_thread_stages_its_next_transaction_in_the_same_buffer() {
        let address = || {
            let mut staging = Staging::new(PageSize::DEFAULT);
            staging.put(1, &[7; 4096], u64::MAX).unwrap();
            staging.seal().unwrap().image(0).as_ptr()
        };
        let first = address();
        let _would_take_freed_memory = std::hint::black_box(vec![0u8; 4096]);
        assert_eq!(address(), first);
    }
}
