//! The page images of one transaction: the first in memory, and the rest in a [`Spill`].

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use super::lane::{Buffers, Lane};
use super::spill::Spill;
use crate::error::{Error, Result};
use crate::format::{PageSize, PageSums, sqlite_page_size};
use crate::storage::Overflow;

/// Images sit in chunks, so that a large transaction is never copied or doubled as it grows.
const CHUNK_BYTES: usize = 1 << 20;

/// What a transaction keeps in memory, if the rest has somewhere to go.
const MEMORY_BYTES: usize = 16 << 20;

/// Distinct pages in the order of their first write, each in a *slot*.
pub(crate) struct Frames {
    page_size: PageSize,
    /// What page 1 says, if it is a SQLite header.
    stated_page_size: Option<PageSize>,
    buffers: Buffers,
    spill: Option<Box<Spill>>,
    lane: Arc<Lane>,
}

enum Place<S> {
    Memory { chunk: usize, range: Range<usize> },
    Spilled(S, usize),
}

impl Frames {
    pub(super) fn new(page_size: PageSize) -> Frames {
        let lane = Lane::current();
        Frames { page_size, stated_page_size: None, buffers: lane.take(), spill: None, lane }
    }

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

    /// The image, if that takes no I/O.
    pub(crate) fn in_memory(&self, slot: usize) -> Option<&[u8]> {
        match place(self.page_size, self.spill.as_ref(), slot) {
            Place::Memory { chunk, range } => Some(self.buffers.chunks.get(chunk)?.get(range).unwrap_or(&[])),
            Place::Spilled(..) => None,
        }
    }

    pub(crate) fn read(&self, slot: usize, buf: &mut [u8]) -> Result<()> {
        self.spill.as_ref().map_or(Ok(()), |spill| spill.check())?;
        match place(self.page_size, self.spill.as_ref(), slot) {
            Place::Memory { chunk, range } => buf.copy_from_slice(&self.buffers.chunks[chunk][range]),
            Place::Spilled(spill, place) => spill.read(place, buf)?,
        }
        Ok(())
    }

    /// The image, by way of `buf` if it is spilled.
    pub(crate) fn fetch<'a>(&'a self, slot: usize, buf: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        if let Some(image) = self.in_memory(slot) {
            return Ok(image);
        }
        buf.resize(self.page_size.bytes(), 0);
        self.read(slot, buf).map(|()| &buf[..])
    }

    /// A sealed image, for a caller who cannot be told of an error.
    pub(super) fn lend(&self, slot: usize) -> &[u8] {
        match place(self.page_size, self.spill.as_ref(), slot) {
            Place::Memory { chunk, range } => &self.buffers.chunks[chunk][range],
            Place::Spilled(spill, place) => spill.lend(place),
        }
    }

    /// What sealing has found of each image.
    pub(crate) fn sums(&self) -> impl Iterator<Item = &PageSums> {
        self.buffers.sums.iter().chain(self.spill.iter().flat_map(|spill| spill.sums()))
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
        if self.stated_page_size.is_some_and(|stated| stated != log) {
            return Err(Error::NotAllowed {
                reason: "page 1 is a SQLite header for another page size than the log's",
            });
        }
        Ok(())
    }

    pub(super) fn lane_id(&self) -> u64 {
        self.lane.id
    }

    pub(super) fn push(&mut self, page: u32, image: &[u8], overflow: &Overflow) -> Result<()> {
        let slot = self.len();
        if self.spill.is_none() && slot * image.len() == MEMORY_BYTES {
            self.spill = overflow.create()?.map(|file| Box::new(Spill::new(file, self.page_size)));
        }
        match place(self.page_size, self.spill.as_mut(), slot) {
            Place::Memory { chunk, .. } => {
                let chunks = &mut self.buffers.chunks;
                if chunk == chunks.len() {
                    chunks.push(Vec::with_capacity(if chunk == 0 { image.len() } else { CHUNK_BYTES }));
                }
                chunks[chunk].extend_from_slice(image);
            }
            Place::Spilled(spill, place) => spill.write(place, image)?,
        }
        self.buffers.numbers.push(page);
        self.note(page, image);
        Ok(())
    }

    pub(super) fn replace(&mut self, slot: usize, image: &[u8]) -> Result<()> {
        match place(self.page_size, self.spill.as_mut(), slot) {
            Place::Memory { chunk, range } => self.buffers.chunks[chunk][range].copy_from_slice(image),
            Place::Spilled(spill, place) => spill.write(place, image)?,
        }
        self.note(self.numbers()[slot], image);
        Ok(())
    }

    fn note(&mut self, page: u32, image: &[u8]) {
        if page == 1 {
            self.stated_page_size = image.first_chunk().and_then(sqlite_page_size);
        }
    }

    /// Takes a page out, and moves the last one into the gap. The spill remembers a failure.
    pub(super) fn swap_remove(&mut self, slot: usize) {
        let (last, mut image) = (self.len() - 1, Vec::new());
        match place(self.page_size, self.spill.as_mut(), last) {
            Place::Memory { chunk, range } => image.extend(self.buffers.chunks[chunk].drain(range)),
            Place::Spilled(spill, _) if slot == last => spill.forget_last(),
            Place::Spilled(spill, _) => {
                image.resize(self.page_size.bytes(), 0);
                drop(spill.pop(&mut image));
            }
        }
        self.buffers.numbers.swap_remove(slot);
        if slot < last {
            drop(self.replace(slot, &image));
        }
    }

    pub(super) fn seal(&mut self) -> Result<()> {
        let Buffers { sums, chunks, .. } = &mut self.buffers;
        sums.extend(chunks.iter().flat_map(|chunk| chunk.chunks(self.page_size.bytes())).map(PageSums::of));
        self.spill.as_mut().map_or(Ok(()), |spill| spill.seal())
    }
}

fn place<S>(page_size: PageSize, spill: Option<S>, slot: usize) -> Place<S> {
    let in_memory = MEMORY_BYTES / page_size.bytes();
    match spill {
        Some(spill) if slot >= in_memory => Place::Spilled(spill, slot - in_memory),
        _ => {
            let at = slot * page_size.bytes();
            Place::Memory {
                chunk: at / CHUNK_BYTES,
                range: at % CHUNK_BYTES..at % CHUNK_BYTES + page_size.bytes(),
            }
        }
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
