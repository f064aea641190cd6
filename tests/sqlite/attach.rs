//! Transactions over several databases.

use rusqlite::Connection;
use rusqlite::ffi::{SQLITE_FULL, SQLITE_IOERR_FSYNC};
use walfold::Options;
use walfold::storage::sim::{Fault, OpKind, SimDisk};

use crate::support::{DB, Dir, assert_intact, code, number, numbers, open_by_name, run, vfs, xs};

const BOTH: &str = "BEGIN; INSERT INTO t VALUES (1); INSERT INTO u VALUES (1); COMMIT";

fn pair(options: Options) -> (Connection, String) {
    let name = vfs(options);
    let connection = open_by_name(DB, &name);
    run(&connection, "ATTACH '/simulated/second.db' AS second; CREATE TABLE t(x); CREATE TABLE second.u(x)");
    (connection, name)
}

#[test]
fn a_transaction_commits_or_rolls_back_in_every_attached_database() {
    let (first, second) = (Dir::new(), Dir::new());
    let connection = first.open();
    run(
        &connection,
        &format!("ATTACH '{}' AS second; PRAGMA second.auto_vacuum = FULL", second.db().display()),
    );
    run(&connection, "CREATE TABLE t(x); CREATE TABLE second.u(x); INSERT INTO u VALUES (zeroblob(100000))");
    run(&connection, "BEGIN; INSERT INTO t VALUES (0); DELETE FROM u; ROLLBACK");
    run(&connection, "BEGIN; INSERT INTO t VALUES (1); UPDATE u SET x = 1; COMMIT");
    run(&connection, BOTH);

    assert_eq!(numbers(&second.open(), "SELECT x FROM u"), [1, 1]);
    assert_eq!(xs(&first.crash_copy().stock()), [1, 1]);
    run(&connection, "DETACH second");
    assert_eq!(second.db().metadata().unwrap().len(), 3 * 4096);
    assert_intact(&second.stock());
}

#[test]
fn a_stock_connection_can_attach_a_database_on_walfold() {
    let (first, second) = (Dir::new(), Dir::new());
    let stock = first.stock();
    run(
        &stock,
        &format!("ATTACH 'file:{}?vfs={}' AS second", second.db().display(), vfs(Options::default())),
    );
    run(&stock, &format!("CREATE TABLE t(x); CREATE TABLE second.u(x); {BOTH}"));
    assert_eq!((xs(&stock), numbers(&second.open(), "SELECT x FROM u")), (vec![1], vec![1]));
}

#[test]
fn a_failed_sync_of_any_database_fails_the_commit() {
    for failing in 0..2 {
        let disk = SimDisk::new(1);
        let (connection, _) = pair(Options::default().storage(disk.clone()));
        disk.inject(OpKind::Sync, failing..=failing, Fault::Error(std::io::ErrorKind::Other));
        assert_eq!(code(connection.execute_batch(BOTH)), SQLITE_IOERR_FSYNC);
    }
}

#[test]
fn after_a_commit_that_failed_halfway_the_connection_sees_what_others_see() {
    for (table, in_main) in [("t", 0), ("u", 1)] {
        let options = Options::default().storage(SimDisk::new(1)).max_transaction_bytes(64 << 10);
        let (connection, name) = pair(options);
        let too_much =
            BOTH.replace("COMMIT", &format!("INSERT INTO {table} VALUES (zeroblob(100000)); COMMIT"));
        assert_eq!(code(connection.execute_batch(&too_much)), SQLITE_FULL);
        for connection in [&connection, &open_by_name(DB, &name)] {
            assert_eq!(number(connection, "SELECT count(*) FROM t"), in_main);
        }
        assert_eq!(number(&connection, "SELECT count(*) FROM u"), 0);
        run(&connection, BOTH);
        assert_intact(&connection);
    }
}
