//! A connection's own log. It holds the frames since its read lock, and notices when a commit is whole.

use crate::Error;
use crate::engines::vfs::failure::Outcome;
use crate::engines::vfs::spool::Spool;
use crate::storage::Overflow;

const HEADER_LEN: u64 = 32;
const FRAME_HEADER_LEN: usize = 24;

#[derive(Debug)]
pub(super) struct OwnLog {
    pub(super) bytes: Spool,
    page_size: usize,
    /// The frames of earlier transactions. SQLite may still write to them, to mend their checksums.
    pub(super) committed: u32,
    /// Whether SQLite writes a frame's page before its header, which depends on its version. The first
    /// frame shows it.
    page_comes_first: Option<bool>,
    /// A commit frame that lacks its page.
    awaited: Option<CommitFrame>,
    /// The most that one transaction may take here. It can hold a page more than once.
    limit: u64,
}

/// The last frame of a transaction, from 1, and the database's size after it.
#[derive(Clone, Copy, Debug)]
pub(super) struct CommitFrame {
    pub(super) frame: u32,
    pub(super) page_count: u32,
}

impl OwnLog {
    pub(super) fn new(overflow: Overflow, transaction_limit: u64) -> OwnLog {
        let (bytes, limit) = (Spool::new(overflow), transaction_limit);
        OwnLog { bytes, page_size: 0, committed: 0, page_comes_first: None, awaited: None, limit }
    }

    pub(super) fn page_size(&self) -> usize {
        self.page_size
    }

    /// Goes on after a first frame that SQLite neither writes nor reads.
    pub(super) fn begin(&mut self, page_size: usize) {
        (self.page_size, self.committed) = (page_size, 1);
        self.bytes.truncate(HEADER_LEN + self.frame_len());
    }

    /// Returns the commit that this write completes, if any.
    pub(super) fn write(&mut self, bytes: &[u8], offset: u64) -> Outcome<Option<CommitFrame>> {
        let awaited = self.awaited.take();
        let Some(past_header) = offset.checked_sub(HEADER_LEN) else {
            self.bytes.truncate(0);
            (self.page_size, self.committed) = (word(bytes, 8) as usize, 0);
            return self.bytes.write(bytes, offset).map(|()| None);
        };
        let frame = (past_header / self.frame_len()) as u32 + 1;
        let taken = u64::from(frame.saturating_sub(self.committed)) * self.page_size as u64;
        if taken / 4 > self.limit {
            return Err(Error::TransactionTooLarge { bytes: taken, limit: self.limit }.into());
        }
        self.bytes.write(bytes, offset)?;

        let is_header = past_header.is_multiple_of(self.frame_len());
        let page_comes_first = *self.page_comes_first.get_or_insert(!is_header);
        if !is_header {
            return Ok(awaited.filter(|commit| commit.frame == frame));
        }
        let commit = Some(CommitFrame { frame, page_count: word(bytes, 4) })
            .filter(|commit| commit.page_count > 0 && frame > self.committed);
        if page_comes_first {
            return Ok(commit);
        }
        self.awaited = commit;
        Ok(None)
    }

    /// Shows `visit` the transaction's pages in order, less those that it has cut off.
    pub(super) fn replay(
        &self,
        commit: CommitFrame,
        mut visit: impl FnMut(u32, &[u8]) -> Outcome,
    ) -> Outcome {
        let mut buf = Vec::new();
        for before in self.committed..commit.frame {
            let offset = HEADER_LEN + u64::from(before) * self.frame_len();
            let frame = self.bytes.fetch(offset, self.frame_len() as usize, &mut buf)?;
            if word(frame, 0) <= commit.page_count {
                visit(word(frame, 0), &frame[FRAME_HEADER_LEN..])?;
            }
        }
        Ok(())
    }

    fn frame_len(&self) -> u64 {
        (FRAME_HEADER_LEN + self.page_size) as u64
    }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_be_bytes(*word))
}
