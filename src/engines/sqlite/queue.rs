//! Queueing for the writer's turn, on the time that the connection's busy handler allows.
//!
//! A writer must read the state that it will build on, so it has to have the turn when it takes its
//! SHARED lock. SQLite does not say then that it means to write. But after `SQLITE_BUSY` for the
//! RESERVED lock it unlocks, calls the busy handler and locks again, and that second SHARED queues.
//!
//! The handler of `busy_timeout` sleeps through the VFS, which grants the time to the queue instead.
//! Such a handler returns at once, so the writer keeps its place across calls. Any other handler may
//! block, and a turn handed to it would stall every writer: it is called from outside the queue.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use crate::{Error, Result, Transaction, Wal};

/// How long a writer queues each time that a custom busy handler says to try again.
const CUSTOM_HANDLER_WAIT: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
enum Sleep {
    Real,
    Expected,
    Granted(Duration),
}

thread_local! {
    static SLEEP: Cell<Sleep> = const { Cell::new(Sleep::Real) };
    static WAKER: Waker = unparker();
}

/// Says that this thread's next sleep is a refused writer's.
pub(super) fn expect_sleep() {
    SLEEP.set(Sleep::Expected);
}

/// Offers a sleep to the queue. If this returns `false`, the caller has to sleep.
pub(super) fn grant(time: Duration) -> bool {
    let expected = matches!(SLEEP.replace(Sleep::Real), Sleep::Expected);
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
    let mut wait = Duration::ZERO;
    while granted.is_none() {
        if let Some(tx) = try_turn(wal, wait)? {
            return Ok(Some(tx));
        }
        let (true, time) = ask() else { return Ok(None) };
        (granted, wait) = (time, CUSTOM_HANDLER_WAIT);
    }
    let mut place = pin!(wal.begin_exclusive_async());
    while let Some(time) = granted {
        if let Poll::Ready(tx) = poll_for(place.as_mut(), time) {
            return tx.map(Some);
        }
        granted = ask().1;
    }
    Ok(None)
}

fn poll_for<F: Future>(mut future: Pin<&mut F>, time: Duration) -> Poll<F::Output> {
    // A connection may be used while its thread's locals are being destroyed.
    let waker = WAKER.try_with(Waker::clone).unwrap_or_else(|_| unparker());
    let deadline = Instant::now() + time;
    loop {
        let poll = future.as_mut().poll(&mut Context::from_waker(&waker));
        if poll.is_ready() {
            return poll;
        }
        let Some(left) = deadline.checked_duration_since(Instant::now()) else { return poll };
        thread::park_timeout(left);
    }
}

fn unparker() -> Waker {
    struct Unparker(Thread);
    impl Wake for Unparker {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    Arc::new(Unparker(thread::current())).into()
}

#[cfg(test)]
mod tests {
    use std::sync::{Mutex, mpsc};

    use super::*;
    use crate::Options;

    #[test]
    fn writers_keep_the_order_of_their_arrival_across_calls_of_the_busy_handler() {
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
                calls.recv().unwrap();
            }
            drop(holder);
        });
        assert_eq!(served.into_inner().unwrap(), Vec::from_iter(0..8));
    }
}
