//! Failing disks and limits, as SQLite's codes.

use std::io::ErrorKind;

use rusqlite::ffi::{SQLITE_FULL, SQLITE_IOERR, SQLITE_IOERR_FSYNC, SQLITE_IOERR_READ};
use walfold::Options;
use walfold::sqlite::Database;
use walfold::storage::sim::{Fault, OpKind, SimDisk};

use crate::support::{DB, assert_intact, code, connect, number, on, run, series, simulated, try_rows, xs};

#[test]
fn a_failed_write_or_sync_fails_the_commit_and_every_later_one_until_reopened() {
    for kind in [OpKind::Write, OpKind::Sync] {
        let (disk, database) = simulated();
        let (writer, other) = (connect(&database), connect(&database));
        run(&writer, "INSERT INTO t VALUES (1)");
        disk.inject(kind, 0..1, Fault::Error(ErrorKind::Other));
        assert_eq!(code(writer.execute_batch("INSERT INTO t VALUES (2)")), SQLITE_IOERR_FSYNC);
        for connection in [&writer, &other] {
            assert_eq!(code(try_rows(connection, "SELECT x FROM t")) & 0xff, SQLITE_IOERR);
            assert_eq!(code(connection.execute_batch("INSERT INTO t VALUES (3)")) & 0xff, SQLITE_IOERR);
        }
        let error = database.connect().unwrap_err();
        assert!(error.to_string().contains("poisoned"), "{error}");

        drop((writer, other, database));
        let found = xs(&connect(&on(&disk)));
        assert!(found == [1] || kind == OpKind::Sync && found == [1, 2], "{found:?}");
    }
}

#[test]
fn a_full_disk_is_sqlite_full_and_work_resumes_once_there_is_room() {
    let (disk, database) = simulated();
    let connection = connect(&database);
    run(&connection, "CREATE TABLE big(v)");
    disk.set_capacity(Some(disk.used() + (200 << 10)));
    let insert = || connection.execute_batch("INSERT INTO big VALUES (zeroblob(20000))");
    let (acknowledged, failure) =
        (0..).map(|count| (count, insert())).find(|(_, result)| result.is_err()).unwrap();
    assert_eq!(code(failure), SQLITE_FULL);

    drop((connection, database));
    disk.set_capacity(None);
    let connection = connect(&on(&disk));
    assert_eq!(number(&connection, "SELECT count(*) FROM big"), acknowledged);
    run(&connection, "INSERT INTO big VALUES (1)");
    assert_intact(&connection);
}

#[test]
fn a_limit_is_sqlite_full_and_costs_only_that_transaction() {
    let options = Options::default;
    for options in [options().max_transaction_bytes(100 << 10), options().max_log_bytes(100 << 10)] {
        let database = Database::open(DB, options.storage(SimDisk::new(1))).unwrap();
        let (writer, other) = (connect(&database), connect(&database));
        run(&writer, "CREATE TABLE t(x, v)");
        for cache_size in [5, 2000] {
            run(&writer, &format!("PRAGMA cache_size = {cache_size}"));
            let too_much = format!("INSERT INTO t SELECT n, zeroblob(3000) FROM {}", series(100));
            assert_eq!(code(writer.execute_batch(&too_much)), SQLITE_FULL);
            run(&other, "INSERT INTO t VALUES (0, 0)");
        }
        assert_eq!(xs(&writer), [0, 0]);
        assert_intact(&writer);
    }
}

#[test]
fn a_failed_read_fails_one_statement() {
    // Every page that SQLite asks for must come from the disk.
    let disk = SimDisk::new(1);
    let database = Database::open(DB, Options::default().storage(disk.clone()).page_cache_bytes(0)).unwrap();
    run(&connect(&database), "CREATE TABLE t(x UNIQUE)");
    run(&connect(&database), "INSERT INTO t VALUES (1)");
    for nth in 0..2 {
        let connection = connect(&database);
        xs(&connection);
        run(&connect(&database), "UPDATE t SET x = x + 1");
        disk.inject(OpKind::Read, nth..=nth, Fault::Error(ErrorKind::Other));
        assert_eq!(code(try_rows(&connection, "SELECT x FROM t")), SQLITE_IOERR_READ);
        assert_eq!(xs(&connection), [nth as i64 + 2]);
    }
}

#[test]
fn a_panic_in_the_storage_becomes_an_error() {
    for kind in [OpKind::Read, OpKind::Write, OpKind::Sync] {
        let (disk, database) = simulated();
        let connection = connect(&database);
        disk.add_hook(
            move |_, op| if op.kind() == kind { panic!("the storage has a bug") } else { Ok(None) },
        );
        assert_eq!(code(connection.execute_batch("INSERT INTO t VALUES (1)")) & 0xff, SQLITE_IOERR);
        // The last close, inside SQLite, may panic too.
        drop(database);
        drop(connection);
        disk.clear_hooks();
        assert_intact(&connect(&on(&disk)));
    }
}

#[test]
fn connections_to_a_closed_log_get_errors() {
    let (_disk, database) = simulated();
    let connection = connect(&database);
    run(&connection, "BEGIN; INSERT INTO t VALUES (1)");
    database.wal().close().unwrap();
    assert_eq!(code(connection.execute_batch("COMMIT")) & 0xff, SQLITE_IOERR);
    assert!(database.connect().unwrap_err().to_string().contains("closed"));
}
