//! SQLite's header, at the start of page 1.

const MAGIC: &[u8] = b"SQLite format 3\0";
const PAGE_SIZE: usize = 16;
const FORMAT: std::ops::Range<usize> = 18..20;
const RESERVED_BYTES: usize = 20;
const COUNTER: usize = 24;
const PAGE_COUNT: usize = 28;
/// The header's page count is trusted if this equals the counter.
const VALID_FOR: usize = 92;

pub(super) const HEADER_LEN: usize = 100;

/// What SQLite compares with its cached copy, outside WAL mode, to learn of another connection's commit.
pub(super) const VERSION: std::ops::Range<usize> = COUNTER..COUNTER + 16;

/// The journal mode that a file keeps while it is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Format {
    Rollback = 1,
    Wal = 2,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Header(pub(super) [u8; HEADER_LEN]);

impl Header {
    pub(super) fn of(page: &[u8]) -> Header {
        Header(page.first_chunk().copied().unwrap_or([0; HEADER_LEN]))
    }

    pub(super) fn is_sqlite(&self) -> bool {
        self.0.starts_with(MAGIC)
    }

    /// Whether it may be changed. A VFS above ours may have encrypted it, or keep a sum of its page.
    pub(super) fn is_plain(&self) -> bool {
        self.is_sqlite() && self.0[RESERVED_BYTES] == 0
    }

    pub(super) fn format(&self) -> Option<Format> {
        let is = |format: &Format| self.is_sqlite() && self.0[FORMAT] == [*format as u8; 2];
        [Format::Rollback, Format::Wal].into_iter().find(is)
    }

    pub(super) fn page_size(&self) -> Option<usize> {
        // 65536 is written as 1.
        self.is_sqlite()
            .then(|| usize::from(self.0[PAGE_SIZE]) << 8 | usize::from(self.0[PAGE_SIZE + 1]) << 16)
    }

    /// The database's size in pages, if the header knows it.
    pub(super) fn page_count(&self) -> Option<u32> {
        Some(self.word(PAGE_COUNT)).filter(|pages| *pages > 0 && self.is_sqlite() && self.is_current())
    }

    pub(super) fn set_format(&mut self, format: Format) {
        self.0[FORMAT].fill(format as u8);
    }

    /// Leaves the page count as trusted, or not, as it was.
    pub(super) fn count_a_change(&mut self) {
        let counter = self.word(COUNTER).wrapping_add(1);
        let valid_for = if self.is_current() { counter } else { !counter };
        self.0[COUNTER..][..4].copy_from_slice(&counter.to_be_bytes());
        self.0[VALID_FOR..][..4].copy_from_slice(&valid_for.to_be_bytes());
    }

    fn is_current(&self) -> bool {
        self.word(COUNTER) == self.word(VALID_FOR)
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|byte| self.0[at + byte]))
    }
}
