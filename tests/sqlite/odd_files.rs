//! Files that are only read, copied, damaged, deleted or in use.

use std::fs;
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use rusqlite::ffi::{SQLITE_BUSY, SQLITE_NOTADB};
use rusqlite::{Connection, OpenFlags};
use walfold::Options;
use walfold::sqlite::Database;

use crate::beside::same;
use crate::common::eventually;
use crate::support::{Dir, assert_intact, code, open_by_name, run, series, try_rows, vfs, xs};

const ONE_ROW: &str = "CREATE TABLE t(x, v); INSERT INTO t VALUES (1, 0)";

#[test]
fn vacuum_into_makes_one_file_in_rollback_mode() {
    let outcome = same(|side| {
        let (connection, target) = (side.open_in_wal_mode(), Dir::new());
        run(&connection, ONE_ROW);
        connection.execute("VACUUM INTO ?1", [target.join("it's a copy").to_str()]).unwrap();
        let names = target.names();
        fs::rename(target.join("it's a copy"), target.db()).unwrap();
        let reader = side.try_open(target.db(), OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
        (names.len(), fs::read(target.db()).unwrap()[18], xs(&reader), target.names().len())
    });
    assert_eq!(outcome, (1, 1, vec![1], 1));
}

#[test]
fn reading_a_file_in_rollback_mode_changes_nothing_and_keeps_nobody_out() {
    for query in ["mode=ro", "immutable=1", "mode=ro&nolock=1"] {
        let names = same(|side| {
            run(&side.dir.stock(), ONE_ROW);
            let before = fs::read(side.dir.db()).unwrap();
            let reader = side.open_with(query).unwrap();
            assert_eq!((xs(&reader), xs(&side.dir.stock())), (vec![1], vec![1]));
            assert!(fs::read(side.dir.db()).unwrap() == before);
            side.dir.names()
        });
        assert_eq!(names, ["app.db"], "{query}");
    }
}

#[test]
fn a_reader_of_a_file_in_rollback_mode_joins_a_writer_that_comes_later() {
    let rows = same(|side| {
        run(&side.dir.stock(), ONE_ROW);
        let reader = side.open_with("mode=ro").unwrap();
        let (before, writer) = (xs(&reader), side.open());
        run(&writer, "UPDATE t SET x = 2");
        (before, xs(&reader))
    });
    assert_eq!(rows, (vec![1], vec![2]));
}

#[test]
fn opening_and_closing_without_a_commit_leaves_no_more_files_than_stock() {
    for setup in ["", ONE_ROW, "PRAGMA journal_mode = WAL; CREATE TABLE t(x)"] {
        let names = same(|side| {
            run(&side.dir.stock(), setup);
            run(&side.open(), "SELECT * FROM sqlite_schema");
            side.dir.names()
        });
        assert_eq!(names, ["app.db"], "{setup}");
    }
}

#[test]
fn a_file_that_is_no_database_is_left_as_it_was() {
    for len in [7, 100, 8191, 8192] {
        let outcome = same(|side| {
            fs::write(side.dir.db(), vec![b'x'; len]).unwrap();
            let connection = side.open();
            let refusal = code(connection.execute_batch("CREATE TABLE t(x)"));
            (refusal, side.dir.names(), fs::read(side.dir.db()).unwrap() == vec![b'x'; len])
        });
        assert_eq!(outcome, (SQLITE_NOTADB, vec!["app.db".to_owned()], true));
    }
}

#[test]
fn a_hot_journal_is_rolled_back() {
    let dir = Dir::new();
    let stock = dir.stock();
    run(&stock, &format!("{ONE_ROW}; PRAGMA cache_size = 5; BEGIN"));
    run(&stock, &format!("INSERT INTO t SELECT n, zeroblob(3000) FROM {}", series(50)));
    let rows = same(|side| {
        let crashed = dir.crash_copy();
        let connection = side.try_open(crashed.db(), OpenFlags::default()).unwrap();
        run(&connection, "INSERT INTO t VALUES (2, 0); INSERT INTO t VALUES (3, 0)");
        assert_eq!(Database::of(&connection).is_some(), side.is_walfold);
        assert_intact(&connection);
        (xs(&connection), crashed.join("app.db-journal").exists())
    });
    assert_eq!(rows, (vec![1, 2, 3], false));
}

#[test]
fn a_file_that_ends_inside_a_page_opens() {
    for (mode, change) in [("DELETE", -1), ("DELETE", 1), ("WAL", -1), ("WAL", 1), ("WAL", 4095)] {
        let rows = same(|side| {
            // The last page ends with a zero, so a byte less loses nothing.
            let setup = "CREATE TABLE t(x, v); INSERT INTO t VALUES (1, zeroblob(9))";
            run(&side.dir.stock(), &format!("PRAGMA journal_mode = {mode}; {setup}"));
            let file = fs::File::options().write(true).open(side.dir.db()).unwrap();
            file.set_len(8192_u64.saturating_add_signed(change)).unwrap();
            let connection = side.open();
            let before = try_rows(&connection, "SELECT * FROM t").unwrap();
            run(&connection, "INSERT INTO t VALUES (2, zeroblob(9000))");
            drop(connection);
            assert_intact(&side.dir.stock());
            (before, xs(&side.open()))
        });
        assert_eq!(rows.1, [1, 2]);
    }
}

#[test]
fn the_path_of_a_deleted_database_starts_afresh_and_its_log_is_set_aside() {
    same(|side| {
        let connection = side.open_in_wal_mode();
        run(&connection, ONE_ROW);
        let crashed = side.dir.crash_copy();
        let log = fs::read(crashed.join("app.db-wal")).unwrap();
        fs::remove_file(crashed.db()).unwrap();

        let again = side.try_open(crashed.db(), OpenFlags::default()).unwrap();
        run(&again, "CREATE TABLE t AS SELECT 2 x");
        if side.is_walfold {
            assert!(fs::read(crashed.join("app.db-wal.orphaned-1")).unwrap() == log);
        }
        (xs(&again), xs(&crashed.crash_copy().stock()))
    });
}

#[test]
fn a_forgotten_connection_to_deleted_files_does_not_touch_their_successors() {
    let dir = Dir::new();
    let forgotten = dir.open();
    run(&forgotten, ONE_ROW);
    dir.names().iter().for_each(|name| fs::remove_file(dir.join(name)).unwrap());
    let successor = dir.open();
    run(&successor, "CREATE TABLE t AS SELECT 2 x");
    run(&forgotten, "UPDATE t SET x = 3; PRAGMA journal_mode = DELETE");
    drop(forgotten);
    run(&successor, "INSERT INTO t VALUES (4)");
    assert_eq!([xs(&successor), xs(&dir.crash_copy().stock()), xs(&dir.crash_copy().open())], [[2, 4]; 3]);
}

#[test]
fn a_connection_waits_with_its_busy_handler_for_the_files_to_come_free() {
    static CALLS: AtomicI32 = AtomicI32::new(0);
    let dir = Dir::new();
    let holder = dir.stock();
    run(&holder, &format!("PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL; {ONE_ROW}"));
    let mut waiter: Connection = open_by_name(dir.db(), &vfs(Options::default()));
    run(&waiter, "PRAGMA busy_timeout = 1");
    assert_eq!(code(try_rows(&waiter, "SELECT x FROM t")), SQLITE_BUSY);

    waiter.busy_handler(Some(|_| CALLS.fetch_add(1, SeqCst) >= 0)).unwrap();
    let waiter = thread::spawn(move || (xs(&waiter), Database::of(&waiter).is_some()));
    eventually("it waits", || CALLS.load(SeqCst) > 3);
    drop(holder);
    assert_eq!(waiter.join().unwrap(), (vec![1], true));
}

#[test]
fn a_reader_in_the_middle_of_a_file_in_rollback_mode_keeps_no_reader_out() {
    same(|side| {
        run(&side.dir.stock(), ONE_ROW);
        let reader = side.open_with("mode=ro").unwrap();
        run(&reader, "BEGIN; SELECT * FROM t");
        xs(&side.open())
    });
}

#[test]
fn a_file_of_one_byte_is_empty() {
    same(|side| {
        fs::write(side.dir.db(), "\n").unwrap();
        run(&side.open(), ONE_ROW);
        xs(&side.dir.stock())
    });
}

#[test]
fn a_file_that_replaces_one_under_a_forgotten_connection_opens_as_it_is() {
    let (dir, other) = (Dir::new(), Dir::new());
    let forgotten = dir.open();
    run(&forgotten, ONE_ROW);
    run(&other.stock(), "CREATE TABLE t AS SELECT 2 x");
    fs::rename(other.db(), dir.db()).unwrap();
    assert_eq!(xs(&dir.open()), [2]);
}

#[test]
fn a_fixed_identity_is_not_given_to_a_second_history() {
    for deletes in [false, true] {
        let dir = Dir::new();
        let open = |dir: &Dir| Database::open(dir.db(), Options::default().database_id(77)).unwrap();
        let database = open(&dir);
        run(&database.connect().unwrap(), &format!("{ONE_ROW}; PRAGMA journal_mode = DELETE; DELETE FROM t"));
        let crashed = dir.crash_copy();
        fs::remove_file(crashed.db()).unwrap();
        drop(database);
        let again = open(if deletes { &crashed } else { &dir });
        assert_ne!(again.wal().snapshot().position().database_id(), Some(77));
    }
}
