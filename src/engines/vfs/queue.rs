//! Queueing for the writer's turn, on the time that the connection's busy handler allows.
//!
//! A writer must read the state that it will build on, so it has to have the turn when it takes its
//! SHARED lock. SQLite does not say then that it means to write. But after `SQLITE_BUSY` for the
//! RESERVED lock it unlocks, calls the busy handler and locks again, and that second SHARED queues.
//! So does the first, for a statement that has just had to queue and is run again.
//!
//! The handler of `busy_timeout` sleeps through the VFS, which grants the time to the queue instead.
//! Such a handler returns at once, so the writer keeps its place across calls. Any other handler may
//! block, and a turn handed to it would stall every writer: it is called from outside the queue.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::sync::spin_until;
use crate::{Error, Result, Transaction, Wal};

/// How long a writer queues each time that a custom busy handler says to try again.
const CUSTOM_HANDLER_WAIT: Duration = Duration::from_millis(10);

/// Grants are added up to this much before a writer sleeps on them.
const LEAST_WAIT: Duration = Duration::from_millis(15);

/// A longer sleep is the application's own.
const LONGEST_BUSY_SLEEP: Duration = Duration::from_millis(100);

/// How long a writer keeps its core before it sleeps: about a short transaction, and about what sleeping costs.
const SPIN: Duration = Duration::from_micros(30);

#[derive(Clone, Copy)]
enum Sleep {
    Real,
    Expected,
    Granted(Duration),
}

thread_local! {
    static SLEEP: Cell<Sleep> = const { Cell::new(Sleep::Real) };
    static UNPARKER: Arc<Unparker> = Unparker::new();
}

/// Says that this thread's next sleep is a refused writer's.
pub(super) fn expect_sleep() {
    SLEEP.set(Sleep::Expected);
}

/// Offers a sleep to the queue. If this returns `false`, the caller has to sleep.
pub(super) fn grant(time: Duration) -> bool {
    let expected = matches!(SLEEP.replace(Sleep::Real), Sleep::Expected) && time <= LONGEST_BUSY_SLEEP;
    if expected {
        SLEEP.set(Sleep::Granted(time));
    }
    expected
}

/// The time granted since [`expect_sleep`].
pub(super) fn take_grant() -> Option<Duration> {
    match SLEEP.replace(Sleep::Real) {
        Sleep::Granted(time) => Some(time),
        Sleep::Real | Sleep::Expected => None,
    }
}

/// The turn, if it comes within `timeout`.
pub(super) fn try_turn(wal: &Wal, timeout: Duration) -> Result<Option<Transaction>> {
    match wal.begin_exclusive_timeout(timeout) {
        Err(Error::Timeout { .. }) => Ok(None),
        other => other.map(Some),
    }
}

/// The turn, if it comes before a sleep would pay.
fn snatch_turn(wal: &Wal) -> Result<Option<Transaction>> {
    let mut place = pin!(wal.queue_for_turn());
    let mut poll = || place.as_mut().poll(&mut Context::from_waker(Waker::noop()));
    let mut turn = poll();
    if turn.is_pending() {
        spin_until(SPIN, || wal.is_turn_free() || !wal.is_turn_coming());
        turn = poll();
    }
    match turn {
        Poll::Ready(turn) => wal.begin_in_turn(turn?, || None),
        Poll::Pending => Ok(None),
    }
}

/// The turn, unless `busy_handler` gives up first. `granted` is from the call that SQLite made.
pub(super) fn wait_for_turn(
    wal: &Wal,
    mut granted: Option<Duration>,
    busy_handler: impl Fn() -> bool,
) -> Result<Option<Transaction>> {
    let ask = || {
        expect_sleep();
        let goes_on = busy_handler();
        (goes_on, take_grant())
    };
    let mut has_asked = false;
    while granted.is_none() {
        let turn = if has_asked { try_turn(wal, CUSTOM_HANDLER_WAIT) } else { snatch_turn(wal) }?;
        if turn.is_some() {
            return Ok(turn);
        }
        let (true, time) = ask() else { return Ok(None) };
        (granted, has_asked) = (time, true);
    }
    let mut place = pin!(wal.queue_for_turn());
    // A connection may be used while its thread's locals are being destroyed.
    let unparker = UNPARKER.try_with(Arc::clone).unwrap_or_else(|_| Unparker::new());
    let waker = Waker::from(Arc::clone(&unparker));
    unparker.woken.store(false, Relaxed);
    let mut deadline = Instant::now();
    // SQLite's first sleeps are so short that a long queue would wake for nothing: ask for several.
    let mut wait_until = || {
        let now = Instant::now();
        while deadline < now + LEAST_WAIT
            && let Some(time) = granted
        {
            deadline = deadline.max(now) + time;
            granted = ask().1;
            if time.is_zero() {
                break;
            }
        }
        (deadline > now || granted.is_some()).then_some(deadline)
    };
    loop {
        if let Poll::Ready(turn) = place.as_mut().poll(&mut Context::from_waker(&waker)) {
            return wal.begin_in_turn(turn?, wait_until);
        }
        let mut may_spin = true;
        loop {
            let Some(deadline) = wait_until() else { return Ok(None) };
            let is_ready = || unparker.woken.swap(false, Acquire) || wal.is_turn_free();
            let spins = std::mem::take(&mut may_spin) && wal.is_turn_coming();
            if spins && spin_until(SPIN, is_ready) || unparker.wait(deadline) {
                break;
            }
        }
    }
}

struct Unparker {
    thread: Thread,
    woken: AtomicBool,
}

impl Unparker {
    fn new() -> Arc<Unparker> {
        Arc::new(Unparker { thread: thread::current(), woken: AtomicBool::new(false) })
    }

    /// Returns whether it was woken before `deadline`.
    fn wait(&self, deadline: Instant) -> bool {
        while !self.woken.swap(false, Acquire) {
            let Some(left) = deadline.checked_duration_since(Instant::now()) else { return false };
            thread::park_timeout(left);
        }
        true
    }
}

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Release);
        self.thread.unpark();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Mutex, mpsc};

    use super::*;
    use crate::Options;

    #[test]
    fn writers_that_sleep_keep_the_order_of_their_arrival_across_calls_of_the_busy_handler() {
        let dir = tempfile::tempdir().unwrap();
        let wal = Wal::open(dir.path().join("app.db"), Options::default()).unwrap();
        let (holder, served) = (wal.begin_exclusive().unwrap(), Mutex::new(Vec::new()));
        thread::scope(|scope| {
            for writer in 0..8 {
                let ((called, calls), wal, served) = (mpsc::channel(), &wal, &served);
                // The earlier a writer comes, the more often its time runs out.
                let time = Duration::from_millis(1 + writer);
                scope.spawn(move || {
                    let handler = || {
                        let _ = called.send(());
                        grant(time)
                    };
                    let _turn = wait_for_turn(wal, Some(time), handler).unwrap().unwrap();
                    served.lock().unwrap().push(writer);
                });
                // One more than it takes to start a sleep.
                calls.iter().nth(LEAST_WAIT.div_duration_f32(time) as usize + 1).unwrap();
            }
            drop(holder);
        });
        assert_eq!(served.into_inner().unwrap(), Vec::from_iter(0..8));
    }
}
