//! A writer reads commits that are not durable yet, and must not act on them before they are.

use std::io::ErrorKind;
use std::time::Duration;

use futures_lite::future::block_on;
use walfold::storage::sim::{Fault, OpKind, Survival};
use walfold::{Durability, Error, Transaction, TransactionFrameBatch, Wal};

use crate::common::{batch, eventually, fills, put};
use crate::rig::{FRAME, HEADER, finish, get, hold_flush, manual, open, reopen, set, spawn};

#[test]
fn a_writer_that_commits_nothing_waits_for_what_it_read() {
    let looks: [fn(&Transaction); 2] = [|tx| assert_eq!(get(tx, 2), 2), |tx| assert_eq!(tx.page_count(), 2)];
    let ends: [fn(Transaction); 4] = [
        drop,
        |tx| tx.rollback().unwrap(),
        |tx| assert_eq!(tx.rollback_to_snapshot().unwrap().page_count(), 2),
        |tx| assert!(matches!(tx.seal(), Err(Error::EmptyBatch))),
    ];
    for (look, end) in looks.into_iter().flat_map(|look| ends.map(|end| (look, end))) {
        let (disk, wal) = open(manual());
        put(&wal, &[(1, 1)]);
        let _queued = wal.submit(batch(&wal, &[(2, 2)])).unwrap();
        let tx = wal.begin().unwrap();
        look(&tx);
        assert_eq!(fills(&wal), [1]);
        end(tx);
        assert_eq!(fills(&reopen(&disk.crash_image(0, Survival::Nothing), manual())), [1, 2]);
    }
}

#[test]
fn a_writer_that_read_nothing_waits_for_nothing() {
    let (_disk, wal) = open(manual());
    let durable = put(&wal, &[(1, 1)]);
    let _queued = wal.submit(batch(&wal, &[(1, 2)])).unwrap();
    let mut tx = wal.begin().unwrap();
    set(&mut tx, 1, 3);
    tx.rollback().unwrap();
    assert_eq!(wal.durable_lsn(), durable);
}

#[test]
fn the_turn_passes_on_before_the_wait() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let _flushing = wal.submit(batch(&wal, &[(1, 2)])).unwrap();
    let flush = hold_flush(&disk, &wal);
    let tx = wal.begin_exclusive().unwrap();
    assert_eq!(get(&tx, 1), 2);
    let rollback = spawn(&wal, move |_| tx.rollback());
    eventually("the turn is free", || wal.begin_exclusive_timeout(Duration::ZERO).is_ok());
    assert!(!rollback.is_finished());
    flush.finish();
    finish(rollback).unwrap();
}

#[test]
fn a_rollback_says_when_what_it_read_may_be_lost() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let _queued = wal.submit(batch(&wal, &[(1, 2)])).unwrap();
    let tx = wal.begin().unwrap();
    assert_eq!(get(&tx, 1), 2);
    disk.inject(OpKind::Sync, .., Fault::Error(ErrorKind::Other));
    assert!(matches!(tx.rollback(), Err(Error::OutcomeUnknown { .. })));
}

#[test]
fn an_empty_seal_says_when_what_it_read_may_be_lost() {
    let (disk, wal) = open(manual());
    let _queued = wal.submit(batch(&wal, &[(1, 2)])).unwrap();
    let tx = wal.begin().unwrap();
    assert_eq!(get(&tx, 1), 2);
    disk.inject(OpKind::Sync, .., Fault::Error(ErrorKind::Other));
    assert!(matches!(tx.seal(), Err(Error::OutcomeUnknown { .. })));
}

#[test]
fn a_writer_whose_commit_is_refused_waits_for_what_it_read() {
    let calls: [fn(&Wal, TransactionFrameBatch) -> Error; 5] = [
        |wal, batch| wal.commit(batch).unwrap_err(),
        |wal, batch| wal.commit_to_snapshot(batch).unwrap_err(),
        |wal, batch| wal.commit_with(batch, Durability::Deferred).unwrap_err(),
        |wal, batch| wal.submit(batch).unwrap_err(),
        |wal, batch| block_on(wal.submit_async(batch)).unwrap_err(),
    ];
    for call in calls {
        let (_disk, wal) = open(manual().max_log_bytes(HEADER + FRAME));
        let queued = wal.submit(batch(&wal, &[(1, 2)])).unwrap();
        let mut tx = wal.begin().unwrap();
        assert_eq!(get(&tx, 1), 2);
        set(&mut tx, 1, 3);
        assert!(matches!(call(&wal, tx.seal().unwrap()), Error::LogFull { .. }));
        assert_eq!(wal.durable_lsn(), queued.lsn());
    }
}
