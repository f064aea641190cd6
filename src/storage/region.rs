//! [`Region`]: memory that several processes see, and can sleep on.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering, fence};
use std::time::Duration;
use std::{fmt, io, slice};

use memmap2::{MmapOptions, MmapRaw};

use super::Process;

/// As in SQLite's wal-index.
pub(crate) const REGION_BYTES: usize = 32 << 10;

/// Makes each store, unless a simulated process has died.
type Pulse = Arc<dyn Fn(&dyn Fn()) + Send + Sync>;

struct Mapped(ManuallyDrop<MmapRaw>, Process);

impl Drop for Mapped {
    fn drop(&mut self) {
        // In a child the addresses are free, or something else's.
        if !self.1.is_left() {
            // SAFETY: nothing uses it after this.
            unsafe { ManuallyDrop::drop(&mut self.0) };
        }
    }
}

/// Places are counted in 32-bit words. Anybody may have written anything there. It must not be used in
/// the child of a `fork`.
#[derive(Clone)]
pub struct Region {
    mapped: Arc<Mapped>,
    pulse: Option<Pulse>,
}

impl Region {
    /// The `number`th of `file`, which is that long.
    pub(super) fn of_file(file: &File, number: usize) -> io::Result<Region> {
        let map = || {
            let map =
                MmapOptions::new().offset((number * REGION_BYTES) as u64).len(REGION_BYTES).map_raw(file)?;
            // In a child it would keep the file's description, and so its locks, alive.
            #[cfg(target_os = "linux")]
            map.advise(memmap2::Advice::DontFork)?;
            Ok(map)
        };
        super::descriptor::between_forks(map).map(Region::new)
    }

    #[cfg(feature = "sim")]
    pub(super) fn of_zeros() -> io::Result<Region> {
        memmap2::MmapMut::map_anon(REGION_BYTES).map(|map| Region::new(map.into()))
    }

    fn new(map: MmapRaw) -> Region {
        Region { mapped: Arc::new(Mapped(ManuallyDrop::new(map), Process::current())), pulse: None }
    }

    #[cfg(all(test, feature = "sim", not(walfold_loom)))]
    pub(crate) fn with_pulse(self, pulse: Pulse) -> Region {
        Region { pulse: Some(pulse), ..self }
    }

    fn words(&self) -> &[AtomicU32] {
        // SAFETY: the mapping is this long, aligned, writable, and lives as long as `self`.
        unsafe { slice::from_raw_parts(self.mapped.0.as_ptr().cast(), REGION_BYTES / 4) }
    }

    fn longs(&self) -> &[AtomicU64] {
        // SAFETY: likewise. Callers use each place at one size only.
        unsafe { slice::from_raw_parts(self.mapped.0.as_ptr().cast(), REGION_BYTES / 8) }
    }

    /// Returns `None` if the store was not made.
    fn store<T>(&self, store: impl Fn() -> T) -> Option<T> {
        let Some(pulse) = &self.pulse else { return Some(store()) };
        let result = Cell::new(None);
        pulse(&|| result.set(Some(store())));
        result.into_inner()
    }

    pub(crate) fn word(&self, at: usize) -> u32 {
        self.words()[at].load(SeqCst)
    }

    pub(crate) fn read<const N: usize>(&self, at: usize) -> [u32; N] {
        let words = &self.words()[at..at + N];
        std::array::from_fn(|at| words[at].load(SeqCst))
    }

    pub(crate) fn write(&self, at: usize, values: &[u32]) {
        let places = &self.words()[at..at + values.len()];
        self.store(|| {
            places.iter().zip(values).for_each(|(word, value)| word.store(*value, Ordering::Release))
        });
        fence(SeqCst);
    }

    /// Changes a word at one stroke, and returns what it was.
    pub(crate) fn change(&self, at: usize, change: impl Fn(u32) -> u32) -> u32 {
        let changed = self.store(|| self.words()[at].fetch_update(SeqCst, SeqCst, |old| Some(change(old))));
        changed.and_then(Result::ok).unwrap_or_else(|| self.word(at))
    }

    /// The two words from `at`, which is even.
    pub(crate) fn long(&self, at: usize) -> u64 {
        self.longs()[at / 2].load(SeqCst)
    }

    /// As [`change`](Self::change). It stores nothing that is there already.
    pub(crate) fn change_long(&self, at: usize, change: impl Fn(u64) -> u64) -> u64 {
        let (old, update) = (self.long(at), |old: u64| Some(change(old)).filter(|new| *new != old));
        let changed = update(old)
            .and_then(|_| self.store(|| self.longs()[at / 2].fetch_update(SeqCst, SeqCst, update)));
        changed.map_or(old, |changed| changed.unwrap_or_else(|old| old))
    }

    /// Sleeps for at most `time`, unless the word is no longer `seen`. It may wake for no reason.
    pub(crate) fn wait(&self, at: usize, seen: u32, time: Duration) {
        #[cfg(target_os = "linux")]
        {
            use rustix::thread::futex::{Flags, wait};
            let _ = wait(&self.words()[at], Flags::empty(), seen, time.try_into().ok().as_ref());
        }
        #[cfg(not(target_os = "linux"))]
        if self.word(at) == seen {
            std::thread::sleep((time / 16).max(time.min(Duration::from_micros(100))));
        }
    }

    /// Moves the word on, and wakes up to `most` who wait on it. Returns whether it knows of any.
    pub(crate) fn signal(&self, at: usize, most: u32) -> bool {
        self.change(at, |word| word.wrapping_add(1));
        #[cfg(target_os = "linux")]
        if most > 0 {
            use rustix::thread::futex::{Flags, wake};
            return wake(&self.words()[at], Flags::empty(), most.min(i32::MAX as u32))
                .is_ok_and(|woken| woken > 0);
        }
        let _ = most;
        false
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Region")
    }
}
