//! The old pages that pinned readers see, kept once a checkpoint has gone past them.
//!
//! Some reader is nearly always behind. Waiting for it would stall every writer, and never end if that
//! reader is itself committing; keeping the log for it would keep every version of every page. So only
//! the images that some pin sees are saved, and the checkpoint goes ahead.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use super::Index;
use super::pins::Pins;
use super::scratch::{Scratch, Spilled};
use crate::error::Result;
use crate::lsn::Lsn;

/// The rest goes to a [`Scratch`] file.
const MEMORY_BYTES: usize = 32 << 20;

#[derive(Debug)]
pub(super) enum Image {
    Memory(Box<[u8]>),
    Spilled(Spilled),
}

impl Image {
    pub(super) fn read(&self, buf: &mut [u8]) -> Result<()> {
        match self {
            Image::Memory(image) => buf.copy_from_slice(image),
            Image::Spilled(spilled) => spilled.read(buf)?,
        }
        Ok(())
    }

    fn memory(&self) -> usize {
        if let Image::Memory(image) = self { image.len() } else { 0 }
    }
}

/// A page to save: the commit that replaces it, and a pin that sees the image before that.
#[derive(Clone, Copy, Debug)]
pub(super) struct Need {
    pub(super) page: u32,
    replaced: Lsn,
    pub(super) pin: Lsn,
}

#[derive(Debug, Default)]
pub(super) struct Carried {
    /// Each image as it was just before the commit beside it. Ascending for each page.
    pages: HashMap<u32, Vec<(Lsn, Arc<Image>)>>,
    /// No pin from here on needs any.
    until: Lsn,
    memory: usize,
    /// A pin before `until` has left since the images were last sorted out.
    has_spare: bool,
    pub(super) scratch: Weak<Scratch>,
}

impl Carried {
    /// The page as of the pin `lsn`, if a checkpoint has replaced it since.
    pub(super) fn page(&self, page: u32, lsn: Lsn) -> Option<&Arc<Image>> {
        let images = (lsn < self.until).then(|| self.pages.get(&page))??;
        images.get(images.partition_point(|(replaced, _)| *replaced <= lsn)).map(|(_, image)| image)
    }

    pub(super) fn memory_left(&self) -> usize {
        MEMORY_BYTES.saturating_sub(self.memory)
    }

    /// What `pins` would lose if the commits after `from`, up to `to`, were copied.
    pub(super) fn needs(&self, index: &Index, pins: &Pins, from: Lsn, to: Lsn) -> Vec<Need> {
        let mut needs = Vec::new();
        let mut last_change: HashMap<u32, Lsn> = HashMap::new();
        for number in pins.oldest().unwrap_or(to).max(from).get()..to.get() {
            let lsn = Lsn::new(number + 1);
            let (before, after) = (index.at(Lsn::new(number)), index.at(lsn));
            let Some((pin, pin_page_count)) = pins.before(lsn) else { continue };
            let written = index.pages()[before.end as usize..after.end as usize].iter().copied();
            let cut = (after.page_count..before.page_count.min(pin_page_count)).map(|page| page + 1);
            for page in written.chain(cut) {
                // A pin before the page's previous change has its image already.
                let unsaved = last_change.insert(page, lsn).is_none_or(|changed| changed <= pin);
                if unsaved && page <= pin_page_count && self.page(page, pin).is_none() {
                    needs.push(Need { page, replaced: lsn, pin });
                }
            }
        }
        needs
    }

    pub(super) fn add(&mut self, need: Need, image: Image) {
        self.until = self.until.max(need.replaced);
        self.memory += image.memory();
        self.pages.entry(need.page).or_default().push((need.replaced, Arc::new(image)));
    }

    /// Takes out each image that no pin sees, to be freed outside the lock.
    pub(super) fn sort_out(&mut self, pins: &Pins) -> Vec<Arc<Image>> {
        let mut spare = Vec::new();
        if std::mem::take(&mut self.has_spare) {
            self.pages.retain(|_, images| {
                let mut from = Lsn::ZERO;
                let unseen = images.extract_if(.., |(replaced, _)| {
                    let from = std::mem::replace(&mut from, *replaced);
                    pins.before(*replaced).is_none_or(|(pin, _)| pin < from)
                });
                spare.extend(unseen.map(|(_, image)| image));
                !images.is_empty()
            });
        }
        self.memory -= spare.iter().map(|image| image.memory()).sum::<usize>();
        spare
    }

    /// Call when the pin `left` has gone, or images were added for one that may have. Returns all that
    /// is carried, to be freed outside the lock, if nobody needs any of it.
    pub(super) fn release(&mut self, left: Lsn, pins: &Pins) -> Option<Carried> {
        self.has_spare |= left < self.until;
        let is_unneeded = left < self.until && pins.oldest().is_none_or(|pin| pin >= self.until);
        is_unneeded.then(|| std::mem::take(self))
    }
}
