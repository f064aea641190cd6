//! [`Snapshot`]: the database as of one LSN.

use super::Wal;
use super::state::State;
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::lsn::{Lsn, Position};

/// A stable view of the durable commits. It is cheap to take, and reading holds no lock over I/O.
///
/// It never blocks commits, but while it lives the log cannot be reset past it for long: see
/// [`Options::reader_patience`](crate::Options::reader_patience). It keeps the database open until
/// it is dropped or [`Wal::close`] is called.
#[derive(Debug)]
#[must_use]
pub struct Snapshot {
    pub(super) wal: Wal,
    pub(super) page_size: PageSize,
    pub(super) database_id: u32,
    lsn: Lsn,
    page_count: u32,
}

impl Wal {
    /// The database as of the last durable commit.
    pub fn snapshot(&self) -> Snapshot {
        self.pin(|state| state.durable)
    }

    pub(super) fn pin(&self, choose: impl FnOnce(&State) -> Lsn) -> Snapshot {
        let mut state = self.shared().store.state.lock();
        let lsn = choose(&state);
        let (header, page_count) = (state.index.header, state.index.at(lsn).page_count);
        state.readers.pin(lsn, page_count);
        drop(state);
        Snapshot {
            wal: self.clone(),
            page_size: header.page_size,
            database_id: header.database_id(),
            lsn,
            page_count,
        }
    }
}

impl Snapshot {
    /// The last commit that it sees.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// Its LSN, with the database's identity.
    pub fn position(&self) -> Position {
        Position::new(self.database_id, self.lsn)
    }

    /// The size of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.page_size.bytes()
    }

    /// The database's size in pages.
    pub fn page_count(&self) -> u32 {
        self.page_count
    }

    /// Copies page `page`, from 1, into `buf`. A page within the size that was never written is zeros.
    ///
    /// # Errors
    /// [`Error::PageZero`], [`Error::PageBeyondSize`], [`Error::WrongPageLength`], [`Error::Io`],
    /// [`Error::Poisoned`] or [`Error::Closed`].
    pub fn read_page(&self, page: u32, buf: &mut [u8]) -> Result<()> {
        self.read(page, buf, false)
    }

    /// With `remember`, the page is likely to be read again soon.
    pub(super) fn read(&self, page: u32, buf: &mut [u8], remember: bool) -> Result<()> {
        let shared = self.wal.shared();
        self.page_size.check(page, buf.len())?;
        if page > self.page_count {
            return Err(Error::PageBeyondSize { page, page_count: self.page_count });
        }
        loop {
            let read = shared.store.try_read_page(self.lsn, page, buf, remember);
            // After the read: closing checkpoints with no regard for snapshots.
            shared.coordinator.check_open()?;
            if read? {
                return Ok(());
            }
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        self.wal.shared().store.unpin(self.lsn);
    }
}
