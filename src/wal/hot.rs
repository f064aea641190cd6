//! The few pages that writers keep reading.
//!
//! Each exclusive transaction of a B-tree walks the same path from the root, and all the others wait
//! while it does. Remembering those pages spares it the system calls.

use super::index::Location;

const SLOTS: usize = 32;

/// What was read: a page, where from, and the count of moves at the time. It never changes.
pub(super) type Source = (u32, Location, u64);

#[derive(Debug, Default)]
pub(super) struct HotPages([(Option<Source>, Vec<u8>); SLOTS]);

impl HotPages {
    pub(super) fn get(&self, source: Source) -> Option<&[u8]> {
        let (known, image) = &self.0[source.0 as usize % SLOTS];
        (*known == Some(source)).then_some(image)
    }

    pub(super) fn put(&mut self, source: Source, image: &[u8]) {
        let slot = &mut self.0[source.0 as usize % SLOTS];
        slot.0 = Some(source);
        image.clone_into(&mut slot.1);
    }
}
