//! The one page of a SQLite database with no tables, in WAL mode.
//!
//! With no change counted, it stands in for an empty database while that is shared: SQLite deletes the
//! log of an empty file.

use super::{PageSize, put_words, sqlite_page_size};

/// The rest of the page is zeros.
pub(crate) const BLANK_LEN: usize = 108;

/// SQLite counts 1 for the change that makes such a page.
pub(crate) fn blank_page(page_size: PageSize, changes: u32) -> Vec<u8> {
    let (mut page, size) = (vec![0; page_size.bytes()], page_size.bytes() as u32);
    page[..16].copy_from_slice(b"SQLite format 3\0");
    // The page size, where 65536 is 1; the format twice; no reserved bytes; three constants.
    page[16..24].copy_from_slice(&[(size >> 8) as u8, (size >> 16) as u8, 2, 2, 0, 64, 32, 32]);
    put_words(&mut page[24..], &[changes, 1]);
    put_words(&mut page[92..], &[changes]);
    // A table's leaf, whose cells would start at its end.
    page[100..BLANK_LEN].copy_from_slice(&[13, 0, 0, 0, 0, (size >> 8) as u8, 0, 0]);
    page
}

pub(crate) fn is_stand_in(start: &[u8; BLANK_LEN]) -> bool {
    start.first_chunk().and_then(sqlite_page_size).is_some_and(|size| blank_page(size, 0).starts_with(start))
}
