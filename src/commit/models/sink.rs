//! A sink that checks how it is used, and fails on request.

use std::panic::resume_unwind;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{OnceLock, Weak};
use std::time::Duration;

use crate::batch::Commit;
use crate::commit::{Coordinator, Room, Sink};
use crate::error::{Error, Result};
use crate::log::Shortfall;
use crate::lsn::Lsn;
use crate::sync::clock;
use crate::sync::{AtomicU64, DiskPanic, Signal, Unseen, thread};

pub(super) const FLUSH_TIME: Duration = Duration::from_millis(1);

/// What happens to the group that holds a commit.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Fail,
    Panic,
    /// It waits for [`Disk::release`].
    Stall,
}

#[derive(Debug, Default)]
struct Record {
    /// A flush has begun and not succeeded.
    busy: bool,
    stopped: bool,
    groups: Vec<usize>,
    foreground_flushes: usize,
    written_early: u64,
    fault: Option<(u64, Fault)>,
}

/// Each commit carries its LSN as its page count.
#[derive(Debug, Default)]
pub(super) struct Disk {
    pub(super) coordinator: OnceLock<Weak<Coordinator>>,
    record: Unseen<Record>,
    /// Relaxed, so that only the coordinator's own ordering can make a waiter see it.
    synced: AtomicU64,
    released: Signal<bool>,
    pub(super) in_line: Unseen<usize>,
}

impl Disk {
    pub(super) fn inject(&self, lsn: u64, fault: Fault) {
        self.record.lock().fault = Some((lsn, fault));
    }

    pub(super) fn release(&self) {
        self.released.change(|released| *released = true);
        self.released.notify_all();
    }

    /// The size of each group that was synced.
    pub(super) fn groups(&self) -> Vec<usize> {
        self.record.lock().groups.clone()
    }

    /// Flushes by any thread but the background one.
    pub(super) fn foreground_flushes(&self) -> usize {
        self.record.lock().foreground_flushes
    }

    /// The last LSN that it was asked to write early.
    pub(super) fn written_early(&self) -> u64 {
        self.record.lock().written_early
    }

    pub(super) fn was_told_to_stop(&self) -> bool {
        self.record.lock().stopped
    }

    pub(super) fn assert_synced(&self, lsn: Lsn) {
        assert!(self.synced.load(Relaxed) >= lsn.get(), "commit {lsn} was acknowledged before its sync");
    }

    fn begin(&self, group: &[Commit]) -> (u64, Option<Fault>) {
        let mut record = self.record.lock();
        assert!(!std::mem::replace(&mut record.busy, true), "a flush beside another, or after a failure");
        let before = record.groups.iter().sum::<usize>() as u64;
        let last = before + group.len() as u64;
        assert!(last > before, "an empty group");
        assert!(group.iter().map(|commit| u64::from(commit.page_count)).eq(before + 1..=last), "disorder");
        record.foreground_flushes += usize::from(thread::current().name().is_none());
        (last, record.fault.filter(|(lsn, _)| (before + 1..=last).contains(lsn)).map(|(_, fault)| fault))
    }
}

impl Sink for Disk {
    fn room(&self, _ahead: u64, _bytes: u64) -> Room {
        Room::Free
    }

    fn reserve(&self, _: Shortfall) -> Result<()> {
        unreachable!("these models admit without reserving")
    }

    fn write_early(&self, last: Lsn) -> Result<()> {
        self.record.lock().written_early = last.get();
        Ok(())
    }

    fn writers_in_line(&self) -> usize {
        *self.in_line.lock()
    }

    fn flush(&self, group: &[Commit], _: Lsn, acknowledge: &dyn Fn()) -> Result<()> {
        let coordinator = self.coordinator.get().and_then(Weak::upgrade).unwrap();
        let (last, fault) = self.begin(group);
        // Taking the lock shows that the flusher does not hold it, and lets others run meanwhile.
        drop(coordinator.state.lock());
        match fault {
            Some(Fault::Fail) => {
                return Err(Error::io("sync", Path::new("log"), std::io::ErrorKind::StorageFull.into()));
            }
            // Right after the lock was free: loom's threads share one panic flag, so a guard that
            // another of them held now would be poisoned.
            Some(Fault::Panic) => resume_unwind(Box::new(DiskPanic)),
            Some(Fault::Stall) => self.released.wait_for(|released| released.then_some(())),
            None => {}
        }
        assert!(coordinator.durable_lsn().get() < last, "commit {last} is durable before its sync");
        clock::spend(FLUSH_TIME);
        self.synced.store(last, Relaxed);
        let mut record = self.record.lock();
        record.busy = false;
        record.groups.push(group.len());
        drop(record);
        acknowledge();
        Ok(())
    }

    fn stopped(&self) {
        self.record.lock().stopped = true;
    }
}
