//! Ordinary SQL, one feature at a time.

use rusqlite::backup::{Backup, StepResult};
use rusqlite::ffi::SQLITE_READONLY;
use rusqlite::{Connection, OpenFlags};
use walfold::storage::sim::OpKind;

use crate::support::{Dir, assert_intact, code, connect, number, run, series, simulated, text, try_rows, xs};

pub fn copy(from: &Connection, to: &mut Connection) -> rusqlite::Result<()> {
    let backup = Backup::new(from, to)?;
    while backup.step(7)? != StepResult::Done {}
    Ok(())
}

#[test]
fn each_form_of_begin_commits_and_rolls_back() {
    let (_disk, database) = simulated();
    let (writer, reader) = (connect(&database), connect(&database));
    for (x, form) in (1..).zip(["", "DEFERRED", "IMMEDIATE", "EXCLUSIVE"]) {
        run(&writer, &format!("BEGIN {form}; INSERT INTO t VALUES (-1); ROLLBACK"));
        run(&writer, &format!("BEGIN {form}; INSERT INTO t VALUES ({x})"));
        assert_eq!(xs(&reader), Vec::from_iter(1..x));
        run(&writer, "COMMIT");
        assert_eq!(xs(&reader), Vec::from_iter(1..=x));
    }
}

#[test]
fn spilled_pages_stay_private_and_are_undone_by_savepoints_and_rollback() {
    let (disk, database) = simulated();
    let (writer, reader) = (connect(&database), connect(&database));
    run(&writer, "PRAGMA cache_size = 5; CREATE TABLE big(n, v)");
    let fill = format!("INSERT INTO big SELECT n, zeroblob(1000) FROM {}", series(1000));
    let operations = disk.count(OpKind::Write);

    run(&writer, &format!("BEGIN; {fill}; SAVEPOINT s; UPDATE big SET n = 0; {fill}; ROLLBACK TO s"));
    assert_eq!(number(&writer, "SELECT sum(n) FROM big"), 500_500);
    assert_eq!(number(&reader, "SELECT count(*) FROM big"), 0);
    assert_eq!(disk.count(OpKind::Write), operations);
    run(&writer, "COMMIT; BEGIN; UPDATE big SET n = 0; ROLLBACK");
    for connection in [&writer, &reader] {
        assert_eq!(number(connection, "SELECT sum(n) FROM big"), 500_500);
        assert_intact(connection);
    }
}

#[test]
fn a_first_transaction_that_spills_can_be_rolled_back() {
    let dir = Dir::new();
    let connection = dir.open();
    run(&connection, "PRAGMA cache_size = 5; BEGIN");
    run(&connection, &format!("CREATE TABLE big AS SELECT zeroblob(1000) FROM {}; ROLLBACK", series(300)));
    assert_eq!(number(&connection, "PRAGMA page_count"), 0);
    run(&connection, "CREATE TABLE t(x); INSERT INTO t VALUES (1)");
    assert_eq!(xs(&dir.crash_copy().stock()), [1]);
}

#[test]
fn temp_tables_and_big_sorts_use_files_of_their_own() {
    let (disk, database) = simulated();
    let connection = connect(&database);
    let lsn = database.wal().durable_lsn();
    run(&connection, "PRAGMA temp_store = FILE; PRAGMA cache_size = 5; PRAGMA temp.cache_size = 5");
    run(&connection, &format!("CREATE TEMP TABLE big AS SELECT n, zeroblob(500) v FROM {}", series(10_000)));
    run(&connection, "BEGIN; DELETE FROM big WHERE n % 2; ROLLBACK");
    let mut sorted = connection.prepare("SELECT n, v FROM big ORDER BY -n").unwrap();
    assert!(
        sorted.query_map([], |row| row.get::<_, i64>(0)).unwrap().map(Result::unwrap).eq((1..=10_000).rev())
    );
    assert_eq!((database.wal().durable_lsn(), disk.files().len()), (lsn, 3));
}

