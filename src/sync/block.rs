//! Waiting on a thread.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use super::{Condvar, Mutex, cores, now, try_yield};

/// Lets other threads run, without sleeping, until `is_ready` or it is `until`, for as long as that pays.
pub(crate) fn yield_until(is_ready: impl Fn() -> bool, until: Instant) {
    while !is_ready() && now() < until && try_yield() {}
}

/// Keeps the core until `is_ready`, for at most `time`. For what a thread on another core is about to do:
/// yielding would let in more threads that come to wait for the same.
pub(crate) fn spin_until(time: Duration, mut is_ready: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    while !is_ready() {
        if cores() == 1 || started.elapsed() >= time {
            return false;
        }
        (0..8).for_each(|_| std::hint::spin_loop());
    }
    true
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
                awake_until = awake_until.filter(|_| try_yield());
                woken = parker.woken.lock();
            } else {
                woken = parker.wake.wait(woken, deadline);
            }
        }
        awake_until = (!stay_awake.is_zero()).then(|| now() + stay_awake);
    }
}
