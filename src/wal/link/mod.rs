//! [`Link`]: the one seam through which a [`Wal`](super::Wal) shares its files with other processes.
//!
//! Each process keeps its own page index, and reads other processes' frames into it. While it has the
//! baton it works as an exclusive log does. `src/share/` has the protocol.
//!
//! | file | its job |
//! |---|---|
//! | `arrive`, `depart` | opening and closing beside others |
//! | `follow` | bringing the index up to what is published |
//! | `mend` | rebuilding a `-shm` that is torn or wrong |
//! | `readers` | keeping a read mark for as long as anybody reads, and no older than it must be |
//! | `entry` | getting the baton, and letting it go |
//! | `flush` | writing, sharing a sync, publishing |
//! | `way` | getting other processes out of a checkpoint's way |
//! | `keeper` | the thread that does all this while no caller does |
//!
//! Its lock comes after the appender's and before the coordinator's.

mod arrive;
mod depart;
mod entry;
#[cfg(all(test, feature = "sim", not(walfold_loom)))]
mod explorer;
mod flush;
mod follow;
mod keeper;
mod mend;
mod readers;
mod way;

use std::io;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::{Duration, Instant};

pub(super) use arrive::{arrive, join, start};
use depart::abandon;
#[cfg(feature = "vfs")]
pub(super) use depart::try_become_exclusive;
pub(super) use depart::{close, depart, remove_files, shorten_log, stop};
pub(super) use entry::{Entry, Manner, enter, enter_at_once, poll_enter, redefine};
#[cfg(feature = "vfs")]
pub(super) use flush::publish_written;
pub(super) use flush::{flush, sync_all};
pub(super) use follow::announce_identity;
use keeper::Keeper;
use readers::Readers;
pub(super) use readers::{generation, lease, release, vouch};
pub(super) use way::{Checkpointing, Pace, begin_checkpoint, clear_way, reset};

use super::shared::Shared;
use crate::error::{Error, Result};
use crate::format::IndexHeader;
use crate::lsn::Lsn;
use crate::share::{Baton, Hold, Presence, Share, Tip};
use crate::storage::Process;
use crate::sync::plain::{Condvar, Mutex, MutexGuard};

/// How long a reader waits for a process that has been stopped in the middle of changing shared memory.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(super) struct Link {
    share: Share,
    presence: Presence,
    shared: Weak<Shared>,
    process: Process,
    state: Mutex<State>,
    /// The thread that was waiting for the baton has stopped.
    baton_news: Condvar,
    readers: Readers,
    /// One at a time carries the readers.
    carrying: Mutex<()>,
    keeper: Keeper,
    /// Held while it departs.
    has_left: Mutex<bool>,
    /// Pins before this LSN may have lost their pages, to a `-shm` that was scribbled on.
    condemned: AtomicU64,
    /// The durable LSN as it gave up its locks for good. Later ones may be other commits than it knows.
    abandoned_at: AtomicU64,
    /// The log has been reset since waiting submitters last heard.
    has_new_room: AtomicBool,
    /// All others have left, and are kept out: the log is an exclusive one until it is closed.
    is_over: AtomicBool,
}

#[derive(Debug, Default)]
struct State {
    /// The generation that the index is of.
    serial: u32,
    /// The header that the index has been brought up to.
    published: IndexHeader,
    hold: Hold,
    /// When the hold was last taken, and last given a value of its own.
    held_at: Option<Instant>,
    marked_at: Option<Instant>,
    /// Older pins have been carried past all commits up to here.
    carried_to: Lsn,
    baton: Baton,
    /// It has the baton, and the appender is at the log's end, which is `tip`.
    is_ours: bool,
    tip: Tip,
    /// Those who have an [`Entry`], and those who are about to publish.
    entries: usize,
    publishers: usize,
    /// A thread is waiting for the baton on behalf of all.
    has_waiter: bool,
    /// Tasks that want it, for which the keeper waits.
    tasks: Vec<Waker>,
    /// The keeper has got it for them.
    is_inviting: bool,
    /// The hold has been scribbled on, and no newer header has been shown since.
    doubts_readers: bool,
    buffer: Vec<u8>,
}

