//! [`Reader`]: one connection's snapshots. While nothing is committed they write no memory that another's do.

use std::sync::Arc;

use super::Snapshot;
use super::lease::Lease;
use super::pages::Pin;
use crate::error::Result;
use crate::wal::Wal;

#[derive(Debug)]
pub(crate) struct Reader {
    wal: Wal,
    /// `None` in a shared log, whose readers also answer to other processes.
    lease: Option<Arc<Lease>>,
    last: Option<Pin>,
}

impl Reader {
    /// Drop it after its snapshots.
    pub(crate) fn new(wal: &Wal) -> Reader {
        let shared = wal.shared();
        let may_lease = shared.link.get().is_none() && !shared.coordinator.process.is_left();
        Reader { wal: wal.apart(), lease: may_lease.then(|| shared.pages.add_lease()), last: None }
    }

    /// As [`Wal::snapshot`], with deferred SQL commits that are written.
    pub(crate) fn snapshot(&mut self) -> Result<Snapshot> {
        let (shared, Some(lease)) = (self.wal.shared(), &self.lease) else {
            return self.wal.pin_afresh(|versions| versions.visible);
        };
        shared.coordinator.check_open()?;
        // An empty database can still change its page size.
        let is_current = |pin: &Pin| pin.page_count > 0 && pin.position.lsn() == shared.pages.visible();
        if let Some(pin) = self.last.filter(|pin| is_current(pin) && lease.take_up(pin.position.lsn())) {
            return Ok(Snapshot::new(self.wal.clone(), pin, Some(Arc::clone(lease))));
        }
        lease.revoke().into_iter().for_each(|lsn| Snapshot::unpin(shared, lsn));
        let (pin, is_leased) = (shared.pages.pin(|versions| versions.visible), lease.take_anew());
        self.last = is_leased.then_some(pin);
        Ok(Snapshot::new(self.wal.clone(), pin, is_leased.then(|| Arc::clone(lease))))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let shared = self.wal.shared();
        if let Some(lease) = self.lease.as_ref().filter(|_| !shared.coordinator.process.is_left()) {
            shared.pages.remove_lease(lease);
            lease.revoke().into_iter().for_each(|lsn| Snapshot::unpin(shared, lsn));
        }
    }
}
