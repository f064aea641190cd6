//! SQLite's wal-index, the `-shm` file, whose words are in the machine's byte order.

use super::{Header, words};

/// Two copies of its header, and then the checkpoint's progress.
pub(crate) const BACKFILL_LEN: usize = 100;

const FRAMES_AT: usize = 16;
const SALTS_AT: usize = 32;
const COPIED_AT: usize = 96;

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
