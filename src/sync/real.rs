//! What the coordination code runs on outside the models.

use std::num::NonZero;
pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64, fence};
use std::time::Instant;
pub(crate) use std::{thread, thread_local};

use once_cell::race::OnceNonZeroUsize;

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