#[test]
fn vacuum_and_auto_vacuum_shrink_the_file() {
    for (auto_vacuum, shrink) in [(0, "VACUUM"), (1, ""), (2, "PRAGMA incremental_vacuum")] {
        let dir = Dir::new();
        let connection = dir.open();
        run(&connection, &format!("PRAGMA auto_vacuum = {auto_vacuum}; CREATE TABLE t(x, v)"));
        run(&connection, &format!("INSERT INTO t SELECT n, zeroblob(3000) FROM {}", series(200)));
        run(&connection, "PRAGMA wal_checkpoint(TRUNCATE); DELETE FROM t WHERE x > 2");
        if !shrink.is_empty() {
            try_rows(&connection, shrink).unwrap();
        }
        drop(connection);
        assert!(dir.db().metadata().unwrap().len() <= 6 * 4096, "auto_vacuum = {auto_vacuum}");
        assert_eq!(xs(&dir.stock()), [1, 2]);
        assert_intact(&dir.stock());
    }
}

#[test]
fn the_backup_api_copies_in_and_out() {
    let (source, middle, target) = (Dir::new(), Dir::new(), Dir::new());
    let stock = source.stock();
    run(&stock, "PRAGMA journal_mode = WAL");
    run(&stock, &format!("CREATE TABLE t AS SELECT n x, zeroblob(900) FROM {}", series(100)));

    // Into a new database, and again over what that left.
    let mut ours = middle.open();
    for _ in 0..2 {
        copy(&stock, &mut ours).unwrap();
        run(&ours, "INSERT INTO t(x) VALUES (101)");
    }
    copy(&ours, &mut target.stock()).unwrap();
    assert_eq!(xs(&target.stock()), Vec::from_iter(1..=101));
    assert_intact(&target.stock());
}

#[test]
fn a_read_only_connection_refuses_writes_and_lets_a_writer_join() {
    let dir = Dir::new();
    run(&dir.open(), "CREATE TABLE t(x)");
    let reader = walfold::sqlite::open_with_flags(dir.db(), OpenFlags::SQLITE_OPEN_READ_ONLY).unwrap();
    assert_eq!(code(reader.execute("INSERT INTO t VALUES (0)", [])), SQLITE_READONLY);
    run(&dir.open(), "INSERT INTO t VALUES (1)");
    assert_eq!(xs(&reader), [1]);
}

#[test]
fn memory_and_temporary_databases_work() {
    for name in [":memory:", "", "file:named?mode=memory"] {
        let connection = walfold::sqlite::open(name).unwrap();
        run(&connection, "CREATE TABLE t(x); INSERT INTO t VALUES (1); BEGIN; DELETE FROM t; ROLLBACK");
        assert_eq!(xs(&connection), [1]);
        assert!(walfold::sqlite::Database::of(&connection).is_none());
        assert!(text(&connection, "SELECT date('now')").starts_with('2'));
    }
}

#[test]
fn a_small_insert_logs_one_page() {
    let (_disk, database) = simulated();
    let connection = connect(&database);
    run(&connection, "CREATE TABLE plain(x)");
    let before = database.wal().metrics().snapshot().frames();
    (0..10).for_each(|_| run(&connection, "INSERT INTO plain VALUES (1)"));
    assert_eq!(database.wal().metrics().snapshot().frames() - before, 10);
}

#[test]
fn data_version_moves_with_the_commits_of_others_only() {
    let (_disk, database) = simulated();
    let (own, other) = (connect(&database), connect(&database));
    let version = number(&own, "PRAGMA data_version");
    run(&own, "INSERT INTO t VALUES (1); INSERT INTO t VALUES (2); BEGIN; DELETE FROM t; ROLLBACK");
    assert_eq!(number(&own, "PRAGMA data_version"), version);
    run(&other, "INSERT INTO t VALUES (3)");
    assert_ne!(number(&own, "PRAGMA data_version"), version);
}
