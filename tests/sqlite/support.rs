//! Databases on real and simulated disks, and ways to look into them.
#![allow(dead_code, reason = "each binary uses its own share")]

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use rusqlite::types::Value;
use rusqlite::{Connection, OpenFlags};
use tempfile::TempDir;
use walfold::Options;
use walfold::sqlite::Database;
use walfold::storage::sim::SimDisk;

use crate::common::HANG;

pub const DB: &str = "/simulated/app.db";
pub const LOG: &str = "app.db-wal";

/// A real directory, for a database called `app.db`.
pub struct Dir(TempDir);

impl Dir {
    pub fn new() -> Dir {
        Dir(tempfile::tempdir().unwrap())
    }

    /// What a simulated disk holds, as real files.
    pub fn export(disk: &SimDisk) -> Dir {
        let dir = Dir::new();
        for file in disk.files() {
            fs::write(dir.join(file.file_name().unwrap()), disk.contents(&file).unwrap()).unwrap();
        }
        dir
    }

    /// What a crash would leave just now.
    pub fn crash_copy(&self) -> Dir {
        let copy = Dir::new();
        for name in self.names().iter().filter(|name| !name.ends_with("-shm")) {
            fs::copy(self.join(name), copy.join(name)).unwrap();
        }
        copy
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn db(&self) -> PathBuf {
        self.join("app.db")
    }

    pub fn names(&self) -> Vec<String> {
        let name = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string().unwrap();
        let mut names: Vec<_> = fs::read_dir(&self.0).unwrap().map(name).collect();
        names.sort();
        names
    }

    pub fn open(&self) -> Connection {
        patient(walfold::sqlite::open(self.db()).unwrap())
    }

    pub fn stock(&self) -> Connection {
        Connection::open(self.db()).unwrap()
    }
}

pub fn patient(connection: Connection) -> Connection {
    connection.busy_timeout(HANG).unwrap();
    connection
}

pub fn on(disk: &SimDisk) -> Database {
    Database::open(DB, Options::default().storage(disk.clone())).unwrap()
}

pub fn connect(database: &Database) -> Connection {
    patient(database.connect().unwrap())
}

/// A simulated database with the empty table `t(x UNIQUE)`.
pub fn simulated() -> (SimDisk, Database) {
    let disk = SimDisk::new(1);
    let database = on(&disk);
    run(&connect(&database), "CREATE TABLE t(x UNIQUE)");
    (disk, database)
}

/// Registers a VFS with a name of its own.
pub fn vfs(options: Options) -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    let name = format!("test-{}", NEXT.fetch_add(1, Relaxed));
    walfold::sqlite::register(&name, options).unwrap();
    name
}

pub fn open_by_name(path: impl AsRef<Path>, vfs: &str) -> Connection {
    patient(Connection::open_with_flags_and_vfs(path, OpenFlags::default(), vfs).unwrap())
}

#[track_caller]
pub fn run(connection: &Connection, sql: &str) {
    connection.execute_batch(sql).unwrap();
}

pub fn try_rows(connection: &Connection, sql: &str) -> rusqlite::Result<Vec<Vec<Value>>> {
    let mut statement = connection.prepare(sql)?;
    let columns = statement.column_count();
    statement.query_map([], |row| (0..columns).map(|at| row.get(at)).collect())?.collect()
}

#[track_caller]
pub fn numbers(connection: &Connection, sql: &str) -> Vec<i64> {
    connection.prepare(sql).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

#[track_caller]
pub fn number(connection: &Connection, sql: &str) -> i64 {
    connection.query_row(sql, [], |row| row.get(0)).unwrap()
}

#[track_caller]
pub fn text(connection: &Connection, sql: &str) -> String {
    connection.query_row(sql, [], |row| row.get(0)).unwrap()
}

/// Column `x` of table `t`, ascending.
#[track_caller]
pub fn xs(connection: &Connection) -> Vec<i64> {
    numbers(connection, "SELECT x FROM t ORDER BY x")
}

/// SQL for the numbers from 1 to `count`, as the column `n`.
pub fn series(count: u32) -> String {
    format!(
        "(WITH RECURSIVE s(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < {count}) SELECT n FROM s)"
    )
}

/// The extended result code of a call that must fail.
#[track_caller]
pub fn code<T: std::fmt::Debug>(result: rusqlite::Result<T>) -> i32 {
    result.unwrap_err().sqlite_error().expect("an error from SQLite").extended_code.get()
}

#[track_caller]
pub fn assert_intact(connection: &Connection) {
    assert_eq!(text(connection, "PRAGMA integrity_check"), "ok");
}
