//! Byte locks and shared memory on the simulated disk. They pass no hook, and any crash wipes them.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::disk::SimDisk;
use super::names::Name;
use super::state::{FileId, HandleId, State};
use crate::storage::{CommonsFile, Lock, Region};

#[derive(Default)]
pub(super) struct Shares {
    locks: Vec<(FileId, HandleId, Range<u64>, Lock)>,
    regions: BTreeMap<(FileId, usize), Region>,
}

impl Shares {
    /// The locks that others than `handle` have on `bytes`.
    pub(super) fn others(
        &self,
        (file, handle): (FileId, HandleId),
        bytes: Range<u64>,
    ) -> impl Iterator<Item = Lock> {
        let meets = move |range: &Range<u64>| range.start < bytes.end && bytes.start < range.end;
        self.locks
            .iter()
            .filter(move |lock| lock.0 == file && lock.1 != handle && meets(&lock.2))
            .map(|lock| lock.3)
    }

    pub(super) fn unlock(&mut self, handle: HandleId, bytes: Range<u64>) {
        for (file, owner, held, lock) in std::mem::take(&mut self.locks) {
            let bytes = if owner == handle { bytes.clone() } else { 0..0 };
            let left = [held.start..held.end.min(bytes.start), held.start.max(bytes.end)..held.end];
            self.locks.extend(
                left.into_iter().filter(|part| !part.is_empty()).map(|part| (file, owner, part, lock)),
            );
        }
    }
}

#[derive(Debug)]
pub(super) struct SimCommons {
    pub(super) disk: SimDisk,
    pub(super) id: HandleId,
    pub(super) name: Name,
}

impl SimCommons {
    fn with<T>(&self, act: impl FnOnce(&mut State, FileId) -> io::Result<T>) -> io::Result<T> {
        let state = &mut self.disk.machine.lock().state;
        let file = state.file_of(self.id)?;
        act(state, file)
    }
}

impl CommonsFile for SimCommons {
    fn try_lock(&self, bytes: Range<u64>, lock: Lock) -> io::Result<bool> {
        self.with(|state, file| {
            let conflicts = |other: Lock| other == Lock::Exclusive || lock == Lock::Exclusive;
            if lock != Lock::None
                && (state.is_locked_whole(file)
                    || state.shares.others((file, self.id), bytes.clone()).any(conflicts))
            {
                return Ok(false);
            }
            state.shares.unlock(self.id, bytes.clone());
            state.shares.locks.extend((lock != Lock::None).then_some((file, self.id, bytes, lock)));
            Ok(true)
        })
    }

    fn is_locked(&self, bytes: Range<u64>) -> io::Result<bool> {
        self.with(|state, file| {
            Ok(state.is_locked_whole(file) || state.shares.others((file, self.id), bytes).next().is_some())
        })
    }

    fn map(&self, number: usize) -> io::Result<Region> {
        let zeros = Region::of_zeros()?;
        self.with(|state, file| Ok(state.shares.regions.entry((file, number)).or_insert(zeros).clone()))
    }

    fn write_at_once(&self, words: &[u32]) -> io::Result<()> {
        self.map(0).map(|region| region.write(0, words))
    }

    fn clear(&self) -> io::Result<()> {
        self.with(|state, file| {
            state.shares.regions.retain(|(owner, _), _| *owner != file);
            Ok(())
        })
    }

    fn has_its_name(&self) -> bool {
        self.with(|state, file| Ok(state.find(&self.name)? == file)).unwrap_or(false)
    }
}

impl Drop for SimCommons {
    fn drop(&mut self) {
        self.disk.machine.lock().state.close(self.id);
    }
}
