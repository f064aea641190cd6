//! The pragmas that applications send by habit.

use rusqlite::Connection;
use walfold::Options;
use walfold::storage::sim::{SimDisk, Survival};

use crate::beside::same;
use crate::support::{DB, Dir, connect, number, on, open_by_name, run, try_rows, vfs, xs};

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
fn settings_read_back_as_they_do_on_stock() {
    for habit in HABITS.iter().filter(|habit| !habit.starts_with("wal_checkpoint")) {
        same(|side| {
            let connection = side.open_in_wal_mode();
            run(&connection, "CREATE TABLE t(x)");
            let query = format!("PRAGMA {}", habit.split([' ', '(']).next().unwrap());
            let mut answers =
                vec![try_rows(&connection, &query), try_rows(&connection, &format!("PRAGMA {habit}"))];
            run(&connection, "INSERT INTO t VALUES (1)");
            answers.push(try_rows(&connection, &query));
            (habit, answers)
        });
    }
}

#[test]
fn data_version_stays_after_a_rollback_of_any_size() {
    let moved = same(|side| {
        let connection = side.open_in_wal_mode();
        run(&connection, "CREATE TABLE t(x); PRAGMA cache_size = 5");
        let version = number(&connection, "PRAGMA data_version");
        ["INSERT INTO t VALUES (1)", "INSERT INTO t VALUES (zeroblob(300000))", "CREATE TABLE u(x)"].map(
            |sql| {
                run(&connection, &format!("BEGIN; {sql}; ROLLBACK"));
                number(&connection, "PRAGMA data_version") != version
            },
        )
    });
    assert_eq!(moved, [false; 3]);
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
fn a_journal_that_is_turned_off_past_the_vfs_costs_no_durability() {
    let dir = Dir::new();
    let connection = behind_a_memory_database(&dir, "journal_mode = OFF");
    run(&connection, "INSERT INTO t VALUES (1); BEGIN; INSERT INTO t VALUES (2); ROLLBACK");
    assert_eq!((xs(&connection), xs(&dir.crash_copy().stock())), (vec![1], vec![1]));
}
