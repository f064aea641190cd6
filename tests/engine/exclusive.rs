//! The writer's turn.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use walfold::storage::sim::{Fault, OpKind};
use walfold::{CheckpointMode, Error, Transaction, Wal};

use crate::common::{batch, eventually, fills, put};
use crate::rig::{FRAME, HEADER, PAGE, automatic, finish, get, hold_flush, manual, open, poll, set, spawn};

fn is_free(wal: &Wal) -> bool {
    match wal.begin_exclusive_timeout(Duration::ZERO) {
        Err(Error::Timeout { .. }) => false,
        begun => begun.map(|_| true).unwrap(),
    }
}

fn increment(mut tx: Transaction) -> walfold::TransactionFrameBatch {
    let mut image = [0; PAGE];
    tx.read_page(1, &mut image).unwrap();
    let count = u16::from_le_bytes([image[0], image[1]]) + 1;
    image[..2].copy_from_slice(&count.to_le_bytes());
    tx.write_page(1, &image).unwrap();
    tx.seal().unwrap()
}

fn count(wal: &Wal) -> u16 {
    let image = crate::common::read(wal, &wal.snapshot(), 1);
    u16::from_le_bytes([image[0], image[1]])
}

#[test]
fn the_turn_goes_round_in_order_of_arrival_and_nobody_cuts_in() {
    let (_disk, wal) = open(manual());
    let mut holder = wal.begin_exclusive().unwrap();
    let mut queue: Vec<_> = (0..6).map(|_| Box::pin(wal.begin_exclusive_async())).collect();
    assert!(queue.iter_mut().all(|waiter| poll(waiter).is_none()));
    while !queue.is_empty() {
        drop(holder);
        assert!(!is_free(&wal));
        let mut next = queue.remove(0);
        assert!(queue.iter_mut().rev().all(|waiter| poll(waiter).is_none()));
        holder = poll(&mut next).expect("the first in line has the turn").unwrap();
    }
    drop(holder);
    assert!(is_free(&wal));
}

#[test]
fn a_wait_that_times_out_leaves_the_queue_and_commits_nothing() {
    let (_disk, wal) = open(manual().turn_timeout(Duration::from_millis(5)));
    let mut holder = wal.begin_exclusive().unwrap();
    assert!(matches!(wal.begin_exclusive(), Err(Error::Timeout { .. })));
    assert!(matches!(wal.begin_exclusive_timeout(Duration::from_millis(1)), Err(Error::Timeout { .. })));
    assert!(matches!(wal.commit(batch(&wal, &[(2, 9)])), Err(Error::Timeout { .. })));
    assert!(matches!(wal.try_submit(&batch(&wal, &[(2, 9)])), Err(Error::QueueFull)));
    set(&mut holder, 1, 1);
    wal.commit(holder.seal().unwrap()).unwrap();
    assert_eq!(fills(&wal), [1]);
    drop(wal.begin_exclusive_timeout(Duration::MAX).unwrap());
}

#[test]
fn the_turn_passes_at_submit_so_dependent_writers_share_a_sync() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 0)]);
    let _first = wal.submit(increment(wal.begin_exclusive().unwrap())).unwrap();
    let flush = hold_flush(&disk, &wal);
    let commit = |wal: Wal| wal.commit(increment(wal.begin_exclusive().unwrap())).unwrap();
    let writers: Vec<_> = (0..8).map(|_| spawn(&wal, commit)).collect();
    eventually("all eight submit during one sync", || wal.begin().unwrap().lsn().get() == 10);
    assert_eq!(count(&wal), 0);
    flush.finish();

    let receipts: Vec<_> = writers.into_iter().map(finish).collect();
    assert!(receipts.iter().all(|receipt| receipt.epoch() == receipts[0].epoch()));
    assert_eq!(count(&wal), 9);
}

#[test]
fn an_exclusive_writer_never_conflicts_beside_optimistic_ones() {
    let (_disk, wal) = open(automatic(16));
    put(&wal, &[(1, 0)]);
    thread::scope(|scope| {
        for exclusive in [true, true, false, false, false] {
            let wal = &wal;
            scope.spawn(move || {
                let mut won = 0;
                while won < 200 {
                    let tx = if exclusive { wal.begin_exclusive() } else { wal.begin() }.unwrap();
                    thread::yield_now();
                    match wal.commit(increment(tx)) {
                        Ok(_) => won += 1,
                        Err(error) => assert!(error.is_conflict() && !exclusive, "{error}"),
                    }
                }
            });
        }
    });
    assert_eq!(count(&wal), 1000);
}

#[test]
fn an_optimistic_submit_queues_behind_the_turn_and_is_checked_afterwards() {
    let (_disk, wal) = open(manual());
    put(&wal, &[(2, 0)]);
    let mut holder = wal.begin_exclusive().unwrap();
    let mut rival = Box::pin(wal.submit_async(batch(&wal, &[(1, 8)])));
    let mut bystander = Box::pin(wal.submit_async(batch(&wal, &[(2, 9)])));
    assert!(poll(&mut rival).is_none() && poll(&mut bystander).is_none());
    set(&mut holder, 1, 7);
    wal.commit(holder.seal().unwrap()).unwrap();

    assert!(matches!(poll(&mut rival), Some(Err(Error::Conflict { .. }))));
    poll(&mut bystander).unwrap().unwrap().wait().unwrap();
    assert_eq!(fills(&wal), [7, 9]);
    assert!(is_free(&wal));
}

