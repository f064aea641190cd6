//! Checkpoints that SQL asks for, or schedules.

use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use rusqlite::Connection;
use rusqlite::ffi::SQLITE_LOCKED;
use walfold::Options;
use walfold::sqlite::Database;

use crate::beside::{Side, same};
use crate::common::eventually;
use crate::support::{Dir, code, connect, number, run, series, try_rows, xs};

const MODES: [&str; 4] = ["PASSIVE", "FULL", "RESTART", "TRUNCATE"];

fn checkpoint(connection: &Connection, mode: &str) -> (i64, i64, i64) {
    let row = |row: &rusqlite::Row| Ok((row.get("busy")?, row.get("log")?, row.get("checkpointed")?));
    connection.query_row(&format!("PRAGMA wal_checkpoint({mode})"), [], row).unwrap()
}

fn log_len(dir: &Dir) -> u64 {
    dir.join("app.db-wal").metadata().unwrap().len()
}

/// With three frames in its log.
fn started(side: &Side) -> Connection {
    let connection = side.open_in_wal_mode();
    run(&connection, "CREATE TABLE t(x); PRAGMA wal_checkpoint(TRUNCATE)");
    (1..=3).for_each(|x| run(&connection, &format!("INSERT INTO t VALUES ({x})")));
    connection
}

/// What the database file holds without its log.
fn copied(dir: &Dir) -> Vec<i64> {
    let alone = Dir::new();
    std::fs::copy(dir.db(), alone.db()).unwrap();
    xs(&alone.stock())
}

#[test]
fn each_mode_answers_with_the_frames_of_the_log() {
    for mode in MODES {
        let (first, _, _, rows) = same(|side| {
            let connection = started(side);
            let (first, again) = (checkpoint(&connection, mode), checkpoint(&connection, mode));
            run(&connection, "INSERT INTO t VALUES (4)");
            (first, again, checkpoint(&connection, mode), copied(&side.dir))
        });
        assert_eq!((first, rows), (if mode == "TRUNCATE" { (0, 0, 0) } else { (0, 3, 3) }, vec![1, 2, 3, 4]));
    }
}

#[test]
fn an_older_reader_holds_a_checkpoint_back_and_the_answer_says_so() {
    for mode in MODES {
        let answer = same(|side| {
            let (writer, reader) = (started(side), side.open());
            run(&reader, "BEGIN; SELECT * FROM t");
            run(&writer, "INSERT INTO t VALUES (4); PRAGMA busy_timeout = 10");
            let answer = checkpoint(&writer, mode);
            assert_eq!(xs(&reader), [1, 2, 3]);
            answer
        });
        assert_eq!(answer, (i64::from(mode != "PASSIVE"), 4, 3), "{mode}");
    }
}

#[test]
fn a_checkpoint_waits_for_a_reader_as_long_as_the_busy_handler_does() {
    static CALLS: AtomicI32 = AtomicI32::new(0);
    for mode in &MODES[1..] {
        let (busy, ..) = same(|side| {
            let (mut writer, reader) = (started(side), side.open());
            run(&reader, "BEGIN; SELECT * FROM t");
            run(&writer, "INSERT INTO t VALUES (4)");
            CALLS.store(0, SeqCst);
            writer.busy_handler(Some(|_| CALLS.fetch_add(1, SeqCst) >= 0)).unwrap();
            let leaving = thread::spawn(move || {
                eventually("the checkpoint waits", || CALLS.load(SeqCst) > 3);
                run(&reader, "COMMIT");
                reader
            });
            let answer = checkpoint(&writer, mode);
            leaving.join().unwrap();
            assert_eq!(
                (copied(&side.dir), log_len(&side.dir) <= 32),
                (vec![1, 2, 3, 4], *mode == "TRUNCATE")
            );
            answer
        });
        assert_eq!(busy, 0);
    }
}

