//! The locks, threads and clock under the coordination code, so that loom can stand in for them.

use std::future::Future;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

#[cfg(all(test, walfold_loom))]
pub(super) use super::models::shim::*;
#[cfg(not(all(test, walfold_loom)))]
pub(super) use real::*;

#[cfg(not(all(test, walfold_loom)))]
mod real {
    use std::sync::PoisonError;
    use std::time::Instant;

    use once_cell::sync::Lazy;
    pub(crate) use parking_lot::{Mutex, MutexGuard};
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64};
    pub(crate) use std::{thread, thread_local};

    pub(crate) fn now() -> Instant {
        Instant::now()
    }

    pub(crate) fn cores() -> usize {
        static CORES: Lazy<usize> = Lazy::new(|| thread::available_parallelism().map_or(1, usize::from));
        *CORES
    }

    /// The most threads that are woken at once.
    pub(crate) fn crowd() -> usize {
        8 * cores()
    }

    #[derive(Debug, Default)]
    pub(crate) struct Condvar(parking_lot::Condvar);

    impl Condvar {
        pub(crate) fn wait<'a, T>(
            &self,
            mut guard: MutexGuard<'a, T>,
            until: Option<Instant>,
        ) -> MutexGuard<'a, T> {
            match until {
                Some(deadline) => drop(self.0.wait_until(&mut guard, deadline)),
                None => self.0.wait(&mut guard),
            }
            guard
        }

        pub(crate) fn notify_one(&self) {
            self.0.notify_one();
        }
    }

    /// A value that threads sleep on. It uses the standard condition variable, which wakes a whole
    /// group with one system call where `parking_lot`'s has each thread wake the next.
    #[derive(Debug, Default)]
    pub(crate) struct Signal<T>(std::sync::Mutex<T>, std::sync::Condvar);

    impl<T> Signal<T> {
        pub(crate) fn wait_for<R>(&self, mut ready: impl FnMut(&mut T) -> Option<R>) -> R {
            let mut value = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            loop {
                match ready(&mut value) {
                    Some(result) => return result,
                    None => value = self.1.wait(value).unwrap_or_else(PoisonError::into_inner),
                }
            }
        }

        pub(crate) fn change(&self, change: impl FnOnce(&mut T)) {
            change(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner));
        }

        pub(crate) fn notify_one(&self) {
            self.1.notify_one();
        }

        pub(crate) fn notify_all(&self) {
            self.1.notify_all();
        }
    }
}

/// Lets other threads run, without sleeping, until `flag` is raised or it is `until`.
pub(super) fn yield_until(flag: &AtomicBool, until: Instant) {
    while !flag.load(Relaxed) && now() < until {
        thread::yield_now();
    }
}

#[derive(Default)]
struct Parker {
    woken: Mutex<bool>,
    wake: Condvar,
}

impl Wake for Parker {
    fn wake(self: Arc<Self>) {
        *self.woken.lock() = true;
        self.wake.notify_one();
    }
}

/// Runs one of our own futures on this thread; `None` if `deadline` passes first. Every wait that
/// must not do I/O is written once, as a future, and blocks through this.
pub(crate) fn block_on<T>(future: impl Future<Output = T>, deadline: Option<Instant>) -> Option<T> {
    block_on_eagerly(future, deadline, Duration::ZERO)
}

/// As [`block_on`], for a future that is woken shortly before it is ready: after a wake-up the
/// thread yields for up to `stay_awake` before it sleeps again.
pub(crate) fn block_on_eagerly<T>(
    future: impl Future<Output = T>,
    deadline: Option<Instant>,
    stay_awake: Duration,
) -> Option<T> {
    let mut future = pin!(future);
    let parker = Arc::new(Parker::default());
    let waker = Waker::from(Arc::clone(&parker));
    let mut awake_until = None;
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(value);
        }
        let mut woken = parker.woken.lock();
        loop {
            let now = (deadline.is_some() || awake_until.is_some()).then(now);
            if std::mem::take(&mut *woken) {
                break;
            } else if deadline.is_some() && now >= deadline {
                return None;
            } else if now < awake_until {
                drop(woken);
                thread::yield_now();
                woken = parker.woken.lock();
            } else {
                woken = parker.wake.wait(woken, deadline);
            }
        }
        awake_until = (!stay_awake.is_zero()).then(|| now() + stay_awake);
    }
}
