//! What `real.rs` provides, made of loom's parts.

pub(crate) mod clock;

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::time::Instant;

pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64, fence};
pub(crate) use loom::thread_local;

pub(crate) use self::clock::now;

std::thread_local! {
    pub(crate) static CROWD: std::cell::Cell<usize> = const { std::cell::Cell::new(8) };
}

pub(crate) fn cores() -> usize {
    1
}

pub(crate) fn crowd() -> usize {
    CROWD.get()
}

/// State that loom does not see. It is never held over a switch of threads.
pub(crate) type Unseen<T> = super::plain::Mutex<T>;

/// A point at which loom may switch threads. It tries the steps of one `Step` in either order, and
/// they order no memory.
#[derive(Debug, Default)]
pub(crate) struct Step(loom::sync::Condvar);

impl Step {
    pub(crate) fn take(&self) {
        self.0.notify_one();
    }
}

/// A parked thread, which the first of a notification and a timer wakes.
#[derive(Clone, Debug)]
pub(crate) struct Sleeper(Arc<Unseen<Option<loom::thread::Thread>>>);

impl Sleeper {
    fn new() -> Sleeper {
        Sleeper(Arc::new(Unseen::new(Some(loom::thread::current()))))
    }

    /// Returns whether it was still asleep.
    pub(crate) fn wake(&self) -> bool {
        self.0.lock().take().inspect(loom::thread::Thread::unpark).is_some()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

pub(crate) struct MutexGuard<'a, T>(&'a Mutex<T>, loom::sync::MutexGuard<'a, T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Mutex<T> {
        Mutex(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        MutexGuard(self, self.0.lock().unwrap())
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok().map(|guard| MutexGuard(self, guard))
    }
}

impl<T> Deref for MutexGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.1
    }
}

impl<T> DerefMut for MutexGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.1
    }
}

/// Loom's own has no timeouts.
#[derive(Debug, Default)]
pub(crate) struct Condvar {
    step: Step,
    sleepers: Unseen<VecDeque<Sleeper>>,
}

impl Condvar {
    pub(crate) fn wait<'a, T>(&self, guard: MutexGuard<'a, T>, until: Option<Instant>) -> MutexGuard<'a, T> {
        self.step.take();
        let sleeper = Sleeper::new();
        if until.is_some_and(|deadline| clock::expires(deadline, &sleeper)) {
            let mutex = guard.0;
            drop(guard);
            return mutex.lock();
        }
        self.sleep(guard, sleeper)
    }

    /// Loom switches threads neither on unlocking nor before parking, so no wake-up falls between.
    fn sleep<'a, T>(&self, guard: MutexGuard<'a, T>, sleeper: Sleeper) -> MutexGuard<'a, T> {
        self.sleepers.lock().push_back(sleeper);
        let mutex = guard.0;
        drop(guard);
        loom::thread::park();
        mutex.lock()
    }

    pub(crate) fn notify_one(&self) {
        self.step.take();
        let mut sleepers = self.sleepers.lock();
        while sleepers.pop_front().is_some_and(|sleeper| !sleeper.wake()) {}
    }
}

#[derive(Debug, Default)]
pub(crate) struct Signal<T>(Mutex<T>, Condvar);

impl<T> Signal<T> {
    pub(crate) fn wait_for<R>(&self, mut ready: impl FnMut(&mut T) -> Option<R>) -> R {
        let mut value = self.0.lock();
        loop {
            match ready(&mut value) {
                Some(result) => return result,
                None => value = self.1.sleep(value, Sleeper::new()),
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
        self.1.step.take();
        for sleeper in self.1.sleepers.lock().drain(..) {
            sleeper.wake();
        }
    }
}

/// The panic of a disk that was told to.
pub(crate) struct DiskPanic;

/// `None` if `work` met a [`DiskPanic`].
pub(crate) fn survive<T>(work: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(work)) {
        Ok(value) => Some(value),
        Err(panic) if panic.is::<DiskPanic>() => None,
        Err(panic) => resume_unwind(panic),
    }
}

/// Loom's default is too small for a whole log.
pub(crate) const STACK_WORDS: usize = 1 << 15;

pub(crate) mod thread {
    use std::io;

    pub(crate) use loom::thread::{JoinHandle, current};

    use super::{clock, survive};

    pub(crate) fn yield_now() {
        clock::yielded();
        loom::thread::yield_now();
    }

    /// Its threads die of a [`DiskPanic`](super::DiskPanic), as real ones do. Any other panic fails the model.
    pub(crate) struct Builder(loom::thread::Builder);

    impl Builder {
        pub(crate) fn new() -> Builder {
            Builder(loom::thread::Builder::new().stack_size(super::STACK_WORDS))
        }

        pub(crate) fn name(self, name: String) -> Builder {
            Builder(self.0.name(name))
        }

        pub(crate) fn spawn(self, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
            self.0.spawn(|| survive(work).unwrap_or_default())
        }
    }
}

pub(crate) fn try_yield() -> bool {
    thread::yield_now();
    true
}
