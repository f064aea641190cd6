//! walfold and stock SQLite on one live database.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::ffi::SQLITE_BUSY;
use walfold::CheckpointMode;
use walfold::sqlite::Database;

use crate::common::eventually;
use crate::rig::{database, database_with, insert, log_len, shared, stock};
use crate::support::{Dir, assert_intact, code, connect, number, run, series, text, xs};

const COUNT: &str = "SELECT count(*) FROM t";

fn checkpoint(connection: &Connection, mode: &str) -> (i64, i64, i64) {
    connection.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], |row| row.try_into()).unwrap()
}

#[test]
fn each_sees_the_others_commits_whoever_checkpoints_in_whichever_mode() {
    let (dir, database, ours) = database();
    let (theirs, start, mut x) = (stock(&dir), database.wal().snapshot().position(), 0);
    for mode in ["PASSIVE", "FULL", "RESTART", "TRUNCATE"] {
        for (checkpointer, writer) in [(&theirs, &theirs), (&theirs, &ours), (&ours, &theirs), (&ours, &ours)]
        {
            for writer in [writer, &ours, &theirs] {
                x += 1;
                insert(writer, x);
                assert_eq!([number(&ours, COUNT), number(&theirs, COUNT)], [x; 2]);
            }
            eventually(mode, || matches!(checkpoint(checkpointer, mode), (0, log, copied) if log == copied));
            assert!(mode != "TRUNCATE" || log_len(&dir) <= 32);
        }
    }
    let end = database.wal().snapshot().position();
    assert_eq!((end.database_id(), end.lsn().get()), (start.database_id(), start.lsn().get() + x as u64));
    [&ours, &theirs, &dir.crash_copy().stock()].into_iter().for_each(assert_intact);
}

#[test]
fn stock_finds_every_frame_of_a_log_that_fills_several_tables_of_the_index() {
    let (dir, _database, ours) = database_with(shared().page_size(512));
    let theirs = stock(&dir);
    for (round, writer) in (1..).zip([&ours, &ours, &theirs, &ours]) {
        run(
            writer,
            &format!(
                "PRAGMA wal_autocheckpoint = 0; INSERT INTO t SELECT n, zeroblob(450) FROM {}",
                series(900)
            ),
        );
        (0..40).for_each(|_| run(&ours, "UPDATE t SET v = randomblob(450) WHERE x % 10 = 0"));
        let digest = "SELECT count(*) || group_concat(hex(substr(v, 1, 2))) FROM t";
        assert!(text(&ours, digest) == text(&stock(&dir), digest) && number(&theirs, COUNT) == 900 * round);
    }
    assert!(log_len(&dir) > 3 * 4096 * 512);
}

#[test]
fn a_long_stock_reader_keeps_its_snapshot_and_blocks_no_commit() {
    let (dir, database, ours) = database_with(shared().checkpoint_bytes(64 << 10));
    (1..=20).for_each(|x| insert(&ours, x));
    let reader = stock(&dir);
    run(&reader, "PRAGMA cache_size = 1; BEGIN; SELECT x FROM t LIMIT 1");
    (0..100).for_each(|_| run(&ours, "UPDATE t SET x = x + 1"));
    assert!(database.wal().checkpoint(CheckpointMode::Truncate).unwrap().held_by().is_some());
    assert_eq!(xs(&reader), Vec::from_iter(1..=20));
    run(&reader, "COMMIT");
    eventually("it is reset", || database.wal().checkpoint(CheckpointMode::Truncate).unwrap().was_reset());
    assert_eq!((log_len(&dir), xs(&reader)), (32, Vec::from_iter(101..=120)));
}

#[test]
fn our_reader_keeps_its_snapshot_under_stocks_commits_and_checkpoints() {
    let (dir, _database, ours) = database();
    let theirs = stock(&dir);
    (1..=20).for_each(|x| insert(&ours, x));
    for (round, mode) in (0..).zip(["PASSIVE", "TRUNCATE", "RESTART"]) {
        run(&theirs, "PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 0");
        run(&ours, "PRAGMA cache_size = 1; BEGIN; SELECT x FROM t LIMIT 1");
        for _ in 0..10 {
            run(&theirs, "UPDATE t SET x = x + 1");
            checkpoint(&theirs, mode);
        }
        assert_eq!(xs(&ours), Vec::from_iter(10 * round + 1..=10 * round + 20));
        run(&ours, "COMMIT");
        run(&theirs, "PRAGMA busy_timeout = 60000");
    }
}

#[test]
fn stock_can_truncate_the_log_under_readers_of_ours_that_never_pause() {
    let (dir, database, ours) = database();
    let (theirs, stop) = (stock(&dir), AtomicBool::new(false));
    thread::scope(|scope| {
        for _ in 0..2 {
            let (reader, stop) = (connect(&database), &stop);
            scope.spawn(move || {
                while !stop.load(SeqCst) {
                    assert_eq!(number(&reader, "SELECT total(x) = count(*) FROM t"), 1)
                }
            });
        }
        let _stops = Raise(&stop);
        for _ in 0..10 {
            insert(&ours, 1);
            assert_eq!(checkpoint(&theirs, "TRUNCATE"), (0, 0, 0));
        }
    });
}

struct Raise<'a>(&'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

/// Runs `test` while each of `writers` inserts with no pause.
fn under_load(writers: Vec<Connection>, test: impl FnOnce()) {
    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        for writer in writers {
            let stop = &stop;
            scope.spawn(move || {
                while !stop.load(SeqCst) {
                    run(&writer, "INSERT INTO t VALUES (0, 0)")
                }
            });
        }
        let _stops = Raise(&stop);
        test();
    });
}

