//! SQLite's WAL format, and what walfold adds to it: bytes in, values out, no I/O. `docs/formats.md` has the layout.

mod blank;
mod checksum;
mod frame;
mod header;
mod lineage;
mod mark;
mod page_sums;
mod record;
mod scan;
mod simd;
mod wal_index;

pub(crate) use blank::{BLANK_LEN, blank_page, is_stand_in};
pub(crate) use checksum::{ByteOrder, Checksum};
pub(crate) use frame::{FRAME_HEADER_LEN, FrameHeader};
pub(crate) use header::{HEADER_LEN, Header, HeaderFault, PageSize, sqlite_page_size};
pub(crate) use lineage::Lineage;
pub(crate) use mark::{Digest, GroupMark, MARK_LEN};
pub(crate) use page_sums::{PageSums, is_regular};
pub(crate) use record::{Binding, Fingerprint, MAX_WITNESSES, RECORD_LEN, Record, RecordFault};
pub(crate) use scan::{
    CommitMark, FrameCheck, Scan, check_chain, check_frames, find_valid_frame, push_sparingly,
};
pub(crate) use wal_index::{BACKFILL_LEN, Backfill, IndexHeader};

/// The most that is written between two syncs, unless a single transaction is larger. Recovery
/// relies on it to tell a torn group from damage, so it can never be raised.
pub(crate) const MAX_GROUP_BYTES: u64 = 4 << 20;

/// The most frames in one generation of a log, so that a frame's number fits in 31 bits.
pub(crate) const MAX_FRAMES: u64 = (1 << 31) - 1;

/// The `N` big-endian words at the start of `bytes`; missing ones are zero.
fn words<const N: usize>(bytes: &[u8]) -> [u32; N] {
    let (words, _) = bytes.as_chunks::<4>();
    std::array::from_fn(|i| words.get(i).map_or(0, |word| u32::from_be_bytes(*word)))
}

fn put_words(out: &mut [u8], words: &[u32]) {
    for (slot, word) in out.as_chunks_mut::<4>().0.iter_mut().zip(words) {
        *slot = word.to_be_bytes();
    }
}
