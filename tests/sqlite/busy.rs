//! Writers that meet.

use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use rusqlite::ffi::{SQLITE_BUSY, SQLITE_BUSY_SNAPSHOT};
use walfold::storage::sim::OpKind;

use crate::common::eventually;
use crate::pause::Pause;
use crate::support::{LOG, code, connect, run, simulated, xs};

#[test]
fn busy_timeout_bounds_the_wait_and_a_writer_that_gave_up_holds_nobody_back() {
    let (_disk, database) = simulated();
    let (holder, waiter) = (connect(&database), connect(&database));
    run(&holder, "BEGIN IMMEDIATE");
    for timeout in [0, 0, 1, 60, 60].map(Duration::from_millis) {
        waiter.busy_timeout(timeout).unwrap();
        let start = Instant::now();
        assert_eq!(code(waiter.execute_batch("INSERT INTO t VALUES (1)")), SQLITE_BUSY);
        assert!(start.elapsed() >= timeout);
    }
    assert_eq!(xs(&waiter), [0; 0]);
    run(&holder, "COMMIT; PRAGMA busy_timeout = 0; INSERT INTO t VALUES (2)");
    run(&waiter, "INSERT INTO t VALUES (3)");
}

#[test]
fn a_custom_busy_handler_decides_how_long_to_try() {
    static CALLS: AtomicI32 = AtomicI32::new(0);
    let (_disk, database) = simulated();
    let (holder, mut waiter) = (connect(&database), connect(&database));
    run(&holder, "BEGIN; INSERT INTO t VALUES (1)");
    waiter.busy_handler(Some(|count| CALLS.fetch_add(1, SeqCst) == count && count < 3)).unwrap();
    assert_eq!(code(waiter.execute_batch("INSERT INTO t VALUES (2)")), SQLITE_BUSY);
    assert_eq!(CALLS.load(SeqCst), 4);

    waiter.busy_handler(Some(|_| CALLS.fetch_add(1, SeqCst) > 0)).unwrap();
    let waiter = thread::spawn(move || run(&waiter, "INSERT INTO t SELECT max(x) + 1 FROM t"));
    eventually("the handler is called", || CALLS.load(SeqCst) > 6);
    run(&holder, "COMMIT");
    waiter.join().unwrap();
    assert_eq!(xs(&holder), [1, 2]);
}

#[test]
fn a_busy_handler_that_blocks_holds_no_place_in_the_queue() {
    static STAGE: AtomicI32 = AtomicI32::new(0);
    let (_disk, database) = simulated();
    let (holder, mut waiter) = (connect(&database), connect(&database));
    run(&holder, "BEGIN IMMEDIATE");
    let block = |count| {
        if count == 2 {
            STAGE.store(1, SeqCst);
            eventually("another writer gets past", || STAGE.load(SeqCst) == 2);
        }
        true
    };
    waiter.busy_handler(Some(block)).unwrap();
    let waiter = thread::spawn(move || run(&waiter, "INSERT INTO t VALUES (2)"));
    eventually("the handler blocks", || STAGE.load(SeqCst) == 1);
    run(&holder, "COMMIT; PRAGMA busy_timeout = 0; INSERT INTO t VALUES (1)");
    STAGE.store(2, SeqCst);
    waiter.join().unwrap();
}

#[test]
fn writers_build_on_each_other_and_share_a_sync() {
    let (disk, database) = simulated();
    let syncs = database.wal().metrics().snapshot().syncs();
    let start = database.wal().durable_lsn().get();
    thread::scope(|scope| {
        let pause = Pause::at(&disk, OpKind::Sync, LOG);
        for writer in 0..9 {
            let connection = connect(&database);
            let next = "INSERT INTO t SELECT count(*) FROM t";
            let sql =
                if writer % 2 == 0 { next.to_owned() } else { format!("BEGIN IMMEDIATE; {next}; COMMIT") };
            scope.spawn(move || run(&connection, &sql));
            if writer == 0 {
                pause.wait_until_reached();
            }
        }
        eventually("all have submitted", || database.wal().begin().unwrap().lsn().get() == start + 9);
    });
    assert_eq!(database.wal().metrics().snapshot().syncs() - syncs, 2);
    assert_eq!(xs(&connect(&database)), Vec::from_iter(0..9));
}

#[test]
fn a_transaction_that_has_read_cannot_write_over_a_later_commit() {
    let (disk, database) = simulated();
    let (late, other) = (connect(&database), connect(&database));
    run(&late, "BEGIN; SELECT count(*) FROM t");
    run(&other, "BEGIN; INSERT INTO t VALUES (1)");
    assert_eq!(code(late.execute_batch("INSERT INTO t VALUES (2)")), SQLITE_BUSY);
    thread::scope(|scope| {
        let pause = Pause::at(&disk, OpKind::Sync, LOG);
        scope.spawn(move || run(&other, "COMMIT"));
        pause.wait_until_reached();
        assert_eq!(code(late.execute_batch("INSERT INTO t VALUES (2)")), SQLITE_BUSY_SNAPSHOT);
    });
    assert_eq!(code(late.execute_batch("INSERT INTO t VALUES (2)")), SQLITE_BUSY_SNAPSHOT);
    assert_eq!(xs(&late), [0; 0]);
    run(&late, "ROLLBACK; INSERT INTO t VALUES (2)");
    assert_eq!(xs(&late), [1, 2]);
}

#[test]
fn readers_and_writers_never_wait_for_each_other() {
    let (_disk, database) = simulated();
    let (reader, writer) = (connect(&database), connect(&database));
    [&reader, &writer].into_iter().for_each(|connection| run(connection, "PRAGMA busy_timeout = 0"));
    run(&writer, "INSERT INTO t VALUES (1); BEGIN EXCLUSIVE; INSERT INTO t VALUES (2)");
    run(&reader, "BEGIN");
    assert_eq!(xs(&reader), [1]);
    run(&writer, "COMMIT; DELETE FROM t; VACUUM");
    run(&reader, "PRAGMA shrink_memory");
    assert_eq!(xs(&reader), [1]);
}

#[test]
fn a_refused_writer_that_goes_on_to_write_elsewhere_does_not_keep_the_turn() {
    let (_disk, database) = simulated();
    let (refused, other) = (connect(&database), connect(&database));
    [&refused, &other].into_iter().for_each(|connection| run(connection, "PRAGMA busy_timeout = 0"));
    run(&refused, "CREATE TEMP TABLE copy AS SELECT * FROM t");
    run(&other, "BEGIN IMMEDIATE");
    assert_eq!(code(refused.execute_batch("INSERT INTO t VALUES (1)")), SQLITE_BUSY);
    run(&other, "ROLLBACK");
    run(&refused, "BEGIN; INSERT INTO copy SELECT * FROM t");
    run(&other, "INSERT INTO t VALUES (2)");
    assert_eq!(xs(&refused), [0; 0]);
}