#[test]
fn every_way_of_ending_gives_the_turn_up() {
    let (_disk, wal) = open(manual().max_log_bytes(4096));
    put(&wal, &[(1, 1)]);
    let staged = |pages: u32| {
        let mut tx = wal.begin_exclusive_timeout(Duration::ZERO).unwrap();
        get(&tx, 1);
        (1..=pages).for_each(|page| set(&mut tx, page, 2));
        assert!(!is_free(&wal));
        tx
    };
    drop(staged(1));
    staged(1).rollback().unwrap();
    assert!(matches!(staged(0).seal(), Err(Error::EmptyBatch)));
    assert!(matches!(wal.commit(staged(20).seal().unwrap()), Err(Error::LogFull { .. })));

    let sealed = staged(1).seal().unwrap();
    assert!(!is_free(&wal), "the turn goes with the batch");
    drop(sealed);
    drop(wal.submit_async(staged(1).seal().unwrap()));

    let tx = staged(1);
    let unwind = move || {
        let _tx = tx;
        std::panic::resume_unwind(Box::new(()))
    };
    assert!(thread::spawn(unwind).join().is_err());
    assert_eq!(fills(&wal), [1]);

    let kept = staged(1).seal().unwrap();
    let _ticket = wal.try_submit(&kept).unwrap();
    assert!(is_free(&wal), "a submitted batch holds no turn, though its owner keeps it");
}

#[test]
fn a_dropped_future_gives_up_its_place_or_the_turn_that_it_was_handed() {
    let (_disk, wal) = open(manual());
    let holder = wal.begin_exclusive().unwrap();
    let [mut handed, mut queued, mut last] = [(); 3].map(|()| Box::pin(wal.begin_exclusive_async()));
    assert!(poll(&mut handed).is_none() && poll(&mut queued).is_none() && poll(&mut last).is_none());
    drop(queued);
    drop(holder);
    assert!(poll(&mut last).is_none());
    drop(handed);
    assert!(matches!(poll(&mut last), Some(Ok(_))));
}

#[test]
fn a_refused_batch_that_is_kept_keeps_the_turn_so_that_its_retry_is_not_stale() {
    let (_disk, wal) = open(manual().max_log_bytes(HEADER + FRAME));
    put(&wal, &[(1, 0)]);
    let kept = increment(wal.begin_exclusive().unwrap());
    assert!(matches!(wal.submit(kept.clone()), Err(Error::LogFull { .. })));
    assert!(matches!(poll(&mut Box::pin(wal.submit_async(kept.clone()))), Some(Err(Error::LogFull { .. }))));
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    assert!(matches!(wal.try_submit(&batch(&wal, &[(1, 9)])), Err(Error::QueueFull)));
    wal.commit(kept).unwrap();
    assert_eq!(count(&wal), 1);
}

#[test]
fn a_failed_sync_tells_those_who_queue_for_the_turn() {
    let (disk, wal) = open(manual());
    let queued = wal.submit(batch(&wal, &[(1, 1)])).unwrap();
    let _holder = wal.begin_exclusive().unwrap();
    let mut begin = Box::pin(wal.begin_exclusive_async());
    let mut submit = Box::pin(wal.submit_async(batch(&wal, &[(2, 2)])));
    assert!(poll(&mut begin).is_none() && poll(&mut submit).is_none());
    disk.inject(OpKind::Sync, .., Fault::Error(ErrorKind::Other));
    queued.wait().unwrap_err();
    assert!(matches!(poll(&mut begin), Some(Err(Error::Poisoned { .. }))));
    assert!(matches!(poll(&mut submit), Some(Err(Error::Poisoned { .. }))));
}

#[test]
fn optimistic_writers_do_not_queue_behind_those_that_waited_for_an_exclusive_transaction() {
    let (_disk, wal) = open(manual());
    let holder = wal.begin_exclusive().unwrap();
    let mut waiting = [1, 2].map(|page| Box::pin(wal.submit_async(batch(&wal, &[(page, 1)]))));
    assert!(waiting.iter_mut().all(|submit| poll(submit).is_none()));
    let mut exclusive = Box::pin(wal.begin_exclusive_async());
    assert!(poll(&mut exclusive).is_none());
    drop(holder);

    drop(wal.try_submit(&batch(&wal, &[(3, 1)])).unwrap());
    waiting.iter_mut().for_each(|submit| drop(poll(submit).unwrap().unwrap()));
    assert!(matches!(wal.try_submit(&batch(&wal, &[(4, 1)])), Err(Error::QueueFull)));
    assert_eq!(poll(&mut exclusive).unwrap().unwrap().lsn().get(), 3);
}
