//! The protocol between the processes that share a database: SQLite's, and walfold's on top of it.
//!
//! | file | its job |
//! |---|---|
//! | `presence` | who has the database open: locks on the database file |
//! | `index` | SQLite's `-shm`: the log's published end, the table of its frames, and SQLite's locks |
//! | `board` | what walfold processes tell each other |
//! | `hold` | a process's read mark |
//! | `baton`, `pace` | which process may give out LSNs, and when none may, so that SQLite can write |
//!
//! Suppose that the processes A and B each commit:
//!
//! 1. A takes the baton, with SQLite's write lock *shared*, writes its frames, and posts the new tip.
//! 2. A lets the baton go. B takes it, reads A's frames, and does the same.
//! 3. The first to find nobody syncing syncs up to the tip, and publishes all of it in the `-shm`.
//! 4. Each acknowledges its commit, and gives up the write lock.
//!
//! The invariants:
//!
//! 1. Whoever has written or read an unpublished frame holds the write lock until it is published. So
//!    SQLite, which appends at the published end, overwrites only what dead processes left.
//! 2. Whoever reads the files holds a read mark no later than the oldest state that it needs.
//! 3. A process that is idle holds neither.
//! 4. Every lock goes with its process, and no wait relies on being woken.
//! 5. Every change of shared memory leaves it whole, or else plainly in need of repair.
//! 6. Nothing in shared memory is needed after a power cut.

mod baton;
mod board;
mod hold;
mod index;
mod pace;
mod presence;

use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

pub(crate) use baton::{Baton, Wait};
pub(crate) use board::{Board, Count, Label, Tip};
pub(crate) use hold::{Hold, clear_marks};
pub(crate) use index::{WalIndex, published_end};
pub(crate) use presence::{Company, Presence};

use crate::error::Result;
use crate::storage::Commons;

/// The shared memory of one database.
#[derive(Debug)]
pub(crate) struct Share {
    pub(crate) index: WalIndex,
    pub(crate) board: Board,
}

/// Unlocks its bytes when it is dropped.
#[derive(Debug)]
#[must_use]
pub(crate) struct Locked<'a>(&'a Commons, Range<u64>);

impl<'a> Locked<'a> {
    fn try_take(file: &'a Commons, bytes: Range<u64>) -> Result<Option<Locked<'a>>> {
        Ok(file.try_lock(bytes.clone(), crate::storage::Lock::Exclusive)?.then(|| Locked(file, bytes)))
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        self.0.unlock(self.1.clone());
    }
}

/// Tries at once, and then at growing intervals until `patience` is out.
pub(crate) fn poll<T>(
    patience: Duration,
    mut attempt: impl FnMut() -> Result<Option<T>>,
) -> Result<Option<T>> {
    let mut started = None;
    loop {
        if let Some(done) = attempt()? {
            return Ok(Some(done));
        }
        match started.get_or_insert_with(Instant::now).elapsed() {
            waited if waited >= patience => return Ok(None),
            waited if waited < Duration::from_micros(30) => std::thread::yield_now(),
            waited => std::thread::sleep((waited / 4).min(Duration::from_millis(2))),
        }
    }
}

/// Microseconds on a clock that all processes read. It can jump, which at worst ends a wait early.
fn clock() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(1, |time| time.as_micros() as u64)
}

fn since(then: u64, now: u64) -> Duration {
    Duration::from_micros(now.abs_diff(then))
}
