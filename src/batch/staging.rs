//! [`Staging`]: frames that can still change.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Commit, Frames};
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::storage::Overflow;

/// Up to this many pages, searching the list beats hashing.
const SEARCHED: usize = 16;

#[derive(Debug)]
pub(crate) struct Staging {
    frames: Frames,
    /// The slots of the pages after the first [`SEARCHED`].
    slots: HashMap<u32, u32>,
}

impl Staging {
    pub(crate) fn new(page_size: PageSize) -> Staging {
        Staging { frames: Frames::new(page_size), slots: HashMap::new() }
    }

    pub(crate) fn frames(&self) -> &Frames {
        &self.frames
    }

    pub(crate) fn slot(&self, page: u32) -> Option<usize> {
        let searched = self.frames.numbers().iter().take(SEARCHED).position(|number| *number == page);
        searched.or_else(|| self.slots.get(&page).map(|slot| *slot as usize))
    }

    /// Stages a page, replacing an earlier image of it. An error changes nothing, or else makes
    /// [`seal`](Self::seal) fail too.
    pub(crate) fn put(&mut self, page: u32, image: &[u8], limit: u64, overflow: &Overflow) -> Result<()> {
        self.frames.page_size().check(page, image.len())?;
        if let Some(slot) = self.slot(page) {
            return self.frames.replace(slot, image);
        }
        super::check_transaction_size(self.frames.page_bytes() + image.len() as u64, limit)?;
        let slot = self.frames.len();
        self.frames.push(page, image, overflow)?;
        if slot >= SEARCHED {
            self.slots.insert(page, slot as u32);
        }
        Ok(())
    }

    /// The same pages, with none spilled.
    pub(super) fn into_memory(self) -> Result<Staging> {
        let (mut copy, mut buf) = (Staging::new(self.frames.page_size()), Vec::new());
        for (slot, page) in self.frames.numbers().iter().enumerate() {
            copy.put(*page, self.frames.fetch(slot, &mut buf)?, u64::MAX, &Overflow::Nowhere)?;
        }
        Ok(copy)
    }

    /// Forgets the pages above `page_count`. Should that fail, so does [`seal`](Self::seal).
    pub(crate) fn discard_above(&mut self, page_count: u32) {
        for slot in (0..self.frames.len()).rev() {
            let (page, last) = (self.frames.numbers()[slot], self.frames.len() - 1);
            if page > page_count {
                let moved = self.frames.numbers()[last];
                self.frames.swap_remove(slot);
                self.slots.remove(&page);
                self.slots.remove(&moved);
                if (SEARCHED..last).contains(&slot) {
                    self.slots.insert(moved, slot as u32);
                }
            }
        }
    }

    /// Fixes the frames and sums each page, on the caller's thread and under no lock.
    pub(crate) fn seal(mut self) -> Result<Arc<Frames>> {
        if self.frames.len() == 0 {
            return Err(Error::EmptyBatch);
        }
        self.frames.seal().map(|()| Arc::new(self.frames))
    }

    /// As [`seal`](Self::seal), for a database of `page_count` pages.
    pub(crate) fn seal_at(self, page_count: u32) -> Result<Commit> {
        match self.frames.highest_page() {
            page if page > page_count => Err(Error::PageBeyondSize { page, page_count }),
            _ => Ok(Commit { frames: self.seal()?, page_count }),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn staging_matches_a_map_through_rewrites_and_discards_in_memory_and_beyond() {
        let size = PageSize::new(65536).unwrap();
        for (pages, steps, overflow) in [(60, 600, Overflow::Nowhere), (500, 4000, Overflow::TemporaryFolder)]
        {
            let (mut rng, mut image) = (fastrand::Rng::with_seed(3), vec![0; size.bytes()]);
            let (mut staging, mut model, mut has_spilled) = (Staging::new(size), BTreeMap::new(), false);
            for step in 0..steps {
                let (page, fill) = (rng.u32(1..pages), rng.u8(..));
                if rng.u32(..pages) == 0 {
                    staging.discard_above(page);
                    model.retain(|number, _| *number <= page);
                } else {
                    staging.put(page, &vec![fill; size.bytes()], u64::MAX, &overflow).unwrap();
                    model.insert(page, fill);
                }
                assert_eq!(staging.frames().len(), model.len());
                has_spilled |= staging.frames().in_memory(model.len().saturating_sub(1)).is_none();
                for page in (1..pages).filter(|_| step % (pages / 10) == 0) {
                    let ends = staging.slot(page).map(|slot| {
                        staging.frames().read(slot, &mut image).unwrap();
                        (image[0], image[65535])
                    });
                    assert_eq!(ends, model.get(&page).map(|fill| (*fill, *fill)));
                }
            }
            assert_eq!(has_spilled, pages == 500);
            let frames = staging.seal().unwrap();
            let lent = frames.numbers().iter().enumerate().map(|(slot, page)| (*page, frames.lend(slot)[9]));
            assert_eq!(lent.collect::<BTreeMap<_, _>>(), model);
        }
    }

    #[test]
    fn a_thread_stages_its_next_transaction_in_the_same_buffer() {
        let address = || {
            let mut staging = Staging::new(PageSize::DEFAULT);
            staging.put(1, &[7; 4096], u64::MAX, &Overflow::Nowhere).unwrap();
            staging.seal().unwrap().lend(0).as_ptr()
        };
        let first = address();
        let _would_take_freed_memory = std::hint::black_box(vec![0u8; 4096]);
        assert_eq!(address(), first);
    }
}
