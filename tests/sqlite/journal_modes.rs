//! Entering and leaving WAL mode.

use std::fs;

use rusqlite::Connection;
use walfold::sqlite::Database;

use crate::beside::same;
use crate::support::{Dir, assert_intact, run, text, try_rows, xs};

fn set(connection: &Connection, mode: &str) -> String {
    connection.query_row(&format!("PRAGMA journal_mode = {mode}"), [], |row| row.get("journal_mode")).unwrap()
}

fn format(dir: &Dir) -> u8 {
    fs::read(dir.db()).unwrap()[18]
}

#[test]
fn leaving_wal_mode_and_closing_leaves_one_file_to_ship() {
    for mode in ["DELETE", "MEMORY"] {
        for (reopens, writes_after) in [(false, false), (false, true), (true, false), (true, true)] {
            let outcome = same(|side| {
                let mut connection = side.open_in_wal_mode();
                run(&connection, "CREATE TABLE t(x); INSERT INTO t VALUES (1)");
                if reopens {
                    drop(connection);
                    connection = side.open();
                }
                let answer = set(&connection, mode);
                if writes_after {
                    run(&connection, "INSERT INTO t VALUES (2)");
                }
                drop(connection);
                let names = side.dir.names();
                assert_intact(&side.dir.stock());
                (answer, names, format(&side.dir), xs(&side.dir.stock()).len())
            });
            assert_eq!(
                outcome,
                (mode.to_lowercase(), vec!["app.db".to_owned()], 1, 1 + usize::from(writes_after))
            );
        }
    }
}

#[test]
fn the_mode_that_was_set_last_stays_with_the_file() {
    for modes in [&["WAL"][..], &["WAL", "DELETE", "WAL"], &["TRUNCATE"], &["WAL", "PERSIST"], &[]] {
        same(|side| {
            run(&side.dir.stock(), "CREATE TABLE t(x)");
            let connection = side.open();
            let answers = Vec::from_iter(modes.iter().map(|mode| {
                let answer = set(&connection, mode);
                run(&connection, "INSERT INTO t VALUES (1)");
                answer
            }));
            drop(connection);
            (answers, format(&side.dir), xs(&side.dir.stock()))
        });
    }
}

#[test]
fn connections_in_different_modes_see_each_others_commits_in_one_log() {
    let dir = Dir::new();
    let (first, second) = (dir.open(), dir.open());
    run(&first, "CREATE TABLE t(x)");
    let mut expected = Vec::new();
    for (x, mode) in (0..).step_by(2).zip(["DELETE", "WAL", "MEMORY", "TRUNCATE", "WAL"]) {
        assert_eq!(set(&second, mode), mode.to_lowercase());
        for (x, writer) in (x..).zip([&first, &second]) {
            run(writer, &format!("INSERT INTO t VALUES ({x})"));
            expected.push(x);
            assert_eq!([xs(&first), xs(&second), xs(&dir.crash_copy().stock())], [&expected[..]; 3]);
        }
        assert_eq!(text(&second, "PRAGMA journal_mode"), mode.to_lowercase());
    }
    assert!(Database::of(&second).unwrap().wal().metrics().snapshot().commits() > 10);
}

#[test]
fn a_change_of_mode_that_does_not_happen_leaves_the_file_as_it_was() {
    let formats = same(|side| {
        run(&side.open_in_wal_mode(), "CREATE TABLE t(x); INSERT INTO t VALUES (1), (2)");
        drop(try_rows(&side.open_with("mode=ro").unwrap(), "PRAGMA journal_mode = OFF"));
        let after_reader = format(&side.dir);

        let connection = side.open();
        let mut cursor = connection.prepare("SELECT x FROM t").unwrap();
        let mut rows = cursor.query([]).unwrap();
        rows.next().unwrap();
        try_rows(&connection, "PRAGMA journal_mode = DELETE").unwrap_err();
        drop(rows);
        drop(cursor);
        drop(connection);
        [after_reader, format(&side.dir)]
    });
    assert_eq!(formats, [2, 2]);
}

#[test]
fn wal_mode_stays_with_a_file_that_has_no_table_yet() {
    for page_size in [512, 4096, 65536] {
        same(|side| {
            run(&side.open(), &format!("PRAGMA page_size = {page_size}; PRAGMA journal_mode = WAL"));
            let stock = side.dir.stock();
            run(&stock, "CREATE TABLE t(x)");
            assert_intact(&stock);
            text(&stock, "PRAGMA journal_mode")
        });
    }
}

#[test]
fn a_connection_whose_change_of_mode_was_busy_reads_later_commits() {
    let dir = Dir::new();
    let (changing, writer) = (dir.open(), dir.open());
    run(&writer, "CREATE TABLE t(x)");
    set(&changing, "TRUNCATE");
    run(&writer, "BEGIN IMMEDIATE; INSERT INTO t VALUES (1)");
    run(&changing, "PRAGMA busy_timeout = 0");
    for mode in ["WAL", "DELETE"] {
        drop(try_rows(&changing, &format!("PRAGMA journal_mode = {mode}")));
    }
    run(&writer, "COMMIT");
    run(&changing, "INSERT INTO t VALUES (2)");
    assert_eq!(xs(&changing), [1, 2]);
}
