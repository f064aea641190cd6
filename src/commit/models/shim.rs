//! What `sync.rs` provides, made of loom's parts.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Instant;

pub(crate) use loom::sync::atomic::{AtomicBool, AtomicU64};
pub(crate) use loom::thread_local;

use super::clock;
pub(crate) use super::clock::now;

std::thread_local! {
    pub(super) static CROWD: std::cell::Cell<usize> = const { std::cell::Cell::new(8) };
}

pub(crate) fn cores() -> usize {
    1
}

pub(crate) fn crowd() -> usize {
    CROWD.get()
}

/// State that loom does not see. It is never held over a switch of threads.
pub(super) type Unseen<T> = parking_lot::Mutex<T>;

/// A point at which loom may switch threads. It tries the steps of one `Step` in either order, and
/// they order no memory.
#[derive(Debug, Default)]
pub(super) struct Step(loom::sync::Condvar);

impl Step {
    pub(super) fn take(&self) {
        self.0.notify_one();
    }
}

/// A parked thread, which the first of a notification and a timer wakes.
#[derive(Clone, Debug)]
pub(super) struct Sleeper(Arc<Unseen<Option<loom::thread::Thread>>>);

impl Sleeper {
    fn new() -> Sleeper {
        Sleeper(Arc::new(Unseen::new(Some(loom::thread::current()))))
    }

    /// Returns whether it was still asleep.
    pub(super) fn wake(&self) -> bool {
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

pub(crate) mod thread {
    use std::io;

    pub(crate) use loom::thread::{JoinHandle, current};

    use crate::commit::models::{clock, sink};

    pub(crate) fn yield_now() {
        clock::yielded();
        loom::thread::yield_now();
    }

    /// Its threads die of the sink's panic, as real ones do. Any other panic fails the model.
    pub(crate) struct Builder(loom::thread::Builder);

    impl Builder {
        pub(crate) fn new() -> Builder {
            Builder(loom::thread::Builder::new())
        }

        pub(crate) fn name(self, name: String) -> Builder {
            Builder(self.0.name(name))
        }

        pub(crate) fn spawn(self, work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
            self.0.spawn(|| sink::survive(work).unwrap_or_default())
        }
    }
}
