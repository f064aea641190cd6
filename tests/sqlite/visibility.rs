//! Nothing that a power cut could take back leaves a connection, outside a write transaction.

use std::thread;

use rusqlite::Connection;
use rusqlite::ffi::{SQLITE_BUSY, SQLITE_CONSTRAINT_UNIQUE, SQLITE_IOERR};
use walfold::sqlite::Database;
use walfold::storage::sim::{OpKind, SimDisk, Survival};

use crate::common::eventually;
use crate::pause::Pause;
use crate::support::{LOG, code, connect, number, run, series, simulated, try_rows, xs};

/// Runs `test` while another connection's `sql` is submitted and waits for its sync.
fn while_syncing<T>(disk: &SimDisk, database: &Database, sql: &str, test: impl FnOnce(Pause) -> T) -> T {
    thread::scope(|scope| {
        let (pause, writer) = (Pause::at(disk, OpKind::Sync, LOG), connect(database));
        scope.spawn(move || writer.execute_batch(sql));
        pause.wait_until_reached();
        test(pause)
    })
}

/// Runs `act` over the unsynced row 1, and checks that it does not end before the sync does.
fn waits_for_the_sync<T: Send>(
    cut_power: bool,
    act: impl FnOnce(&Connection) -> T + Send,
) -> (T, Connection) {
    let (disk, database) = simulated();
    let connection = connect(&database);
    while_syncing(&disk, &database, "INSERT INTO t VALUES (1)", |pause| {
        thread::scope(|scope| {
            let pause = pause;
            // The committer whose sync is paused is one already.
            let waiters = || database.wal().metrics().snapshot().waiters();
            assert_eq!(waiters(), 1);
            let actor = scope.spawn(move || (act(&connection), connection));
            eventually("it waits", || actor.is_finished() || waiters() == 2);
            assert!(!actor.is_finished(), "it ended before the commit that it read was durable");
            if cut_power {
                disk.cut_power(Survival::Nothing);
            }
            pause.resume();
            actor.join().unwrap()
        })
    })
}

#[test]
fn a_reader_sees_a_commit_only_once_it_is_durable() {
    let (disk, database) = simulated();
    let cached = connect(&database);
    assert_eq!(xs(&cached), [0; 0]);
    while_syncing(&disk, &database, "INSERT INTO t VALUES (1)", |_pause| {
        assert_eq!([xs(&cached), xs(&connect(&database))], [[0; 0]; 2]);
    });
    assert_eq!(xs(&cached), [1]);
}

#[test]
fn a_refused_writer_is_a_plain_reader_again() {
    let (disk, database) = simulated();
    let connection = connect(&database);
    run(&connection, "PRAGMA busy_timeout = 0");
    let sql = "BEGIN; INSERT INTO t VALUES (1); PRAGMA user_version = 1; COMMIT";
    while_syncing(&disk, &database, sql, |_pause| {
        for read in ["SELECT count(*) FROM t", "PRAGMA user_version"] {
            assert_eq!(code(connection.execute_batch("INSERT INTO t VALUES (2)")), SQLITE_BUSY);
            assert_eq!(number(&connection, read), 0);
        }
    });
}

#[test]
fn a_statement_that_writes_nothing_waits_for_what_it_read() {
    let nothing = |connection: &Connection| connection.execute("INSERT OR IGNORE INTO t VALUES (1)", []);
    assert_eq!(waits_for_the_sync(false, nothing).0, Ok(0));
    let (result, connection) = waits_for_the_sync(true, nothing);
    assert_eq!(code(result) & 0xff, SQLITE_IOERR);
    assert_eq!(code(try_rows(&connection, "SELECT x FROM t")) & 0xff, SQLITE_IOERR);
}

#[test]
fn a_constraint_violation_waits_for_the_row_that_caused_it() {
    let collide = |connection: &Connection| connection.execute("INSERT INTO t VALUES (1)", []);
    assert_eq!(code(waits_for_the_sync(false, collide).0), SQLITE_CONSTRAINT_UNIQUE);
    // Its page cache had the lost row.
    let (_, connection) = waits_for_the_sync(true, collide);
    assert_eq!(code(try_rows(&connection, "SELECT x FROM t")) & 0xff, SQLITE_IOERR);
}

#[test]
fn returning_hands_out_no_row_before_what_it_read_is_durable() {
    let first_row = |connection: &Connection| {
        let mut statement = connection.prepare("UPDATE t SET x = x RETURNING x").unwrap();
        let mut rows = statement.query([]).unwrap();
        rows.next().map(|row| row.unwrap().get_unwrap::<_, i64>(0))
    };
    assert_eq!(waits_for_the_sync(false, first_row).0, Ok(1));
    assert_eq!(code(waits_for_the_sync(true, first_row).0) & 0xff, SQLITE_IOERR);
}

#[test]
fn a_write_transaction_ends_only_once_what_it_read_is_durable() {
    for end in ["COMMIT", "ROLLBACK"] {
        let read = |connection: &Connection| {
            run(connection, "BEGIN IMMEDIATE");
            (xs(connection), connection.execute_batch(end))
        };
        assert_eq!(waits_for_the_sync(false, read).0, (vec![1], Ok(())));
    }
}

#[test]
fn with_durable_reads_a_write_transaction_begins_only_then() {
    let begin = |connection: &Connection| {
        connection.execute_batch("PRAGMA walfold_durable_reads = ON; BEGIN IMMEDIATE")
    };
    let (result, connection) = waits_for_the_sync(false, begin);
    assert_eq!((result, xs(&connection)), (Ok(()), vec![1]));
}

#[test]
fn a_cursor_left_open_keeps_the_state_that_its_transaction_ended_in() {
    for (end, own_change) in [("COMMIT", 1), ("ROLLBACK", 0)] {
        let (disk, database) = simulated();
        let (connection, later) = (connect(&database), connect(&database));
        run(&connection, &format!("CREATE TABLE big AS SELECT 0 n, zeroblob(3000) FROM {}", series(50)));
        run(&connection, "PRAGMA cache_size = 5");
        let start = database.wal().durable_lsn().get();
        let submitted = || database.wal().begin().unwrap().lsn().get() - start;

        let seen: Vec<i64> = while_syncing(&disk, &database, "UPDATE big SET n = n + 10", |pause| {
            run(&connection, "BEGIN IMMEDIATE; UPDATE big SET n = n + 1");
            let mut statement = connection.prepare("SELECT n FROM big").unwrap();
            let mut cursor = statement.query_map([], |row| row.get::<_, i64>(0)).unwrap();
            assert_eq!(cursor.next(), Some(Ok(11)));
            thread::scope(|scope| {
                // This commit comes after ours, and is durable by the time that we read on.
                scope.spawn(move || run(&later, "UPDATE big SET n = n + 100"));
                scope.spawn(|| {
                    eventually("the later commit is submitted", || submitted() == 2 + own_change);
                    pause.resume();
                });
                run(&connection, end);
            });
            cursor.map(Result::unwrap).collect()
        });
        assert_eq!(seen, [10 + own_change as i64; 49]);
        assert_eq!(number(&connection, "SELECT min(n) FROM big"), 110 + own_change as i64);
    }
}
