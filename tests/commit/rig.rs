//! One test body for both levels of the API, on a simulated disk that records who does what.

use std::ops::Deref;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use walfold::storage::sim::{Op, OpKind, SimDisk, Survival};
use walfold::*;

use crate::common::eventually;
use crate::pause::Pause;

pub const PAGE: usize = 512;
pub const FRAME: usize = PAGE + 24;
pub const LOG: &str = "app.db-wal";
pub const FLUSHER: &str = "walfold-flush";
pub const POLICIES: [GatherPolicy; 4] =
    [GatherPolicy::Off, GatherPolicy::Immediate, GatherPolicy::Window, GatherPolicy::Adaptive];

pub type Boxed<'a, T> = Pin<Box<dyn Future<Output = Result<T>> + Send + 'a>>;

/// Declares the calls that both levels have. Boxing their futures also shows that those are `Send`.
macro_rules! log_trait {
    ($calls:tt $futures:tt) => {
        log_trait!(@declare $calls $futures);
        log_trait!(@forward Wal $calls $futures);
        log_trait!(@forward GroupCommitConsolidator $calls $futures);
    };
    (@declare {$($call:ident($($arg:ident: $ty:ty),*) -> $out:ty;)*}
              {$($future:ident($($farg:ident: $fty:ty),*) -> $fout:ty;)*}) => {
        pub trait Log: Send + Sync {
            $(fn $call(&self, $($arg: $ty),*) -> $out;)*
            $(fn $future(&self, $($farg: $fty),*) -> Boxed<'_, $fout>;)*
        }
    };
    (@forward $level:ident {$($call:ident($($arg:ident: $ty:ty),*) -> $out:ty;)*}
                           {$($future:ident($($farg:ident: $fty:ty),*) -> $fout:ty;)*}) => {
        impl Log for $level {
            $(fn $call(&self, $($arg: $ty),*) -> $out { $level::$call(self, $($arg),*) })*
            $(fn $future(&self, $($farg: $fty),*) -> Boxed<'_, $fout> {
                Box::pin($level::$future(self, $($farg),*))
            })*
        }
    };
}

log_trait! {
    {
        commit(batch: TransactionFrameBatch) -> Result<Receipt>;
        commit_with(batch: TransactionFrameBatch, durability: Option<Durability>) -> Result<CommitOutcome>;
        submit(batch: TransactionFrameBatch) -> Result<Ticket>;
        try_submit(batch: &TransactionFrameBatch) -> Result<Ticket>;
        durable_lsn() -> Lsn;
        wait_for_lsn(lsn: Lsn) -> Result<()>;
        wait_for_lsn_timeout(lsn: Lsn, timeout: Duration) -> Result<()>;
        force_flush() -> Result<Lsn>;
        set_default_durability(durability: Durability) -> ();
        epoch() -> (Epoch, ConsolidationPhase);
        metrics() -> &ConsolidationMetrics;
        close() -> Result<()>;
    }
    {
        submit_async(batch: TransactionFrameBatch) -> Ticket;
        wait_for_lsn_async(lsn: Lsn) -> ();
        force_flush_async() -> Lsn;
    }
}

/// No timer of this configuration fires during a test.
pub fn config() -> GroupCommitConfig {
    GroupCommitConfig::default().policy(GatherPolicy::Immediate).deferred_interval(Duration::from_secs(3600))
}

pub fn options(disk: &SimDisk) -> Options {
    Options::default().storage(disk.clone()).page_size(PAGE)
}

pub fn file_options(disk: &SimDisk) -> WalFileOptions {
    WalFileOptions::default().storage(disk.clone()).page_size(PAGE)
}

/// Page 1, filled with `fill`.
pub fn one(fill: u8) -> TransactionFrameBatch {
    many(1, fill)
}

pub fn many(pages: u32, fill: u8) -> TransactionFrameBatch {
    let image = [fill; PAGE];
    TransactionFrameBatch::seal(PAGE, pages, (1..=pages).map(|page| FrameSubmission::new(page, &image)))
        .unwrap()
}

#[derive(Clone, Copy, Debug)]
pub enum Level {
    Wal,
    Consolidator,
}

impl Level {
    pub const BOTH: [Level; 2] = [Level::Wal, Level::Consolidator];

