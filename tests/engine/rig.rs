//! A database on a simulated disk, and ways to hold it still.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use futures_lite::future::{block_on, poll_once};
use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{CheckpointMode, CheckpointResult, GroupCommitConfig, Options, Transaction, Wal};

use crate::common::eventually;
use crate::pause::Pause;

pub const DB: &str = "app.db";
pub const LOG: &str = "app.db-wal";
pub const PAGE: usize = 512;
pub const HEADER: u64 = 32;
pub const FRAME: u64 = PAGE as u64 + 24;

/// Nothing happens by itself: a commit stays queued until somebody waits for it, and only a call
/// starts a checkpoint, which waits for no reader.
pub fn manual() -> Options {
    Options::default()
        .page_size(PAGE)
        .checkpoint_bytes(None)
        .reader_patience(Duration::ZERO)
        .group_commit(GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600)))
}

/// Checkpoints in the background at `frames` frames.
pub fn automatic(frames: u64) -> Options {
    Options::default().page_size(PAGE).checkpoint_bytes(frames * FRAME)
}

pub fn open(options: Options) -> (SimDisk, Wal) {
    let disk = SimDisk::new(1);
    let wal = reopen(&disk, options);
    (disk, wal)
}

pub fn reopen(disk: &SimDisk, options: Options) -> Wal {
    Wal::open(DB, options.storage(disk.clone())).unwrap()
}

pub fn get(tx: &Transaction, page: u32) -> u8 {
    let mut image = [0xee; PAGE];
    tx.read_page(page, &mut image).unwrap();
    image[0]
}

pub fn set(tx: &mut Transaction, page: u32, fill: u8) {
    tx.write_page(page, &[fill; PAGE]).unwrap();
}

pub fn poll<F: Future>(future: &mut Pin<Box<F>>) -> Option<F::Output> {
    block_on(poll_once(future))
}

pub fn log_len(disk: &SimDisk) -> u64 {
    disk.contents(LOG).unwrap().len() as u64
}

/// The greatest length that the log file is given from now on.
pub fn watch_log_len(disk: &SimDisk) -> Arc<AtomicU64> {
    let peak = Arc::new(AtomicU64::new(0));
    let seen = Arc::clone(&peak);
    disk.add_hook(move |_, op| {
        if matches!(op.kind(), OpKind::Write | OpKind::SetSize) && op.path().ends_with(LOG) {
            seen.fetch_max(op.offset() + op.length() as u64, SeqCst);
        }
        Ok(None)
    });
    peak
}

/// Runs `work` on a thread, which a failing test does not wait for.
pub fn spawn<T: Send + 'static>(wal: &Wal, work: impl FnOnce(Wal) -> T + Send + 'static) -> JoinHandle<T> {
    let wal = wal.clone();
    thread::spawn(move || work(wal))
}

/// Joins `thread`, and fails if it hangs.
pub fn finish<T>(thread: JoinHandle<T>) -> T {
    eventually("the thread ends", || thread.is_finished());
    thread.join().unwrap()
}

/// A call on another thread, held inside one operation of the disk.
pub struct Held<T>(Pause, JoinHandle<T>);

impl<T: Send + 'static> Held<T> {
    pub fn at(
        (disk, wal): (&SimDisk, &Wal),
        kind: OpKind,
        file: &'static str,
        call: impl FnOnce(Wal) -> T + Send + 'static,
    ) -> Held<T> {
        let pause = Pause::at(disk, kind, file);
        let thread = spawn(wal, call);
        pause.wait_until_reached();
        Held(pause, thread)
    }

    /// Lets it go on, as far as its next such operation.
    pub fn advance(self, disk: &SimDisk, kind: OpKind, file: &'static str) -> Held<T> {
        let next = Pause::at(disk, kind, file);
        self.0.resume();
        next.wait_until_reached();
        Held(next, self.1)
    }

    pub fn finish(self) -> T {
        self.0.resume();
        finish(self.1)
    }
}

/// Holds what is queued inside its sync.
pub fn hold_flush(disk: &SimDisk, wal: &Wal) -> Held<()> {
    Held::at((disk, wal), OpKind::Sync, LOG, |wal| {
        wal.force_flush().unwrap();
    })
}

/// Holds a checkpoint at the end of its first copy, while commits can still go on.
pub fn hold_checkpoint(disk: &SimDisk, wal: &Wal, mode: CheckpointMode) -> Held<CheckpointResult> {
    Held::at((disk, wal), OpKind::Sync, DB, move |wal| wal.checkpoint(mode).unwrap())
}

/// Raises a flag when dropped, so that helper threads stop even if the test panics.
pub struct RaiseOnDrop<'a>(pub &'a AtomicBool);

impl Drop for RaiseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
