//! The process's allocator, counting the bytes in use.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub const MIB: usize = 1 << 20;

static LIVE: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn grow(bytes: usize) {
    PEAK.fetch_max(LIVE.fetch_add(bytes, Relaxed) + bytes, Relaxed);
}

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        grow(layout.size());
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }

    /// Counts only the difference: the system moves a large block by remapping it.
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        LIVE.fetch_sub(layout.size(), Relaxed);
        grow(size);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.realloc(pointer, layout, size) }
    }
}

/// The right to allocate. Each test takes it first, so that none counts another's bytes.
pub struct Meter {
    _turn: MutexGuard<'static, ()>,
}

/// Bytes over what was in use before.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub peak: usize,
    pub kept: usize,
}

impl Meter {
    pub fn take() -> Meter {
        static TURN: Mutex<()> = Mutex::new(());
        Meter { _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner) }
    }

    pub fn in_use(&self) -> usize {
        LIVE.load(Relaxed)
    }

    pub fn measure<T>(&self, work: impl FnOnce() -> T) -> (T, Usage) {
        let before = LIVE.load(Relaxed);
        PEAK.store(before, Relaxed);
        let result = work();
        let [peak, kept] = [&PEAK, &LIVE].map(|bytes| bytes.load(Relaxed).saturating_sub(before));
        (result, Usage { peak, kept })
    }
}
