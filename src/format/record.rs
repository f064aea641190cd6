//! The side file's one record: what the log cannot say about its database. It fills one sector, so it
//! is written whole or not at all.

use crc32c::crc32c;

use super::lineage::MAX_BRANCHES;
use super::{Checksum, Header, Lineage, PageSize, put_words, words};
use crate::lsn::Lsn;

pub(crate) const RECORD_LEN: usize = 512;
pub(crate) const MAX_WITNESSES: usize = 44;

const MAGIC: u32 = u32::from_be_bytes(*b"WFSF");
const VERSION: u32 = 1;
const COMPLETE: u32 = 1;
const IN_USE: u32 = 2;
const SHARED: u32 = 4;
const BOUND: u32 = 8;

const BRANCHES_AT: usize = 52;
const WITNESSES_AT: usize = BRANCHES_AT + 12 * MAX_BRANCHES;
const BINDING_AT: usize = WITNESSES_AT + 8 * MAX_WITNESSES;
const CRC_AT: usize = RECORD_LEN - 4;
const _: () = assert!(BINDING_AT + 8 <= CRC_AT);

/// Enough of one state of a database to tell it from the others.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    pub(crate) page_count: u32,
    /// Pages, each with the CRC32C of its image.
    pub(crate) witnesses: Vec<(u32, u32)>,
}

impl Fingerprint {
    /// Whether its witnesses are as `read` gives them.
    pub(crate) fn is_of<E>(
        &self,
        read: impl Fn(u32, &mut [u8]) -> Result<(), E>,
        page_size: PageSize,
    ) -> Result<bool, E> {
        let mut image = vec![0; page_size.bytes()];
        self.witnesses.iter().try_fold(true, |all, (page, crc)| {
            Ok(all && read(*page, &mut image).map(|()| crc32c(&image) == *crc)?)
        })
    }
}

/// The log as the last walfold left it to SQLite, at [`Record::reached`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Binding {
    /// Those of its generation.
    pub(crate) commits: u32,
    sum: u32,
}

impl Binding {
    /// `checksum` is the one after those commits.
    pub(crate) fn new(log: &Header, commits: u32, checksum: Checksum) -> Binding {
        let end = [checksum.0, checksum.1].map(u32::to_be_bytes);
        Binding { commits, sum: crc32c(&[&log.encode(), end.as_flattened()].concat()) }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) page_size: PageSize,
    /// The identity in the log's header when this was written.
    pub(crate) log_id: u32,
    /// The database file may hold pages of the commits up to here, and of no later one.
    pub(crate) copied: Lsn,
    /// It is known to hold them all.
    pub(crate) complete: bool,
    /// Of the state at `copied`.
    pub(crate) fingerprint: Fingerprint,
    /// The log has had durable commits at least up to here.
    pub(crate) reached: Lsn,
    /// The database is open, or its process died, so there may have been later commits.
    pub(crate) in_use: bool,
    pub(crate) lineage: Lineage,
    /// The last opening let SQLite write the log too.
    pub(crate) is_shared: bool,
    pub(crate) binding: Option<Binding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RecordFault {
    Invalid,
    /// Intact, but of a version that we do not know.
    Version(u32),
}

fn halves(lsn: Lsn) -> [u32; 2] {
    [(lsn.get() >> 32) as u32, lsn.get() as u32]
}

fn whole(high: u32, low: u32) -> Lsn {
    Lsn::new(u64::from(high) << 32 | u64::from(low))
}

impl Record {
    /// Whether `log` is a generation of the history that this describes.
    pub(crate) fn describes(&self, log: &Header) -> bool {
        let id = log.database_id();
        self.page_size == log.page_size && (id == self.log_id || self.lineage.contains(id))
    }

    /// Whether SQLite may have written the header of `log`, which then states no LSN of this history. It
    /// keeps the salts at times, but never the high half of the LSN.
    pub(crate) fn has_lost_track_of(&self, log: &Header) -> bool {
        let is_near = log.base() <= self.copied && self.copied.since(log.base()) < 1 << 31;
        self.is_shared && !(self.describes(log) && is_near)
    }

