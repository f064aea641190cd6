//! Entering and leaving WAL mode.

use std::fs;

use rusqlite::Connection;
use walfold::sqlite::Database;

use crate::beside::same;
use crate::support::{Dir, assert_intact, run, text, xs};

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
