//! The pragmas that applications send by habit.

use std::time::Duration;

use rusqlite::ffi::{SQLITE_BUSY, SQLITE_IOERR_WRITE};
use rusqlite::{Connection, types::Value};
use walfold::Options;
use walfold::sqlite::Database;
use walfold::storage::sim::{SimDisk, Survival};

use crate::support::{DB, Dir, code, connect, number, on, open_by_name, run, text, try_rows, vfs, xs};

const HABITS: [&str; 15] = [
    "journal_mode = WAL",
    "journal_mode = DELETE",
    "journal_mode = TRUNCATE",
    "journal_mode = PERSIST",
    "journal_mode = MEMORY",
    "journal_mode = OFF",
    "JOURNAL_MODE('o')",
    "synchronous = OFF",
    "synchronous = NORMAL",
    "synchronous = EXTRA",
    "locking_mode = EXCLUSIVE",
    "mmap_size = 268435456",
    "wal_autocheckpoint = 1",
    "wal_checkpoint(RESTART)",
    "journal_size_limit = 0",
];

/// Leaves 1 and 3 in `t`, if every kind of rollback works.
fn write_and_undo(connection: &Connection) {
    run(connection, "INSERT INTO t VALUES (1); BEGIN; INSERT INTO t VALUES (2); ROLLBACK");
    run(connection, "BEGIN; INSERT INTO t VALUES (3); SAVEPOINT s; INSERT INTO t VALUES (4); ROLLBACK TO s");
    connection.execute_batch("INSERT INTO t VALUES (5), (1)").unwrap_err();
    run(connection, "COMMIT");
}

#[test]
fn no_habit_weakens_durability_rollback_or_sharing() {
    for habit in HABITS {
        for (main, schema) in [(DB, "main."), ("/simulated/main.db", "app."), ("/simulated/main.db", "")] {
            let disk = SimDisk::new(1);
            let name = vfs(Options::default().storage(disk.clone()));
            let (connection, other) = (open_by_name(main, &name), open_by_name(DB, &name));
            run(&other, "CREATE TABLE t(x UNIQUE)");
            if main != DB {
                run(&connection, &format!("ATTACH '{DB}' AS app"));
            }
            try_rows(&connection, &format!("PRAGMA {schema}{habit}")).unwrap();
            write_and_undo(&connection);
            assert_eq!(xs(&connect(&on(&disk.crash_image(0, Survival::Nothing)))), [1, 3], "{habit}");
            run(&other, "INSERT INTO t VALUES (6)");
            assert_eq!(xs(&connection), [1, 3, 6], "{habit}");
        }
    }
}

#[test]
fn no_journal_reaches_the_disk() {
    let (dir, second) = (Dir::new(), Dir::new());
    let connection = dir.open();
    run(&connection, &format!("ATTACH '{}' AS second", second.db().display()));
    run(&connection, "CREATE TABLE t(x); CREATE TABLE second.u(x); PRAGMA cache_size = 1");
    run(&connection, "BEGIN; INSERT INTO t VALUES (zeroblob(1000000)); INSERT INTO u VALUES (1)");
    for _ in ["in the transaction", "after it"] {
        assert_eq!([dir.names(), second.names()], [["app.db", "app.db-wal", "app.db-walfold"]; 2]);
        run(&connection, "COMMIT; BEGIN");
    }
}

#[test]
fn pragmas_answer_with_what_holds() {
    let dir = Dir::new();
    let connection = dir.open();
    for pragma in ["journal_mode", "journal_mode = WAL", "journal_mode = OFF", "main.journal_mode = DELETE"] {
        assert_eq!(text(&connection, &format!("PRAGMA {pragma}")), "wal");
    }
    connection.pragma_update(None, "journal_mode", "WAL").unwrap();
    assert_eq!(text(&connection, "SELECT journal_mode FROM pragma_journal_mode"), "wal");
    assert_eq!(text(&connection, "PRAGMA locking_mode = EXCLUSIVE"), "normal");
    assert_eq!(text(&connection, "PRAGMA locking_mode"), "normal");
    assert_eq!(number(&connection, "PRAGMA mmap_size = 1000000"), 0);
    assert_eq!(text(&connection, "PRAGMA walfold_durable_reads"), "off");
    let error = connection.execute_batch("PRAGMA walfold_durable_reads = maybe").unwrap_err();
    assert!(error.to_string().contains("ON or OFF"), "{error}");
}

#[test]
fn wal_checkpoint_checkpoints_each_time_or_says_that_it_is_held_back() {
    let dir = Dir::new();
    let database = Database::open(dir.db(), Options::default().reader_patience(Duration::ZERO)).unwrap();
    let (writer, reader) = (connect(&database), connect(&database));
    run(&writer, "CREATE TABLE t(x)");
    let mut truncate = writer.prepare("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
    truncate.query_row([], |_| Ok(())).unwrap();
    for _ in 0..2 {
        run(&writer, "INSERT INTO t VALUES (1)");
        assert_eq!(truncate.query_row([], |row| <(i64, i64, i64)>::try_from(row)), Ok((0, -1, -1)));
        assert_eq!(dir.join("app.db-wal").metadata().unwrap().len(), 32);
    }

    run(&reader, "BEGIN; SELECT count(*) FROM t");
    run(&writer, "INSERT INTO t VALUES (2)");
    assert_eq!(try_rows(&writer, "PRAGMA wal_checkpoint").unwrap()[0][0], Value::Integer(0));
    assert_eq!(code(try_rows(&writer, "PRAGMA wal_checkpoint(FULL)")), SQLITE_BUSY);
    assert_eq!(xs(&reader), [1, 1]);
}

/// A pragma with no schema goes to the main database's VFS only, and then applies to all.
fn behind_a_memory_database(dir: &Dir, pragma: &str) -> Connection {
    run(&dir.open(), "CREATE TABLE t(x UNIQUE)");
    let connection = walfold::sqlite::open(":memory:").unwrap();
    run(&connection, &format!("ATTACH '{}' AS app; PRAGMA {pragma}", dir.db().display()));
    connection
}

#[test]
fn habits_that_slip_past_the_vfs_are_harmless() {
    for habit in HABITS.iter().filter(|habit| !["journal_mode = OFF", "JOURNAL_MODE('o')"].contains(habit)) {
        let dir = Dir::new();
        let connection = behind_a_memory_database(&dir, habit);
        write_and_undo(&connection);
        assert_eq!(xs(&dir.crash_copy().stock()), [1, 3], "{habit}");
    }
}

#[test]
fn writes_are_refused_if_the_journal_was_turned_off_past_the_vfs() {
    let dir = Dir::new();
    let connection = behind_a_memory_database(&dir, "journal_mode = OFF");
    assert_eq!(code(connection.execute_batch("INSERT INTO t VALUES (1)")), SQLITE_IOERR_WRITE);
    run(&connection, "PRAGMA journal_mode = DELETE; INSERT INTO t VALUES (2)");
    assert_eq!(xs(&connection), [2]);
}