    pub(crate) fn encode(&self) -> [u8; RECORD_LEN] {
        let mut bytes = [0; RECORD_LEN];
        let Fingerprint { page_count, witnesses } = &self.fingerprint;
        let Lineage { root, branches } = &self.lineage;
        let flags = u32::from(self.complete) * COMPLETE
            + u32::from(self.in_use) * IN_USE
            + u32::from(self.is_shared) * SHARED
            + u32::from(self.binding.is_some()) * BOUND;
        put_words(&mut bytes, &[MAGIC, VERSION, flags, self.page_size.bytes() as u32, self.log_id]);
        put_words(&mut bytes[20..], [self.copied, self.reached].map(halves).as_flattened());
        put_words(&mut bytes[36..], &[*page_count, *root, branches.len() as u32, witnesses.len() as u32]);
        for (slot, (after, id)) in bytes[BRANCHES_AT..WITNESSES_AT].chunks_mut(12).zip(branches) {
            let [high, low] = halves(*after);
            put_words(slot, &[high, low, *id]);
        }
        for (slot, (page, crc)) in bytes[WITNESSES_AT..CRC_AT].chunks_mut(8).zip(witnesses) {
            put_words(slot, &[*page, *crc]);
        }
        put_words(
            &mut bytes[BINDING_AT..],
            &self.binding.map_or([0; 2], |binding| [binding.commits, binding.sum]),
        );
        let crc = crc32c(&bytes[..CRC_AT]);
        put_words(&mut bytes[CRC_AT..], &[crc]);
        bytes
    }

    pub(crate) fn decode(bytes: &[u8; RECORD_LEN]) -> Result<Record, RecordFault> {
        let [magic, version, flags, page_size, log_id] = words(bytes);
        if magic != MAGIC || words(&bytes[CRC_AT..]) != [crc32c(&bytes[..CRC_AT])] {
            return Err(RecordFault::Invalid);
        }
        if version != VERSION {
            return Err(RecordFault::Version(version));
        }
        let [copied, reached] = [20, 28].map(|at| words(&bytes[at..])).map(|[high, low]| whole(high, low));
        let [page_count, root, branches, witnesses] = words(&bytes[36..]);
        let branches = bytes[BRANCHES_AT..WITNESSES_AT].chunks(12).take(branches as usize).map(words);
        let branches: Vec<_> = branches.map(|[high, low, id]| (whole(high, low), id)).collect();
        let witnesses =
            bytes[WITNESSES_AT..].chunks(8).take(MAX_WITNESSES.min(witnesses as usize)).map(words);
        let witnesses: Vec<_> = witnesses.map(|[page, crc]| (page, crc)).collect();
        if copied.max(reached) >= Lsn::LIMIT || witnesses.iter().any(|(page, _)| *page == 0) {
            return Err(RecordFault::Invalid);
        }
        let [commits, sum] = words(&bytes[BINDING_AT..]);
        Ok(Record {
            is_shared: flags & SHARED != 0,
            binding: (flags & BOUND != 0).then_some(Binding { commits, sum }),
            page_size: PageSize::new(page_size as usize).map_err(|_| RecordFault::Invalid)?,
            log_id,
            copied,
            complete: flags & COMPLETE != 0,
            fingerprint: Fingerprint { page_count, witnesses },
            reached,
            in_use: flags & IN_USE != 0,
            lineage: Lineage { root, branches },
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_record_comes_back_and_any_flipped_bit_invalidates_it() {
        let mut lineage = Lineage::new(7);
        (1..=MAX_BRANCHES as u64).for_each(|n| lineage.branch(Lsn::new(n << 31)));
        let witnesses = (1..=MAX_WITNESSES as u32).map(|page| (page, !page)).collect();
        let record = Record {
            page_size: PageSize::DEFAULT,
            log_id: 3,
            copied: Lsn::new(0x5_0000_0007),
            complete: true,
            fingerprint: Fingerprint { page_count: 99, witnesses },
            reached: Lsn::new(0x6_0000_0008),
            in_use: true,
            lineage,
            is_shared: true,
            binding: Some(Binding { commits: 5, sum: 6 }),
        };
        assert_eq!(Record::decode(&record.encode()).as_ref(), Ok(&record));
        for bit in 0..RECORD_LEN * 8 {
            let mut bytes = record.encode();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Record::decode(&bytes), Err(RecordFault::Invalid), "bit {bit}");
        }
    }
}
