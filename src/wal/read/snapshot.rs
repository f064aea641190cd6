//! [`Snapshot`]: the database as of one LSN.

use super::Versions;
use super::pages::Pin;
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::lsn::{Lsn, Position};
use crate::wal::Wal;

/// A stable view of the durable commits. It is cheap to take, and reading holds no lock over I/O.
///
/// It never blocks commits or background checkpoints. While it lives, the pages that it sees and that
/// have since been replaced are kept: up to 32 MiB in memory, and the rest in a scratch file beside the
/// database. It keeps the database open until it is dropped or [`Wal::close`] is called.
#[derive(Debug)]
#[must_use]
pub struct Snapshot {
    pub(in crate::wal) wal: Wal,
    pub(in crate::wal) page_size: PageSize,
    position: Position,
    page_count: u32,
}

impl Wal {
    /// The database as of the last durable commit.
    pub fn snapshot(&self) -> Snapshot {
        self.pin(|versions| versions.durable)
    }

    pub(in crate::wal) fn pin(&self, choose: impl FnOnce(&Versions) -> Lsn) -> Snapshot {
        let shared = self.shared();
        let Pin { position, page_size, page_count } = if shared.coordinator.process.is_left() {
            let page_size = PageSize::new(self.page_size()).unwrap_or(PageSize::DEFAULT);
            Pin { position: self.durable_lsn().into(), page_size, page_count: 0 }
        } else {
            shared.pages.pin(choose)
        };
        Snapshot { wal: self.clone(), page_size, position, page_count }
    }
}

impl Snapshot {
    /// The last commit that it sees.
    pub fn lsn(&self) -> Lsn {
        self.position.lsn()
    }

    /// Its LSN, with the database's identity.
    pub fn position(&self) -> Position {
        self.position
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
    pub(in crate::wal) fn read(&self, page: u32, buf: &mut [u8], remember: bool) -> Result<()> {
        let shared = self.wal.shared();
        shared.coordinator.process.check()?;
        self.page_size.check(page, buf.len())?;
        if page > self.page_count {
            return Err(Error::PageBeyondSize { page, page_count: self.page_count });
        }
        let read = shared.pages.read(self.lsn(), page, buf, remember);
        // After the read: closing checkpoints with no regard for snapshots.
        shared.coordinator.check_open().and(read)
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let shared = self.wal.shared();
        if !shared.coordinator.process.is_left() && shared.pages.unpin(self.lsn()) {
            shared.watch.readers_moved(shared);
        }
    }
}
