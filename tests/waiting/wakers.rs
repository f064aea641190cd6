//! A waker is the caller's code: it is never woken, cloned or dropped under a lock of ours.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::io::ErrorKind;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::task::{Context, RawWaker, RawWakerVTable, Wake, Waker};
use std::thread::{self, ThreadId};
use std::time::Duration;

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{CheckpointMode, Error, Lsn, Options, Wal};

use crate::common::eventually;
use crate::pause::Pause;
use crate::rig::{
    DB, Task, bare_batch, hold_checkpoint, hold_flush, narrow, open, small_pages, within_deadline,
};

const THRESHOLD: u64 = 32 << 10;
/// The pages of a batch that has no room once the log is past its threshold.
const LARGE: u32 = 80;

/// A task whose executor is gone. Only its wakers own it, so a wake drops it.
struct Abandoned {
    future: Mutex<Pin<Box<dyn Future<Output = ()> + Send>>>,
    creator: ThreadId,
    is_let_go: Arc<AtomicBool>,
}

impl Wake for Abandoned {
    fn wake(self: Arc<Self>) {
        if thread::current().id() != self.creator {
            eventually("the creator has let go of the task", || self.is_let_go.load(SeqCst));
        }
    }
}

/// Polls `future` once, and leaves it to whoever has kept its waker.
fn abandon(future: impl Future<Output = ()> + Send + 'static) {
    let is_let_go = Arc::new(AtomicBool::new(false));
    let task = Arc::new(Abandoned {
        future: Mutex::new(Box::pin(future)),
        creator: thread::current().id(),
        is_let_go: Arc::clone(&is_let_go),
    });
    let waker = Waker::from(Arc::clone(&task));
    let _ = task.future.lock().unwrap().as_mut().poll(&mut Context::from_waker(&waker));
    drop((task, waker));
    is_let_go.store(true, SeqCst);
}

fn assert_reopens(disk: &SimDisk, commits: u64) {
    eventually("the files are unlocked", || match Wal::open(DB, Options::default().storage(disk.clone())) {
        Err(Error::Locked { .. }) => false,
        opened => {
            assert!(opened.unwrap().durable_lsn() >= Lsn::new(commits), "a commit was lost");
            true
        }
    });
}

/// Gives the last `Wal` to `abandon_it` while a background checkpoint is under way, which then fails.
fn outlive_a_failing_checkpoint(abandon_it: impl FnOnce(Wal) + Send + 'static) {
    within_deadline(|| {
        let (disk, wal) = open(small_pages().checkpoint_bytes(THRESHOLD));
        let is_failing = Arc::new(AtomicBool::new(false));
        let fails = Arc::clone(&is_failing);
        // A database's first commit syncs it too.
        wal.commit(bare_batch(1)).unwrap();
        let pause = Pause::at(&disk, OpKind::Sync, DB);
        disk.add_hook(move |_, op| {
            let is_database_sync = op.kind() == OpKind::Sync && op.path().ends_with(DB);
            if is_database_sync && fails.swap(false, SeqCst) {
                Err(ErrorKind::Other.into())
            } else {
                Ok(None)
            }
        });
        wal.commit(bare_batch(LARGE)).unwrap();
        pause.wait_until_reached();
        abandon_it(wal);
        is_failing.store(true, SeqCst);
        pause.resume();
        assert_reopens(&disk, 2);
    });
}

#[test]
fn an_abandoned_task_that_waits_for_a_checkpoint_lets_the_files_go() {
    within_deadline(|| {
        let (disk, wal) = open(small_pages().checkpoint_bytes(THRESHOLD));
        let pause = hold_checkpoint(&disk, &wal, THRESHOLD);
        abandon(async move { drop(wal.submit_async(bare_batch(LARGE)).await) });
        pause.resume();
        assert_reopens(&disk, 2);
    });
}

#[test]
fn an_abandoned_task_that_waits_for_room_behind_its_own_snapshot_lets_the_files_go() {
    within_deadline(|| {
        let options = small_pages().max_log_bytes(2 * THRESHOLD).reader_patience(Duration::ZERO);
        let (disk, wal) = open(options);
        let snapshot = wal.snapshot();
        wal.commit(bare_batch(LARGE)).unwrap();
        abandon(async move {
            let _snapshot = snapshot;
            drop(wal.submit_async(bare_batch(LARGE)).await);
        });
        assert_reopens(&disk, 1);
    });
}

#[test]
fn an_abandoned_task_that_waits_for_room_survives_a_failing_checkpoint() {
    outlive_a_failing_checkpoint(|wal| {
        abandon(async move { drop(wal.submit_async(bare_batch(LARGE)).await) })
    });
}

#[test]
fn an_abandoned_task_that_waits_for_the_turn_survives_a_failing_checkpoint() {
    outlive_a_failing_checkpoint(|wal| {
        abandon(async move {
            let _holder = wal.begin_exclusive_async().await;
            drop(wal.begin_exclusive_async().await);
        });
    });
}

#[test]
fn an_abandoned_task_that_tails_survives_a_failing_checkpoint() {
    outlive_a_failing_checkpoint(|wal| {
        abandon(async move { drop(wal.tail_from_now().unwrap().next_async().await) });
    });
}

