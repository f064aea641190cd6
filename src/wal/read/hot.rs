//! The few pages that writers keep reading.
//!
//! Each exclusive transaction of a B-tree walks the same path from the root, and all the others wait
//! while it does. Remembering those pages spares it the system calls.

use super::index::Location;

const SLOTS: usize = 32;
/// Larger pages use fewer slots, so that an idle log keeps no more than this.
const MOST_BYTES: usize = 128 << 10;

/// What was read: a page, where from, and the count of moves at the time. It never changes.
pub(super) type Source = (u32, Location, u64);

#[derive(Debug, Default)]
pub(super) struct HotPages([(Option<Source>, Vec<u8>); SLOTS]);

fn slot((page, ..): Source, page_size: usize) -> usize {
    page as usize % SLOTS.min(MOST_BYTES / page_size)
}

impl HotPages {
    pub(super) fn get(&self, source: Source, page_size: usize) -> Option<&[u8]> {
        let (known, image) = &self.0[slot(source, page_size)];
        (*known == Some(source)).then_some(image)
    }

    pub(super) fn put(&mut self, source: Source, image: &[u8]) {
        let slot = &mut self.0[slot(source, image.len())];
        slot.0 = Some(source);
        image.clone_into(&mut slot.1);
    }
}
