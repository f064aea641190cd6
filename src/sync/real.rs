//! What the coordination code runs on outside the models.

use std::num::NonZero;
use std::sync::atomic::Ordering::Relaxed;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::time::{Duration, Instant};
pub(crate) use std::{thread, thread_local};

use once_cell::race::{OnceBox, OnceNonZeroUsize};

pub(crate) use super::plain::{Condvar, Mutex, MutexGuard};

pub(crate) fn now() -> Instant {
    Instant::now()
}

pub(crate) fn cores() -> usize {
    static CORES: OnceNonZeroUsize = OnceNonZeroUsize::new();
    CORES.get_or_init(|| thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN)).get()
}

/// The most threads that are woken at once.
pub(crate) fn crowd() -> usize {
    8 * cores()
}

/// Lets other threads run. Returns `false`, without doing so, if the caller had better sleep: a yield to a busy
/// process costs that one's whole time slice, where a sleeper gets its core back as soon as it is woken.
pub(crate) fn try_yield() -> bool {
    const TIME_SLICE: Duration = Duration::from_millis(1);
    const RESPITE: Duration = Duration::from_millis(50);
    static START: OnceBox<Instant> = OnceBox::new();
    /// In microseconds from there.
    static RESUME: AtomicU64 = AtomicU64::new(0);
    let start = START.get_or_init(|| Box::new(now()));
    let before = start.elapsed();
    if before < Duration::from_micros(RESUME.load(Relaxed)) {
        return false;
    }
    thread::yield_now();
    let after = start.elapsed();
    if after - before >= TIME_SLICE {
        RESUME.store((after + RESPITE).as_micros() as u64, Relaxed);
    }
    true
}

/// A value that threads sleep on.
#[derive(Debug, Default)]
pub(crate) struct Signal<T>(Mutex<T>, Condvar);

impl<T> Signal<T> {
    pub(crate) fn wait_for<R>(&self, mut ready: impl FnMut(&mut T) -> Option<R>) -> R {
        let mut value = self.0.lock();
        loop {
            match ready(&mut value) {
                Some(result) => return result,
                None => value = self.1.wait(value, None),
            }
        }
    }

    pub(crate) fn change(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.0.lock());
    }

    pub(crate) fn notify_one(&self) {
        self.1.notify_one();
    }

    pub(crate) fn notify_all(&self) {
        self.1.notify_all();
    }
}