/// A link under its lock.
struct At<'a> {
    shared: &'a Shared,
    link: &'a Link,
    share: &'a Share,
    state: MutexGuard<'a, State>,
}

impl At<'_> {
    /// Once the locks are given up, others may have overwritten whatever was not published.
    fn check_not_abandoned(&self) -> Result<()> {
        match self.link.abandoned_at.load(SeqCst) {
            u64::MAX => Ok(()),
            _ => Err(Error::Closed),
        }
    }
}

impl Link {
    #[cfg(feature = "vfs")]
    pub(super) fn is_another_coming(&self) -> bool {
        self.share.board.is_another_coming()
    }

    fn new(shared: &Arc<Shared>, share: Share, presence: Presence) -> Link {
        Link {
            share,
            presence,
            shared: Arc::downgrade(shared),
            process: Process::current(),
            state: Mutex::default(),
            baton_news: Condvar::default(),
            readers: Readers::default(),
            carrying: Mutex::default(),
            keeper: Keeper::default(),
            has_left: Mutex::default(),
            condemned: AtomicU64::new(0),
            abandoned_at: AtomicU64::new(u64::MAX),
            has_new_room: AtomicBool::new(false),
            is_over: AtomicBool::new(false),
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.is_over.load(SeqCst) || self.process.is_left()
    }

    /// For whoever has only the parts.
    pub(super) fn shared(&self) -> Result<Arc<Shared>> {
        self.shared.upgrade().ok_or(Error::Closed)
    }

    /// The last commit that any walfold process has synced and published.
    pub(super) fn durable_lsn(&self) -> Lsn {
        self.share.board.durable().min(Lsn::new(self.abandoned_at.load(SeqCst)))
    }

    /// Reads in what others have published.
    pub(super) fn catch_up(&self, shared: &Shared) -> Result<()> {
        if self.readers.is_behind(&self.share.index) {
            lease(self, shared).map(|()| release(self, shared))
        } else {
            Ok(())
        }
    }

    /// Counts one more reader, while another is counted already.
    pub(super) fn retain(&self) {
        self.readers.add();
    }

    /// Whether local transactions are allowed.
    pub(super) fn check_leader(&self) -> Result<()> {
        match self.share.board.has_follower() {
            true => Err(Error::NotAllowed { reason: "the database is a follower, in another process" }),
            false => Ok(()),
        }
    }

    /// The `-shm` needs room for as many frames as the log has room for.
    pub(super) fn reserve(&self, frames: u64) -> Result<()> {
        self.share.index.reserve(frames as usize + 2048)
    }

    /// The log is closed or poisoned.
    pub(super) fn stopped(&self) {
        self.keeper.rouse(&self.share);
    }

    fn lock<'a>(&'a self, shared: &'a Shared) -> At<'a> {
        At { shared, link: self, share: &self.share, state: self.state.lock() }
    }

    fn check(&self) -> Result<()> {
        if self.share.board.has_failed() {
            let cause = io::Error::other("a write or a sync has failed in another process");
            return Err(Error::Poisoned {
                cause: Arc::new(Error::io("go on with", self.share.board.path(), cause)),
            });
        }
        Ok(())
    }

    /// Runs a write or a sync of the log, whose failure concerns every process.
    fn or_fail_all<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        change().inspect_err(|error| {
            if !matches!(error, Error::Closed) {
                self.share.board.fail();
            }
        })
    }

    /// Tells this process's waiters what the link has found out. Call it under no lock.
    pub(super) fn announce(&self, shared: &Shared) {
        if let Err(failure) = self.check() {
            shared.coordinator.poison(failure);
        }
        shared.coordinator.confirm(shared.pages.inspect(|versions| versions.durable));
        if self.has_new_room.swap(false, SeqCst) {
            shared.coordinator.offer_room();
        }
    }
}