#[test]
fn inside_a_transaction_it_runs_only_before_the_first_read() {
    let codes = same(|side| {
        let connection = started(side);
        run(&connection, "BEGIN");
        assert_eq!(checkpoint(&connection, "TRUNCATE"), (0, 0, 0));
        ["SELECT * FROM t", "INSERT INTO t VALUES (4)"].map(|sql| {
            run(&connection, sql);
            code(try_rows(&connection, "PRAGMA wal_checkpoint(TRUNCATE)"))
        })
    });
    assert_eq!(codes, [SQLITE_LOCKED; 2]);
}

#[test]
fn with_no_schema_name_it_reaches_attached_files() {
    let rows = same(|side| {
        let (connection, second) = (started(side), Dir::new());
        run(
            &connection,
            &format!("ATTACH '{}' AS second; PRAGMA second.journal_mode = WAL", second.db().display()),
        );
        run(&connection, "CREATE TABLE second.t AS SELECT 9 x");
        assert_eq!(checkpoint(&connection, "TRUNCATE"), (0, 0, 0));
        [&side.dir, &second].map(|dir| (copied(dir), log_len(dir) <= 32))
    });
    assert_eq!(rows, [(vec![1, 2, 3], true), (vec![9], true)]);
}

#[test]
fn wal_autocheckpoint_bounds_the_log_and_zero_turns_it_off() {
    for frames in [20, 0] {
        let is_bounded = same(|side| {
            let connection = started(side);
            run(&connection, &format!("PRAGMA wal_autocheckpoint = {frames}; PRAGMA synchronous = OFF"));
            let most = (0..6).map(|_| {
                (0..50).for_each(|_| run(&connection, "UPDATE t SET x = x + 3"));
                std::fs::copy(side.dir.db(), side.dir.join("alone.db")).unwrap();
                let alone = Connection::open(side.dir.join("alone.db")).unwrap();
                // A copy of a live file may catch a checkpoint half way, but this table is one page.
                (number(&connection, "SELECT max(x) FROM t")
                    - number(&alone, "SELECT coalesce(max(x), 0) FROM t"))
                    / 3
            });
            most.max().unwrap() <= 45
        });
        assert_eq!(is_bounded, frames > 0);
    }
}

#[test]
fn journal_size_limit_cuts_the_log_when_it_starts_again() {
    for (limit, most) in [(65536, 65536), (0, 65536), (-1, u64::MAX)] {
        let is_small = same(|side| {
            let connection = started(side);
            run(&connection, &format!("PRAGMA journal_size_limit = {limit}"));
            run(&connection, &format!("INSERT INTO t SELECT randomblob(3000) FROM {}", series(500)));
            checkpoint(&connection, "RESTART");
            run(&connection, "UPDATE t SET x = 0 WHERE rowid = 1");
            assert!(log_len(&side.dir) <= most, "{} bytes under a limit of {limit}", log_len(&side.dir));
            log_len(&side.dir) < 1 << 20
        });
        assert_eq!(is_small, limit >= 0);
    }
}

#[test]
fn a_checkpoint_makes_the_file_whole_outside_wal_mode_too() {
    same(|side| {
        let connection = started(side);
        run(&connection, "PRAGMA journal_mode = DELETE");
        let at_once = copied(&side.dir);
        run(&connection, "INSERT INTO t VALUES (4)");
        (at_once, checkpoint(&connection, "TRUNCATE"), copied(&side.dir))
    });
}

#[test]
fn wal_autocheckpoint_goes_with_its_connection() {
    let dir = Dir::new();
    let database = Database::open(dir.db(), Options::default().checkpoint_bytes(64 << 10)).unwrap();
    run(&connect(&database), "PRAGMA wal_autocheckpoint = 0; CREATE TABLE t(x)");
    let connection = connect(&database);
    (0..200).for_each(|_| run(&connection, "INSERT INTO t VALUES (1)"));
    assert!(log_len(&dir) <= 128 << 10);
}