#[test]
fn a_stock_writer_gets_in_among_64_of_ours_and_ours_among_stocks() {
    let (dir, database, ours) = database();
    let theirs = stock(&dir);
    let crowds =
        [Vec::from_iter((0..64).map(|_| connect(&database))), Vec::from_iter((0..4).map(|_| stock(&dir)))];
    for (crowd, newcomer) in crowds.into_iter().zip([&theirs, &ours]) {
        newcomer.busy_timeout(Duration::from_secs(5)).unwrap();
        under_load(crowd, || {
            for x in 1..=4 {
                let before = number(newcomer, COUNT);
                eventually("the crowd is writing", || number(newcomer, COUNT) > before + 200);
                insert(newcomer, x);
            }
        });
    }
    assert_eq!(number(&ours, "SELECT sum(x) FROM t"), 20);
}

#[test]
fn writers_exclude_each_other_and_readers_nobody() {
    let (dir, _database, ours) = database();
    let theirs = stock(&dir);
    for (x, (holder, other)) in (1..).zip([(&ours, &theirs), (&theirs, &ours)]) {
        run(holder, &format!("BEGIN IMMEDIATE; INSERT INTO t VALUES ({x}, zeroblob(5000000))"));
        other.busy_timeout(Duration::from_millis(20)).unwrap();
        assert_eq!(code(other.execute_batch("DELETE FROM t")), SQLITE_BUSY);
        assert_eq!(number(other, COUNT), x - 1);
        run(holder, "COMMIT; BEGIN; UPDATE t SET v = randomblob(5000000); ROLLBACK");
        other.busy_timeout(crate::common::HANG).unwrap();
    }
    insert(&ours, 3);
    assert_eq!([xs(&theirs), xs(&dir.crash_copy().open())], [[1, 2, 3]; 2]);
}

#[test]
fn a_deferred_commit_is_published_at_once() {
    let (dir, _database, ours) = database_with(crate::common::unhurried().multi_process(true));
    let theirs = stock(&dir);
    run(&ours, "PRAGMA walfold_durability = deferred");
    for x in 1..=6 {
        insert(if x % 3 == 0 { &theirs } else { &ours }, x);
        assert_eq!([number(&ours, COUNT), number(&theirs, COUNT)], [x; 2]);
    }
}

#[test]
fn stock_may_come_first_and_leave_last_or_come_and_go_in_between() {
    let dir = Dir::new();
    let first = stock(&dir);
    run(&first, "PRAGMA journal_mode = WAL; CREATE TABLE t(x, v)");
    for x in [1, 3] {
        let ours = connect(&Database::open(dir.db(), shared()).unwrap());
        insert(&ours, x);
        insert(&stock(&dir), x + 1);
    }
    drop(first);
    assert_eq!(
        (dir.names(), xs(&dir.stock())),
        (vec!["app.db".into(), "app.db-walfold".into()], vec![1, 2, 3, 4])
    );

    let ours = connect(&Database::open(dir.db(), shared()).unwrap());
    insert(&stock(&dir), 5);
    insert(&ours, 6);
    assert_eq!(xs(&dir.crash_copy().stock()), Vec::from_iter(1..=6));
    drop(ours);
    assert_eq!(dir.names(), ["app.db", "app.db-wal", "app.db-walfold"]);
}

#[test]
fn stock_can_read_and_write_a_database_before_its_first_commit() {
    for (stock_creates, page_size) in [(false, 4096), (true, 4096), (false, 1024)] {
        let dir = Dir::new();
        let ours = connect(&Database::open(dir.db(), shared()).unwrap());
        assert_eq!(number(&stock(&dir), "SELECT count(*) FROM sqlite_schema"), 0);
        let theirs = stock(&dir);
        run(
            if stock_creates { &theirs } else { &ours },
            &format!("PRAGMA page_size = {page_size}; CREATE TABLE t(x, v)"),
        );
        insert(&ours, 1);
        insert(&theirs, 2);
        assert_eq!([xs(&ours), xs(&dir.crash_copy().stock()), xs(&dir.crash_copy().open())], [[1, 2]; 3]);
        assert_eq!(number(&theirs, "PRAGMA page_size"), page_size);
    }
}

#[test]
fn a_file_in_rollback_mode_is_converted_by_its_first_shared_commit() {
    let dir = Dir::new();
    let idle = stock(&dir);
    run(&idle, "CREATE TABLE t(x, v)");
    let (before, open) = (std::fs::read(dir.db()).unwrap(), || {
        crate::support::open_by_name(dir.db(), &crate::support::vfs(shared()))
    });
    assert_eq!(xs(&open()), [0; 0]);
    assert!(dir.names() == ["app.db"] && std::fs::read(dir.db()).unwrap() == before);

    let ours = open();
    insert(&ours, 1);
    insert(&idle, 2);
    assert_eq!(xs(&ours), [1, 2]);
    drop((ours, idle));
    assert_eq!(text(&dir.stock(), "PRAGMA journal_mode"), "wal");
}

#[test]
fn we_read_beside_a_stock_writer_that_has_reset_a_log_whose_salts_we_never_saw() {
    let dir = Dir::new();
    let stock = stock(&dir);
    run(&stock, "PRAGMA journal_mode = WAL; CREATE TABLE t(x, v)");
    drop(stock);
    let ours = connect(&Database::open(dir.db(), shared()).unwrap());
    let stock = crate::rig::stock(&dir);
    insert(&stock, 1);
    assert_eq!(checkpoint(&stock, "TRUNCATE"), (0, 0, 0));
    run(&stock, "BEGIN IMMEDIATE");
    assert_eq!(number(&ours, "SELECT count(*) FROM t"), 1);
}
