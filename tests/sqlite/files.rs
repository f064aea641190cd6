//! Taking files from stock SQLite, and giving them back.

use std::fs;
use std::path::Path;

use rusqlite::ffi::{SQLITE_BUSY, SQLITE_CANTOPEN, SQLITE_READONLY};
use rusqlite::{Connection, OpenFlags};
use walfold::Options;
use walfold::storage::sim::{SimDisk, Survival};

use crate::child;
use crate::support::{
    DB, Dir, assert_intact, code, connect, on, open_by_name, run, simulated, text, vfs, xs,
};

#[test]
fn existing_databases_open_in_either_mode_and_keep_it() {
    for (mode, format) in [("delete", 1), ("persist", 1), ("wal", 2)] {
        let dir = Dir::new();
        let stock = dir.stock();
        run(&stock, &format!("PRAGMA journal_mode = {mode}; CREATE TABLE t(x); INSERT INTO t VALUES (1)"));
        let left_open = dir.crash_copy();
        drop(stock);
        assert_eq!(left_open.join("app.db-wal").exists(), mode == "wal");

        for dir in [dir, left_open] {
            let connection = dir.open();
            run(&connection, "INSERT INTO t VALUES (2); INSERT INTO t VALUES (3)");
            let crashed = dir.crash_copy();
            drop(connection);
            for dir in [dir, crashed] {
                assert_eq!(xs(&dir.stock()), [1, 2, 3], "{mode}");
                assert_intact(&dir.stock());
                assert_eq!(fs::read(dir.db()).unwrap()[18..20], [format; 2], "{mode}");
            }
        }
    }
}

#[test]
fn stock_sqlite_finds_the_first_commit_to_a_new_file_after_a_power_cut() {
    for (seed, page_size) in (0..).zip([512, 4096, 65536].repeat(4)) {
        let disk = SimDisk::new(seed);
        let connection = connect(&on(&disk));
        run(&connection, &format!("PRAGMA page_size = {page_size}; CREATE TABLE t AS SELECT 7 x"));
        let image = disk.crash_image(seed, if seed < 3 { Survival::Nothing } else { Survival::Random });
        let dir = Dir::export(&image);
        for connection in [dir.stock(), connect(&on(&image))] {
            assert_eq!(xs(&connection), [7]);
            assert_eq!(text(&connection, "PRAGMA journal_mode"), "wal");
        }
    }
}

#[test]
fn an_idle_stock_connection_notices_what_walfold_committed() {
    let dir = Dir::new();
    let idle = dir.stock();
    run(&idle, "CREATE TABLE t(x); INSERT INTO t VALUES (1)");
    run(&dir.open(), "UPDATE t SET x = 2");
    // There is no log, so only the change counter can tell.
    assert_eq!(xs(&dir.stock()), [2]);
    assert_eq!(dir.names(), ["app.db"]);
    assert_eq!(xs(&idle), [2]);
}

#[test]
#[ignore = "runs as a child process"]
fn neighbour() {
    let Some(path) = child::database() else { return };
    let stock = Connection::open(&path).unwrap();
    stock.busy_timeout(std::time::Duration::ZERO).unwrap();
    assert_eq!(code(stock.execute_batch("SELECT * FROM t")), SQLITE_BUSY);
    assert_eq!(code(stock.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")), SQLITE_BUSY);
    assert_eq!(code(walfold::sqlite::open(&path)), SQLITE_BUSY);
    println!("locked out");
}

fn assert_locked_out(path: &Path) {
    let output = child::command("files::neighbour", path).output().unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains("locked out"),
        "{output:?}"
    );
}

#[test]
fn other_processes_are_locked_out_whatever_this_one_opens_and_closes() {
    let dir = Dir::new();
    let connection = dir.open();
    run(&connection, "CREATE TABLE t(x); INSERT INTO t VALUES (1)");
    std::os::unix::fs::symlink(dir.db(), dir.join("link.db")).unwrap();
    let log = fs::read(dir.join("app.db-wal")).unwrap();

    assert_locked_out(&dir.db());
    assert_eq!(xs(&dir.open()), [1]);
    if cfg!(target_os = "linux") {
        drop((fs::File::open(dir.db()).unwrap(), dir.stock()));
    }
    assert_locked_out(&dir.db());
    assert_locked_out(&dir.join("link.db"));
    assert!(fs::read(dir.join("app.db-wal")).unwrap() == log);
    run(&connection, "INSERT INTO t VALUES (2)");
}

#[test]
#[cfg(target_os = "linux")]
fn a_database_that_stock_sqlite_has_open_is_busy() {
    let dir = Dir::new();
    let stock = dir.stock();
    run(&stock, "PRAGMA journal_mode = WAL; CREATE TABLE t(x)");
    let error = walfold::sqlite::open(dir.db()).unwrap_err();
    assert!(error.to_string().contains("is locked by another walfold or by SQLite"), "{error}");
    assert_eq!(code::<()>(Err(error)), SQLITE_BUSY);
    drop(stock);
    assert_eq!(xs(&dir.open()), [0; 0]);
}

#[test]
fn what_cannot_be_opened_is_refused_and_nothing_is_created() {
    let dir = Dir::new();
    for flags in [OpenFlags::SQLITE_OPEN_READ_ONLY, OpenFlags::SQLITE_OPEN_READ_WRITE] {
        assert_eq!(code(walfold::sqlite::open_with_flags(dir.db(), flags)), SQLITE_CANTOPEN);
    }
    assert_eq!(code(walfold::sqlite::open(dir.join("missing/app.db"))), SQLITE_CANTOPEN);
    assert_eq!(code(walfold::sqlite::open(dir.join(""))), SQLITE_CANTOPEN);
    assert_eq!(dir.names(), [""; 0]);
}

#[test]
fn a_write_protected_database_opens_for_reading() {
    let (disk, database) = simulated();
    run(&connect(&database), "INSERT INTO t VALUES (1)");
    let disk = disk.crash_image(0, Survival::Nothing);
    disk.set_read_only(DB, true).unwrap();
    let connection = open_by_name(DB, &vfs(Options::default().storage(disk)));
    assert_eq!(xs(&connection), [1]);
    assert_eq!(code(connection.execute_batch("DELETE FROM t")), SQLITE_READONLY);
    assert_eq!(code(connection.execute_batch("PRAGMA wal_checkpoint")), SQLITE_READONLY);
}
