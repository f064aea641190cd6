//! Noticing a `fork`.
//!
//! A child gets copies of its parent's handles, but none of its other threads. The locks that those
//! held stay locked, and the files are still the parent's. So every handle notes its [`Process`], and
//! in another one it touches nothing.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceBox;

use super::descriptor;
use crate::error::{Error, Result};

/// The forks that lie between the first process and this one. Cheaper to read than the process id.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// The process in which something was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Process(u64);

impl Process {
    pub(crate) fn current() -> Process {
        static mut WATCHING: libc::pthread_once_t = libc::PTHREAD_ONCE_INIT;
        // The C libraries' declarations differ.
        #[cfg(target_vendor = "apple")]
        let watch_forks = Some(watch_forks as unsafe extern "C" fn());
        // SAFETY: the control is a static that nothing else touches. Unlike `Once`, the C library's
        // starts over in a child that was forked in the middle of it.
        unsafe { libc::pthread_once(&raw mut WATCHING, watch_forks) };
        Process(FORKS.load(Relaxed))
    }

    /// Whether this is a child of that process.
    #[inline]
    pub(crate) fn is_left(self) -> bool {
        FORKS.load(Relaxed) != self.0
    }

    #[inline]
    pub(crate) fn check(self) -> Result<()> {
        if self.is_left() { Err(Error::Inherited) } else { Ok(()) }
    }
}

extern "C" fn watch_forks() {
    extern "C" fn prepare() {
        descriptor::freeze();
    }
    extern "C" fn parent() {
        descriptor::thaw();
    }
    extern "C" fn child() {
        FORKS.fetch_add(1, Relaxed);
        descriptor::close_inherited();
    }
    // SAFETY: the handlers neither unwind nor allocate. It fails only for lack of memory.
    unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
}

/// A value of which each process makes its own, since the parent's may be locked for good.
#[derive(Debug)]
pub(crate) struct PerProcess<T>(OnceBox<(Process, T, PerProcess<T>)>);

impl<T> PerProcess<T> {
    pub(crate) const fn new() -> PerProcess<T> {
        PerProcess(OnceBox::new())
    }

    pub(crate) fn get_or(&self, make: impl Fn() -> T) -> &T {
        let (owner, value, descendants) =
            self.0.get_or_init(|| Box::new((Process::current(), make(), PerProcess::new())));
        if owner.is_left() { descendants.get_or(make) } else { value }
    }
}

impl<T: Default> PerProcess<T> {
    pub(crate) fn get(&self) -> &T {
        self.get_or(T::default)
    }
}

impl<T> Default for PerProcess<T> {
    fn default() -> PerProcess<T> {
        PerProcess::new()
    }
}

/// The core that this thread is on just now, where the system can tell at no cost.
pub(crate) fn current_core() -> Option<u32> {
    #[cfg(target_os = "linux")]
    // SAFETY: it takes nothing.
    return u32::try_from(unsafe { libc::sched_getcpu() }).ok();
    #[cfg(not(target_os = "linux"))]
    None
}
