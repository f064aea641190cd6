//! The mark that ends each group's write, until the next group overwrites it.
//!
//! It starts as a frame for page 0, at which SQLite ends a log. It says how much was synced before
//! this write, so damage there is no power cut, and it has a CRC of the newest frames.

use crc32c::{crc32c, crc32c_append};

use super::{Checksum, Header, put_words, words};

pub(crate) const MARK_LEN: usize = 56;
const TAG: u32 = u32::from_be_bytes(*b"WFGM");
const VERSION: u32 = 1;

/// A CRC32C of frames: of each one's page number, its commit field and its page's CRC32C.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Digest(u32);

impl Digest {
    pub(crate) fn add(&mut self, page: u32, commit: u32, page_crc: u32) {
        self.0 = crc32c_append(self.0, [page, commit, page_crc].map(u32::to_be_bytes).as_flattened());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct GroupMark {
    /// The frames in front of it.
    pub(crate) end: u32,
    /// How many of them were synced before it was written.
    pub(crate) synced: u32,
    /// The frames before this are in a sync that may end, and acknowledge them, with no further write.
    pub(crate) digest_from: u32,
    /// Of the frames from there on.
    pub(crate) digest: Digest,
    /// The last frame's. With another one there, SQLite has written those frames anew.
    pub(crate) checksum: Checksum,
    /// The identity of new commits, which a [branch](super::Lineage) has made other than the header's.
    pub(crate) database_id: u32,
}

impl GroupMark {
    /// The mark of a log whose `frames` are all synced.
    pub(crate) fn at_rest(frames: u32, checksum: Checksum, database_id: u32) -> GroupMark {
        let digest = Digest::default();
        GroupMark { end: frames, synced: frames, digest_from: frames, digest, checksum, database_id }
    }

    /// Whether `bytes` start as a mark of this generation does.
    pub(crate) fn starts(bytes: &[u8], log: &Header) -> bool {
        words(bytes) == [0, 0, log.salts[0], log.salts[1], TAG]
    }

    pub(crate) fn encode(&self, log: &Header) -> [u8; MARK_LEN] {
        let mut bytes = [0; MARK_LEN];
        let GroupMark { end, synced, digest_from, digest, checksum, database_id } = *self;
        let [salt1, salt2] = log.salts;
        put_words(&mut bytes, &[0, 0, salt1, salt2, TAG, VERSION, end, synced, digest_from, digest.0]);
        put_words(&mut bytes[40..], &[checksum.0, checksum.1, database_id]);
        let crc = crc32c(&bytes[..MARK_LEN - 4]);
        put_words(&mut bytes[MARK_LEN - 4..], &[crc]);
        bytes
    }

    /// `None` unless it is whole, and was written after `frames` frames of this generation.
    pub(crate) fn decode(bytes: &[u8; MARK_LEN], log: &Header, frames: u64) -> Option<GroupMark> {
        let [end, synced, digest_from, digest, s1, s2, database_id] = words(&bytes[24..]);
        let (digest, checksum) = (Digest(digest), Checksum(s1, s2));
        let mark = GroupMark { end, synced, digest_from, digest, checksum, database_id };
        (u64::from(end) == frames && [synced, digest_from, end].is_sorted() && mark.encode(log) == *bytes)
            .then_some(mark)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::PageSize;
    use crate::lsn::Lsn;

    #[test]
    fn a_mark_counts_only_whole_in_its_own_place_and_generation() {
        let [log, next] = [3, 4].map(|base| Header::new(PageSize::DEFAULT, Lsn::new(base), 9));
        let mark = GroupMark {
            synced: 5,
            digest_from: 6,
            digest: Digest(11),
            ..GroupMark::at_rest(7, Checksum(1, 2), 12)
        };
        let bytes = mark.encode(&log);
        assert_eq!(GroupMark::decode(&bytes, &log, 7), Some(mark));
        assert_eq!([GroupMark::decode(&bytes, &log, 8), GroupMark::decode(&bytes, &next, 7)], [None; 2]);
        for bit in 0..MARK_LEN * 8 {
            let mut flipped = bytes;
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(GroupMark::decode(&flipped, &log, 7), None, "bit {bit}");
        }
    }
}