    pub fn open(self, disk: &SimDisk, config: GroupCommitConfig) -> Result<Arc<dyn Log>> {
        Ok(match self {
            Level::Wal => Arc::new(Wal::open("app.db", options(disk).group_commit(config))?),
            Level::Consolidator => {
                Arc::new(GroupCommitConsolidator::new(WalFile::open(LOG, file_options(disk))?, config)?)
            }
        })
    }
}

pub struct Rig {
    pub log: Arc<dyn Log>,
    pub disk: SimDisk,
    pub level: Level,
    ops: Arc<Mutex<Vec<(Op, Thread)>>>,
}

/// Runs `test` on a new log of each level.
pub fn on_both(config: GroupCommitConfig, test: impl Fn(Rig)) {
    for level in Level::BOTH {
        println!("{level:?}, {config:?}");
        let disk = SimDisk::new(1);
        let log = level.open(&disk, config.clone()).unwrap();
        let ops = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&ops);
        disk.add_hook(move |_, op| {
            seen.lock().unwrap().push((op.clone(), thread::current()));
            Ok(None)
        });
        test(Rig { log, disk, level, ops });
    }
}

impl Deref for Rig {
    type Target = dyn Log;

    fn deref(&self) -> &(dyn Log + 'static) {
        &*self.log
    }
}

impl Rig {
    pub fn stats(&self) -> ConsolidationMetricsSnapshot {
        self.metrics().snapshot()
    }

    pub fn await_waiters(&self, waiters: u64) {
        eventually("the waiters arrive", || self.stats().waiters() == waiters);
    }

    /// Waits for `lsn` without asking for a flush.
    pub fn await_durable(&self, lsn: Lsn) {
        eventually("the commit becomes durable", || self.durable_lsn() >= lsn);
    }

    pub fn pause_sync(&self) -> Pause {
        Pause::at(&self.disk, OpKind::Sync, LOG)
    }

    /// Starts `work` on a thread of its own. The result joins it.
    pub fn spawn<T, F>(&self, work: F) -> impl FnOnce() -> T + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&dyn Log) -> T + Send + 'static,
    {
        let log = Arc::clone(&self.log);
        let thread = thread::spawn(move || work(&*log));
        move || {
            eventually("the thread ends", || thread.is_finished());
            thread.join().unwrap()
        }
    }

    /// Commits on a thread of its own, and holds that inside its sync.
    pub fn stall(&self) -> (Pause, impl FnOnce() -> Result<Receipt> + use<>) {
        let pause = self.pause_sync();
        let leader = self.spawn(|log| log.commit(one(0)));
        pause.wait_until_reached();
        (pause, leader)
    }

    /// The operations on any file since the last call, each with its thread.
    pub fn take_ops(&self) -> Vec<(Op, Thread)> {
        std::mem::take(&mut self.ops.lock().unwrap())
    }

    /// The kind and length of each operation on the log since the last call.
    pub fn take_log_io(&self) -> Vec<(OpKind, usize)> {
        let on_log = self.take_ops().into_iter().filter(|(op, _)| op.path().ends_with(LOG));
        on_log.map(|(op, _)| (op.kind(), op.length())).collect()
    }

    pub fn survivors(&self) -> Vec<u8> {
        survivors(&self.disk)
    }
}

/// The fill of each commit that the harshest power cut would leave in the log now.
pub fn survivors(disk: &SimDisk) -> Vec<u8> {
    let mut fills = Vec::new();
    let log = WalFile::open(LOG, file_options(&disk.crash_image(0, Survival::Nothing))).unwrap();
    log.replay(|frame| {
        fills.extend(frame.page_count().map(|_| frame.frame().image()[0]));
        Ok::<(), Error>(())
    })
    .unwrap();
    fills
}

/// A waker that counts.
#[derive(Default)]
pub struct Task(AtomicUsize);

impl Wake for Task {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

impl Task {
    pub fn new() -> Arc<Task> {
        Arc::default()
    }

    pub fn poll<F: Future + Unpin>(self: &Arc<Self>, future: &mut F) -> Poll<F::Output> {
        Pin::new(future).poll(&mut Context::from_waker(&Waker::from(Arc::clone(self))))
    }

    pub fn wakes(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// The result of a future that is pending, after one wake-up and one poll.
    pub fn finish<F: Future + Unpin>(self: &Arc<Self>, future: &mut F) -> F::Output {
        eventually("the task is woken", || self.wakes() > 0);
        match self.poll(future) {
            Poll::Ready(output) => output,
            Poll::Pending => panic!("woken for nothing"),
        }
    }
}
