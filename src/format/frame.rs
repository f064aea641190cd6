//! The 24 bytes in front of each page in the log.

use super::{ByteOrder, Checksum, Header, PageSize, put_words, words};

pub(crate) const FRAME_HEADER_LEN: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameHeader {
    pub(crate) page: u32,
    /// The database's size in pages on a transaction's last frame, and otherwise 0.
    pub(crate) commit: u32,
    pub(crate) salts: [u32; 2],
    pub(crate) checksum: Checksum,
}

impl FrameHeader {
    /// The header of the frame that follows the checksum `seed`.
    pub(crate) fn chained(
        log: &Header,
        seed: Checksum,
        page: u32,
        commit: u32,
        page_sum: Checksum,
    ) -> FrameHeader {
        let mut frame = FrameHeader { page, commit, salts: log.salts, checksum: seed };
        frame.checksum = frame.sum(log.order, log.page_size, seed, page_sum);
        frame
    }

    pub(crate) fn decode(bytes: &[u8]) -> FrameHeader {
        let [page, commit, salt1, salt2, s1, s2] = words(bytes);
        FrameHeader { page, commit, salts: [salt1, salt2], checksum: Checksum(s1, s2) }
    }

    pub(crate) fn encode(&self) -> [u8; FRAME_HEADER_LEN] {
        let mut bytes = [0; FRAME_HEADER_LEN];
        let Checksum(s1, s2) = self.checksum;
        put_words(&mut bytes, &[self.page, self.commit, self.salts[0], self.salts[1], s1, s2]);
        bytes
    }

    /// Whether this header and `image` continue the chain from `seed`. Salts are not summed.
    pub(crate) fn follows(
        &self,
        order: ByteOrder,
        page_size: PageSize,
        seed: Checksum,
        image: &[u8],
    ) -> bool {
        self.page != 0 && self.checksum == self.sum(order, page_size, seed, Checksum::of_page(order, image))
    }

    fn sum(&self, order: ByteOrder, page_size: PageSize, seed: Checksum, page_sum: Checksum) -> Checksum {
        seed.extend(order, &self.encode()[..8]).join(page_size, page_sum)
    }
}
