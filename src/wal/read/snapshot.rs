//! [`Snapshot`]: the database as of one LSN.

use std::sync::Arc;

use super::Versions;
use super::cache::Buffer;
use super::lease::Lease;
use super::pages::Pin;
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::lsn::{Lsn, Position};
use crate::wal::Wal;
use crate::wal::link::{self, Link};
use crate::wal::shared::Shared;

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
    /// Why it could not be taken of a shared log.
    refusal: Option<Box<Error>>,
    /// It takes the pin over afterwards.
    lease: Option<Arc<Lease>>,
}

impl Wal {
    /// The database as of the last durable commit. Of a shared log it has all that any process has
    /// published, and first syncs what is not durable of that.
    pub fn snapshot(&self) -> Snapshot {
        if self.shared().link().is_none() {
            return self.pin(|versions| versions.durable);
        }
        let synced = self.pin_afresh(|versions| versions.visible).and_then(|snapshot| {
            let is_durable = snapshot.lsn() <= self.durable_lsn();
            if is_durable {
                Ok(snapshot)
            } else {
                self.shared().coordinator.wait_urgently(snapshot.lsn()).map(|()| snapshot)
            }
        });
        synced.unwrap_or_else(|error| {
            let mut snapshot = self.pin(|versions| versions.durable);
            snapshot.refusal = Some(Box::new(error));
            snapshot
        })
    }

    /// Pins what `choose` picks of all that has been published, by any process.
    pub(in crate::wal) fn pin_afresh(&self, choose: impl FnOnce(&Versions) -> Lsn) -> Result<Snapshot> {
        self.shared().coordinator.check_open()?;
        self.shared().link().map(|link| link::lease(link, self.shared())).transpose()?;
        Ok(self.counted_pin(choose))
    }

    /// In a shared log, only for whoever has the baton.
    pub(in crate::wal) fn pin(&self, choose: impl FnOnce(&Versions) -> Lsn) -> Snapshot {
        self.shared().link().into_iter().for_each(Link::retain);
        self.counted_pin(choose)
    }

    fn counted_pin(&self, choose: impl FnOnce(&Versions) -> Lsn) -> Snapshot {
        let shared = self.shared();
        let pin = if shared.coordinator.process.is_left() {
            let page_size = PageSize::new(self.page_size()).unwrap_or(PageSize::DEFAULT);
            Pin { position: self.durable_lsn().into(), page_size, page_count: 0 }
        } else {
            shared.pages.pin(choose)
        };
        Snapshot::new(self.clone(), pin, None)
    }
}

impl Snapshot {
    pub(super) fn new(
        wal: Wal,
        Pin { position, page_size, page_count }: Pin,
        lease: Option<Arc<Lease>>,
    ) -> Snapshot {
        Snapshot { wal, page_size, position, page_count, refusal: None, lease }
    }

    pub(super) fn unpin(shared: &Shared, lsn: Lsn) {
        if !shared.coordinator.process.is_left() && shared.pages.unpin(lsn) {
            shared.watch.readers_moved(shared);
        }
    }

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
        self.check(page, buf.len())?;
        self.read_files(page, buf)
    }

    /// As [`read_page`](Self::read_page), for a page that may well be read again soon.
    pub(crate) fn read_cached(&self, page: u32, buf: &mut (impl Buffer + ?Sized)) -> Result<()> {
        let shared = self.wal.shared();
        self.check(page, buf.size())?;
        shared.pages.read_cached((page, self.lsn()), buf, |buf| self.read_files(page, buf))?;
        shared.coordinator.check_open()
    }

    fn check(&self, page: u32, len: usize) -> Result<()> {
        self.wal.shared().coordinator.process.check()?;
        self.page_size.check(page, len)?;
        if page > self.page_count {
            return Err(Error::PageBeyondSize { page, page_count: self.page_count });
        }
        self.refusal.iter().try_for_each(|refusal| Err(Error::clone(refusal)))
    }

    fn read_files(&self, page: u32, buf: &mut [u8]) -> Result<()> {
        let shared = self.wal.shared();
        loop {
            let before = shared.link().map(|link| (link, link::generation(link)));
            let read = shared.pages.read(self.lsn(), page, buf);
            // After the read: closing checkpoints with no regard for snapshots.
            shared.coordinator.check_open()?;
            if before
                .map_or(Ok(true), |(link, generation)| link::vouch(link, shared, self.lsn(), generation))?
            {
                return read;
            }
        }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        let shared = self.wal.shared();
        let Some(lease) = &self.lease else {
            Snapshot::unpin(shared, self.lsn());
            return shared.link().into_iter().for_each(|link| link::release(link, shared));
        };
        lease.put_down(self.lsn());
        if shared.pages.visible() != self.lsn() && !shared.coordinator.process.is_left() {
            // Whoever may have revoked it first has told nobody.
            lease.revoke().map(|lsn| shared.pages.unpin(lsn));
            shared.watch.readers_moved(shared);
        }
    }
}
