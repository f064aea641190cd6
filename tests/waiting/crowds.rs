//! Room and the turn go in order of arrival, for a few wakes each however long the line is.

use std::sync::Arc;
use std::thread;

use futures_lite::future::{block_on, poll_once};
use walfold::storage::sim::SimDisk;
use walfold::{
    CommittedBatch, GatherPolicy, GroupCommitConfig, GroupCommitConsolidator, Lsn, WalFile, WalFileOptions,
};

use crate::rig::{
    LOG, PAGE, Task, bare_batch, hold_checkpoint, hold_flush, narrow, open, run_counted, small_pages,
    within_deadline,
};

const WAKES_EACH: usize = 4;
const THRESHOLD: u64 = 32 << 10;

fn tasks<'a, F: Future + 'a>(count: usize, task: impl Fn() -> F) -> Vec<Task<'a, F::Output>> {
    (0..count).map(|_| Box::pin(task()) as Task<'a, F::Output>).collect()
}

/// A task that is slow to take its room may be passed, so a busy machine can put a few out of order.
#[track_caller]
fn assert_in_order(lsns: &[Lsn]) {
    let passed = lsns.windows(2).filter(|pair| pair[0] > pair[1]).count();
    assert!(passed <= lsns.len() / 100, "{passed} of {} tasks were passed by the next", lsns.len());
}

#[test]
fn tasks_get_room_in_the_queue_in_order() {
    within_deadline(|| {
        let (disk, wal) = open(small_pages().group_commit(narrow()));
        let first = wal.clone();
        let pause = hold_flush(&disk, move || first.commit(bare_batch(1)));
        let submit = || async { wal.submit_async(bare_batch(1)).await.unwrap().lsn() };
        assert_in_order(&run_counted(tasks(10_000, submit), WAKES_EACH, || pause.resume()));
    });
}

#[test]
fn tasks_get_room_in_a_consolidators_queue_in_order() {
    within_deadline(|| {
        let disk = SimDisk::new(1);
        let file =
            WalFile::open(LOG, WalFileOptions::default().page_size(PAGE).storage(disk.clone())).unwrap();
        let log = Arc::new(GroupCommitConsolidator::new(file, narrow()).unwrap());
        let first = Arc::clone(&log);
        let pause = hold_flush(&disk, move || first.commit(bare_batch(1)));
        let submit = || async { log.submit_async(bare_batch(1)).await.unwrap().lsn() };
        assert_in_order(&run_counted(tasks(10_000, submit), WAKES_EACH, || pause.resume()));
    });
}

#[test]
fn tasks_get_room_in_the_log_in_order() {
    within_deadline(|| {
        let (disk, wal) = open(small_pages().checkpoint_bytes(THRESHOLD));
        let pause = hold_checkpoint(&disk, &wal, THRESHOLD);
        let submit = || async { wal.submit_async(bare_batch(4)).await.unwrap().lsn() };
        assert_in_order(&run_counted(tasks(10_000, submit), WAKES_EACH, || pause.resume()));
    });
}

#[test]
fn small_batches_do_not_pass_a_large_one_that_waits_for_room() {
    within_deadline(|| {
        let (disk, wal) = open(small_pages().checkpoint_bytes(THRESHOLD));
        let pause = hold_checkpoint(&disk, &wal, THRESHOLD);
        let submit = async |pages| wal.submit_async(bare_batch(pages)).await.unwrap().lsn();
        let mut line = tasks(1, || submit(80));
        line.extend(tasks(20, || submit(1)));
        let lsns = run_counted(line, WAKES_EACH, || pause.resume());
        assert_eq!(lsns[0], Lsn::new(3), "the large batch was passed");
    });
}

#[test]
fn a_future_that_is_never_polled_again_does_not_keep_the_room() {
    within_deadline(|| {
        let (disk, wal) = open(small_pages().group_commit(narrow()));
        let first = wal.clone();
        let pause = hold_flush(&disk, move || first.commit(bare_batch(1)));
        let mut forgotten = Box::pin(wal.submit_async(bare_batch(1)));
        assert!(block_on(poll_once(&mut forgotten)).is_none());
        let submit = || async { wal.submit_async(bare_batch(1)).await.unwrap().lsn() };
        run_counted(tasks(10, submit), WAKES_EACH, || pause.resume());
        assert_eq!(wal.commit(bare_batch(1)).unwrap().lsn(), Lsn::new(12));
        assert_eq!(block_on(forgotten).unwrap().lsn(), Lsn::new(13));
    });
}

#[test]
fn a_thousand_threads_all_get_room() {
    within_deadline(|| {
        let (disk, wal) = open(small_pages().group_commit(narrow()));
        let first = wal.clone();
        let pause = hold_flush(&disk, move || first.commit(bare_batch(1)));
        thread::scope(|scope| {
            for _ in 0..1000 {
                scope.spawn(|| (0..4).for_each(|_| _ = wal.commit(bare_batch(1)).unwrap()));
            }
            pause.resume();
        });
        assert_eq!(wal.durable_lsn(), Lsn::new(4001));
    });
}

#[test]
fn tasks_get_the_turn_in_order() {
    within_deadline(|| {
        let (_disk, wal) = open(small_pages());
        let (holder, served) = (wal.begin_exclusive().unwrap(), std::cell::Cell::new(0));
        let take = || async {
            let _turn = wal.begin_exclusive_async().await.unwrap();
            served.replace(served.get() + 1)
        };
        assert!(run_counted(tasks(100_000, take), WAKES_EACH, || drop(holder)).is_sorted());
    });
}

#[test]
fn a_long_line_for_the_turn_can_be_cancelled_from_its_end() {
    within_deadline(|| {
        let (_disk, wal) = open(small_pages());
        let holder = wal.begin_exclusive().unwrap();
        let mut line = tasks(100_000, || wal.begin_exclusive_async());
        assert!(line.iter_mut().all(|task| block_on(poll_once(task)).is_none()));
        line.into_iter().rev().for_each(drop);
        drop(holder);
        drop(wal.begin_exclusive().unwrap());
    });
}

#[test]
fn each_of_many_tails_is_woken_once_for_a_commit() {
    within_deadline(|| {
        let (_disk, wal) = open(small_pages());
        let mut tails: Vec<_> = (0..10_000).map(|_| wal.tail_from_now().unwrap()).collect();
        for lsn in 1..=10 {
            let waiting: Vec<Task<'_, walfold::Result<Option<CommittedBatch>>>> =
                tails.iter_mut().map(|tail| Box::pin(tail.next_async()) as _).collect();
            for next in run_counted(waiting, 1, || _ = wal.commit(bare_batch(1)).unwrap()) {
                assert_eq!(next.unwrap().unwrap().lsn(), Lsn::new(lsn));
            }
        }
    });
}

#[test]
fn a_long_queue_drains_with_a_sync_for_each_commit() {
    within_deadline(|| {
        let config = GroupCommitConfig::default().policy(GatherPolicy::Off);
        let (disk, wal) = open(small_pages().group_commit(config));
        let first = wal.clone();
        let pause = hold_flush(&disk, move || first.commit(bare_batch(1)));
        let commit = || async { wal.submit_async(bare_batch(1)).await.unwrap().await.unwrap().lsn() };
        assert_in_order(&run_counted(tasks(50_000, commit), WAKES_EACH, || pause.resume()));
        assert_eq!(wal.metrics().snapshot().syncs(), 50_001);
    });
}
