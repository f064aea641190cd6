//! SQLite's wal-index, the `-shm` file, whose words are in the machine's byte order.

use super::{ByteOrder, Checksum, Header, PageSize, words};

/// Two copies of its header, and then the checkpoint's progress.
pub(crate) const BACKFILL_LEN: usize = 100;

const FRAMES_AT: usize = 16;
const SALTS_AT: usize = 32;
const COPIED_AT: usize = 96;

const VERSION: u32 = 3_007_000;

/// The end of the log, as SQLite's readers and writers see it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct IndexHeader {
    /// Counts commits, across resets. SQLite's recovery starts it again.
    pub(crate) changes: u32,
    pub(crate) frames: u32,
    pub(crate) page_count: u32,
    /// The last frame's.
    pub(crate) checksum: Checksum,
    pub(crate) salts: [u32; 2],
    /// Two flags and the page size.
    layout: u32,
}

impl IndexHeader {
    pub(crate) const WORDS: usize = 12;

    /// That of `log` with no frames.
    pub(crate) fn new(log: &Header, changes: u32) -> IndexHeader {
        let layout = layout(log.order, log.page_size);
        IndexHeader { changes, checksum: log.checksum(), salts: log.salts, layout, ..IndexHeader::default() }
    }

    pub(crate) fn page_size(&self) -> Option<PageSize> {
        PageSize::all().find(|size| {
            layout(ByteOrder::Little, *size).to_ne_bytes()[2..] == self.layout.to_ne_bytes()[2..]
        })
    }

    /// Whether its frames can be those of `log`.
    pub(crate) fn fits(&self, log: &Header) -> bool {
        (self.salts, self.layout) == (log.salts, layout(log.order, log.page_size))
    }

    /// Both copies.
    pub(crate) fn encode(&self) -> [u32; 2 * IndexHeader::WORDS] {
        let IndexHeader { changes, frames, page_count, checksum, salts, layout } = *self;
        let [salt1, salt2] = salts.map(u32::to_be);
        let body = [VERSION, 0, changes, layout, frames, page_count, checksum.0, checksum.1, salt1, salt2];
        let sum = Checksum::default().extend(ByteOrder::Little, body.map(u32::to_le_bytes).as_flattened());
        std::array::from_fn(|at| match at % IndexHeader::WORDS {
            10 => sum.0,
            11 => sum.1,
            at => body[at],
        })
    }

    /// `None` if it is being written, or was never, or is damaged.
    pub(crate) fn decode(words: &[u32; 2 * IndexHeader::WORDS]) -> Option<IndexHeader> {
        let [_, _, changes, layout, frames, page_count, s1, s2, salt1, salt2, ..] = *words;
        let (checksum, salts) = (Checksum(s1, s2), [salt1, salt2].map(u32::from_be));
        let header = IndexHeader { changes, frames, page_count, checksum, salts, layout };
        (layout.to_ne_bytes()[0] != 0 && header.encode() == *words).then_some(header)
    }

    /// As [`decode`](Self::decode), from the start of the file.
    pub(crate) fn from_bytes(index: &[u8; BACKFILL_LEN]) -> Option<IndexHeader> {
        IndexHeader::decode(&std::array::from_fn(|at| u32::from_ne_bytes(index.as_chunks().0[at])))
    }
}

fn layout(order: ByteOrder, page_size: PageSize) -> u32 {
    // 65536 is written as 1.
    let [first, second] = ((page_size.bytes() & 0xff00 | page_size.bytes() >> 16) as u16).to_ne_bytes();
    u32::from_ne_bytes([1, (order == ByteOrder::Big).into(), first, second])
}

/// How far SQLite has checkpointed a log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Backfill {
    /// The frames whose pages it has put in the database.
    pub(crate) copied: u32,
    /// Whether the log had no others, so that the database was then whole by itself.
    pub(crate) complete: bool,
}

impl Backfill {
    /// Nothing is copied if the index is of another generation than `log`.
    pub(crate) fn decode(index: &[u8; BACKFILL_LEN], log: &Header) -> Backfill {
        let word = |at: usize| u32::from_ne_bytes(std::array::from_fn(|byte| index[at + byte]));
        let (copied, frames) = (word(COPIED_AT), word(FRAMES_AT));
        if words(&index[SALTS_AT..]) == log.salts && copied <= frames {
            Backfill { copied, complete: copied == frames }
        } else {
            Backfill::default()
        }
    }
}
