//! The standard locks without poisoning: a panic that matters poisons the log instead.
//!
//! Loom never stands in for these, so they can be statics.

pub(crate) use std::sync::MutexGuard;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{PoisonError, TryLockError};
use std::time::Instant;

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) const fn new(value: T) -> Mutex<T> {
        Mutex(std::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        match self.0.try_lock() {
            Ok(guard) => Some(guard),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    pub(crate) fn into_inner(self) -> T {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Notifying it costs no system call while nobody sleeps.
#[derive(Debug, Default)]
#[cfg_attr(all(test, walfold_loom), allow(dead_code))]
pub(crate) struct Condvar {
    inner: std::sync::Condvar,
    /// Changes only under the mutex, which a notifier has held since.
    sleepers: AtomicUsize,
}

#[cfg_attr(all(test, walfold_loom), allow(dead_code))]
impl Condvar {
    pub(crate) fn wait<'a, T>(&self, guard: MutexGuard<'a, T>, until: Option<Instant>) -> MutexGuard<'a, T> {
        self.sleepers.fetch_add(1, Relaxed);
        let guard = match until.map(|deadline| deadline.saturating_duration_since(Instant::now())) {
            Some(time) => self.inner.wait_timeout(guard, time).unwrap_or_else(PoisonError::into_inner).0,
            None => self.inner.wait(guard).unwrap_or_else(PoisonError::into_inner),
        };
        self.sleepers.fetch_sub(1, Relaxed);
        guard
    }

    pub(crate) fn notify_one(&self) {
        if self.sleepers.load(Relaxed) > 0 {
            self.inner.notify_one();
        }
    }

    pub(crate) fn notify_all(&self) {
        if self.sleepers.load(Relaxed) > 0 {
            self.inner.notify_all();
        }
    }
}
