//! The log's 32-byte header, and the geometry that follows from it.

use super::{ByteOrder, Checksum, FRAME_HEADER_LEN, put_words, words};
use crate::error::{Error, Result};
use crate::lsn::Lsn;

pub(crate) const HEADER_LEN: usize = 32;
const MAGIC_LITTLE: u32 = 0x377f_0682;
const MAGIC_BIG: u32 = 0x377f_0683;
const VERSION: u32 = 3_007_000;

/// A power of two from 512 to 65536.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PageSize(u32);

impl PageSize {
    pub(crate) const DEFAULT: PageSize = PageSize(4096);

    pub(crate) fn new(bytes: usize) -> Result<PageSize> {
        if bytes.is_power_of_two() && (512..=65536).contains(&bytes) {
            return Ok(PageSize(bytes as u32));
        }
        Err(Error::option("page_size", format!("{bytes} is not a power of two from 512 to 65536")))
    }

    pub(crate) fn all() -> impl Iterator<Item = PageSize> {
        (9..=16).map(|shift| PageSize(1 << shift))
    }

    pub(crate) fn bytes(self) -> usize {
        self.0 as usize
    }

    /// The bytes that `pages` pages take in the database.
    pub(crate) fn times(self, pages: u32) -> u64 {
        u64::from(self.0) * u64::from(pages)
    }

    pub(crate) fn frame_len(self) -> usize {
        FRAME_HEADER_LEN + self.bytes()
    }

    /// Where the log's frame `frame` (from 0) starts, or a log of that many frames ends.
    pub(crate) fn frame_offset(self, frame: u64) -> u64 {
        HEADER_LEN as u64 + frame * self.frame_len() as u64
    }

    /// The whole frames in a log of `len` bytes.
    pub(crate) fn frames_in(self, len: u64) -> u64 {
        len.saturating_sub(HEADER_LEN as u64) / self.frame_len() as u64
    }

    /// Checks a page number and the length of its image or buffer.
    pub(crate) fn check(self, page: u32, len: usize) -> Result<()> {
        if page == 0 {
            return Err(Error::PageZero);
        }
        if len != self.bytes() {
            return Err(Error::WrongPageLength { page, expected: self.bytes(), actual: len });
        }
        Ok(())
    }
}

/// One generation of a log.
///
/// The checkpoint sequence and salt 1 hold the halves of the last LSN before the generation, and
/// salt 2 the database's identity. Every generation with commits thus has salts of its own, and
/// both LSN and identity outlive a reset with no extra file. A generation that SQLite begins in a shared
/// log says neither, and is [labelled](Self::labelled).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub(crate) order: ByteOrder,
    pub(crate) page_size: PageSize,
    sequence: u32,
    pub(crate) salts: [u32; 2],
    label: Option<(Lsn, u32)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HeaderFault {
    Invalid,
    /// Intact, but of a version that we do not know.
    Version(u32),
}

impl Header {
    pub(crate) fn new(page_size: PageSize, base: Lsn, database_id: u32) -> Header {
        let (high, low) = ((base.get() >> 32) as u32, base.get() as u32);
        Header { order: ByteOrder::Little, page_size, sequence: high, salts: [low, database_id], label: None }
    }

    pub(crate) fn decode(bytes: &[u8; HEADER_LEN]) -> Result<Header, HeaderFault> {
        let [magic, version, page_size, sequence, salt1, salt2, s1, s2] = words(bytes);
        let order = match magic {
            MAGIC_LITTLE => ByteOrder::Little,
            MAGIC_BIG => ByteOrder::Big,
            _ => return Err(HeaderFault::Invalid),
        };
        if Checksum::default().extend(order, &bytes[..24]) != Checksum(s1, s2) {
            return Err(HeaderFault::Invalid);
        }
        if version != VERSION {
            return Err(HeaderFault::Version(version));
        }
        let page_size = PageSize::new(page_size as usize).map_err(|_| HeaderFault::Invalid)?;
        Ok(Header { order, page_size, sequence, salts: [salt1, salt2], label: None })
    }

    pub(crate) fn encode(&self) -> [u8; HEADER_LEN] {
        let magic = match self.order {
            ByteOrder::Little => MAGIC_LITTLE,
            ByteOrder::Big => MAGIC_BIG,
        };
        let mut bytes = [0; HEADER_LEN];
        put_words(
            &mut bytes,
            &[magic, VERSION, self.page_size.0, self.sequence, self.salts[0], self.salts[1]],
        );
        let sum = Checksum::default().extend(self.order, &bytes[..24]);
        put_words(&mut bytes[24..], &[sum.0, sum.1]);
        bytes
    }

    /// The seed of the first frame.
    pub(crate) fn checksum(&self) -> Checksum {
        let [s1, s2] = words(&self.encode()[24..]);
        Checksum(s1, s2)
    }

    /// The same bytes, with another base and identity than they state.
    pub(crate) fn labelled(self, base: Lsn, database_id: u32) -> Header {
        let stated = Header { label: None, ..self };
        Header {
            label: Some((base, database_id)).filter(|label| *label != (stated.base(), stated.database_id())),
            ..self
        }
    }

    /// The last LSN before this generation.
    pub(crate) fn base(&self) -> Lsn {
        self.label
            .map_or(Lsn::new(u64::from(self.sequence) << 32 | u64::from(self.salts[0])), |(base, _)| base)
    }

    pub(crate) fn database_id(&self) -> u32 {
        self.label.map_or(self.salts[1], |(_, id)| id)
    }
}

/// The page size that a database states, if `start` is the start of a SQLite database.
pub(crate) fn sqlite_page_size(start: &[u8; 18]) -> Option<PageSize> {
    let size = u16::from_be_bytes([start[16], start[17]]);
    let size = if size == 1 { 65536 } else { usize::from(size) };
    start.starts_with(b"SQLite format 3\0").then(|| PageSize::new(size).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_keeps_its_lsn_and_identity_at_every_size_and_order() {
        for page_size in PageSize::all() {
            for order in [ByteOrder::Little, ByteOrder::Big] {
                let header = Header { order, ..Header::new(page_size, Lsn::new(0x5_0000_0007), 9) };
                let read = Header::decode(&header.encode()).unwrap();
                assert_eq!(read, header);
                assert_eq!((read.base(), read.database_id()), (Lsn::new(0x5_0000_0007), 9));
            }
        }
    }

    #[test]
    fn any_flipped_bit_invalidates_a_header() {
        for bit in 0..HEADER_LEN * 8 {
            let mut bytes = Header::new(PageSize::DEFAULT, Lsn::new(3), 4).encode();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Header::decode(&bytes), Err(HeaderFault::Invalid), "bit {bit}");
        }
    }
}