#[test]
fn an_abandoned_task_that_waits_for_its_commit_lets_the_files_go() {
    within_deadline(|| {
        let (disk, wal) = open(small_pages());
        abandon(async move { drop(wal.submit_async(bare_batch(1)).await.unwrap().await) });
        assert_reopens(&disk, 1);
    });
}

/// Makes calls that need the locks of the readers, the queue and the turn.
fn meddle(wal: &Wal) {
    thread_local!(static IS_MEDDLING: Cell<bool> = const { Cell::new(false) });
    if !IS_MEDDLING.replace(true) {
        drop((wal.snapshot(), wal.epoch(), wal.tail_from_now()));
        drop(wal.begin_exclusive_timeout(Duration::ZERO));
        IS_MEDDLING.set(false);
    }
}

/// A waker that [meddles](meddle) whenever it is woken, cloned or dropped.
fn meddling_waker(wal: &'static Wal) -> Waker {
    static TABLE: RawWakerVTable = RawWakerVTable::new(clone, visit, visit, visit);
    fn visit(wal: *const ()) {
        // SAFETY: the pointer was made from a `&'static Wal`.
        meddle(unsafe { &*wal.cast::<Wal>() });
    }
    fn clone(wal: *const ()) -> RawWaker {
        visit(wal);
        RawWaker::new(wal, &TABLE)
    }
    // SAFETY: the data is a shared reference that lives for ever, to a type that is `Sync`.
    unsafe { Waker::new(std::ptr::from_ref(wal).cast(), &TABLE) }
}

/// Queues five of `task`, each polled twice so that its waker is replaced, and cancels one. After
/// `release` the rest must end.
fn run_meddling(wal: &'static Wal, task: impl Fn() -> Task<'static, ()>, release: impl FnOnce()) {
    let poll = |tasks: &mut Vec<Task<'_, ()>>| {
        tasks.retain_mut(|task| {
            task.as_mut().poll(&mut Context::from_waker(&meddling_waker(wal))).is_pending()
        });
    };
    let mut tasks: Vec<_> = (0..5).map(|_| task()).collect();
    poll(&mut tasks);
    poll(&mut tasks);
    assert_eq!(tasks.len(), 5, "a task did not wait");
    drop(tasks.remove(2));
    release();
    eventually("the tasks end", || {
        poll(&mut tasks);
        tasks.is_empty()
    });
}

fn open_for_good(options: Options) -> (SimDisk, &'static Wal) {
    let (disk, wal) = open(options);
    (disk, Box::leak(Box::new(wal)))
}

#[test]
fn a_waker_may_call_the_log_while_it_waits_for_the_turn() {
    within_deadline(|| {
        let (_disk, wal) = open_for_good(small_pages());
        let holder = wal.begin_exclusive().unwrap();
        run_meddling(
            wal,
            || Box::pin(async { drop(wal.begin_exclusive_async().await.unwrap()) }),
            || drop(holder),
        );
    });
}

#[test]
fn a_waker_may_call_the_log_while_it_waits_for_room_in_the_queue() {
    within_deadline(|| {
        let (disk, wal) = open_for_good(small_pages().group_commit(narrow()));
        let pause = hold_flush(&disk, || wal.commit(bare_batch(1)));
        let submit =
            || -> Task<()> { Box::pin(async { drop(wal.submit_async(bare_batch(1)).await.unwrap()) }) };
        run_meddling(wal, submit, || pause.resume());
    });
}

#[test]
fn a_waker_may_call_the_log_while_it_waits_for_room_in_the_log() {
    within_deadline(|| {
        let (disk, wal) = open_for_good(small_pages().checkpoint_bytes(THRESHOLD));
        let pause = hold_checkpoint(&disk, wal, THRESHOLD);
        let submit =
            || -> Task<()> { Box::pin(async { drop(wal.submit_async(bare_batch(LARGE)).await.unwrap()) }) };
        run_meddling(wal, submit, || pause.resume());
    });
}

#[test]
fn a_waker_may_call_the_log_while_it_waits_for_an_lsn() {
    within_deadline(|| {
        let (disk, wal) = open_for_good(small_pages());
        let pause = hold_flush(&disk, || wal.commit(bare_batch(1)));
        let wait = || -> Task<()> { Box::pin(async { wal.wait_for_lsn_async(Lsn::new(1)).await.unwrap() }) };
        run_meddling(wal, wait, || pause.resume());
    });
}

#[test]
fn a_waker_may_call_the_log_while_it_tails_until_a_commit_a_failure_or_the_close() {
    let endings: [fn(&SimDisk, &Wal); 3] = [
        |_, wal| _ = wal.commit(bare_batch(1)).unwrap(),
        |disk, wal| {
            disk.add_hook(|_, _| Err(ErrorKind::Other.into()));
            wal.checkpoint(CheckpointMode::Restart).unwrap_err();
        },
        |_, wal| wal.close().unwrap(),
    ];
    within_deadline(move || {
        for end in endings {
            let (disk, wal) = open_for_good(small_pages());
            wal.commit(bare_batch(1)).unwrap();
            let next =
                || -> Task<()> { Box::pin(async { drop(wal.tail_from_now().unwrap().next_async().await) }) };
            run_meddling(wal, next, || end(&disk, wal));
        }
    });
}
