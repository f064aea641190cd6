//! A database on a simulated disk, a deadline, and an executor that counts.

use std::pin::Pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use std::{panic, thread};

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{FrameSubmission, GroupCommitConfig, Options, TransactionFrameBatch, Wal};

use crate::common::HANG;
use crate::pause::Pause;

pub const DB: &str = "app.db";
pub const LOG: &str = "app.db-wal";
pub const PAGE: usize = 512;
pub const HOUR: Duration = Duration::from_secs(3600);

pub type Task<'a, T> = Pin<Box<dyn Future<Output = T> + 'a>>;

pub fn small_pages() -> Options {
    Options::default().page_size(PAGE)
}

/// The queue has room for one commit at a time.
pub fn narrow() -> GroupCommitConfig {
    GroupCommitConfig::default().max_queue_bytes(1)
}

pub fn open(options: Options) -> (SimDisk, Wal) {
    let disk = SimDisk::new(1);
    let wal = Wal::open(DB, options.storage(disk.clone())).unwrap();
    (disk, wal)
}

/// A batch that fills the first `pages` pages, and belongs to no transaction.
pub fn bare_batch(pages: u32) -> TransactionFrameBatch {
    let frames = (1..=pages).map(|page| FrameSubmission::new(page, &[7; PAGE]));
    TransactionFrameBatch::seal(PAGE, pages, frames).unwrap()
}

/// Has `submit` start a flush, and holds that inside its sync.
pub fn hold_flush<T>(disk: &SimDisk, submit: impl FnOnce() -> T + Send + 'static) -> Pause {
    let pause = Pause::at(disk, OpKind::Sync, LOG);
    thread::spawn(move || drop(submit()));
    pause.wait_until_reached();
    pause
}

/// Makes two commits that take a new log past `threshold`, and holds the background checkpoint in
/// its sync of the database.
pub fn hold_checkpoint(disk: &SimDisk, wal: &Wal, threshold: u64) -> Pause {
    // A database's first commit syncs it too.
    wal.commit(bare_batch(1)).unwrap();
    let pause = Pause::at(disk, OpKind::Sync, DB);
    wal.commit(bare_batch((threshold / PAGE as u64) as u32)).unwrap();
    pause.wait_until_reached();
    pause
}

/// Runs `test` on a thread, and fails if it hangs.
pub fn within_deadline(test: impl FnOnce() + Send + 'static) {
    let (alive, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _alive = alive;
        test();
    });
    // Later than the deadlines inside the test, whose messages say more.
    assert_eq!(ended.recv_timeout(HANG * 3 / 2), Err(mpsc::RecvTimeoutError::Disconnected), "the test hangs");
    thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause));
}

struct Notice(usize, mpsc::Sender<usize>);

impl Wake for Notice {
    fn wake(self: Arc<Self>) {
        let _ = self.1.send(self.0);
    }
}

/// Polls each task once, in order, and calls `release`. Then it polls a task once for each wake,
/// and fails if they need more than `wakes_each` on average. Returns their outputs.
pub fn run_counted<T>(mut tasks: Vec<Task<'_, T>>, wakes_each: usize, release: impl FnOnce()) -> Vec<T> {
    let count = tasks.len();
    let (notify, woken) = mpsc::channel();
    let wakers: Vec<Waker> = (0..count).map(|at| Arc::new(Notice(at, notify.clone())).into()).collect();
    let mut outputs: Vec<Option<T>> = tasks.iter().map(|_| None).collect();
    let mut finishes = |at: usize| {
        if outputs[at].is_some() {
            return false;
        }
        if let Poll::Ready(output) = tasks[at].as_mut().poll(&mut Context::from_waker(&wakers[at])) {
            outputs[at] = Some(output);
        }
        outputs[at].is_some()
    };
    let mut left = (0..count).filter(|at| !finishes(*at)).count();
    release();
    let mut wakes = 0;
    while left > 0 {
        let at = woken.recv_timeout(HANG).unwrap_or_else(|_| panic!("{left} tasks were never woken"));
        wakes += 1;
        assert!(wakes <= wakes_each * count, "{wakes} wakes, and {left} of {count} tasks still wait");
        left -= usize::from(finishes(at));
    }
    outputs.into_iter().flatten().collect()
}
