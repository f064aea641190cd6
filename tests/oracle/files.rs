//! A database and its log as bytes, and what either side makes of them.

use std::fs;
use std::path::{Path, PathBuf};

use rusqlite::Connection;
use tempfile::TempDir;
use walfold::{Options, RecoveryMode, Wal};

use crate::common::read;

pub const PAGE_SIZES: [usize; 8] = [512, 1024, 2048, 4096, 8192, 16384, 32768, 65536];

#[derive(Clone, Default)]
pub struct Files {
    pub database: Vec<u8>,
    pub log: Vec<u8>,
}

/// A directory with room for one database.
pub struct Site(TempDir);

impl Site {
    pub fn new() -> Site {
        Site(tempfile::tempdir().unwrap())
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("app.db")
    }

    fn log_path(&self) -> PathBuf {
        self.0.path().join("app.db-wal")
    }

    /// What a kill would leave.
    pub fn files(&self) -> Files {
        Files { database: fs::read(self.path()).unwrap(), log: fs::read(self.log_path()).unwrap_or_default() }
    }

    /// SQLite, which neither syncs nor checkpoints unless it is told to.
    pub fn sqlite(&self) -> Connection {
        self.sqlite_with("")
    }

    pub fn sqlite_with(&self, parameters: &str) -> Connection {
        let uri = format!("file:{}?{parameters}", self.path().display());
        let connection = Connection::open(Path::new(&uri)).unwrap();
        connection.execute_batch("PRAGMA synchronous = OFF; PRAGMA wal_autocheckpoint = 0").unwrap();
        connection
    }

    pub fn walfold(&self) -> Wal {
        Wal::open(self.path(), Options::default().recovery(RecoveryMode::Strict)).unwrap()
    }
}

impl Files {
    pub fn place(&self) -> Site {
        let site = Site::new();
        fs::write(site.path(), &self.database).unwrap();
        fs::write(site.log_path(), &self.log).unwrap();
        site
    }

    /// The database after SQLite has recovered it, run `sql`, found it sound, and checkpointed.
    pub fn folded_by_sqlite(&self, sql: &str) -> Vec<u8> {
        let site = self.place();
        let connection = site.sqlite();
        connection.execute_batch(sql).unwrap();
        let verdict: String = connection.query_row("PRAGMA integrity_check", [], |row| row.get(0)).unwrap();
        assert_eq!(verdict, "ok");
        assert_eq!(number(&connection, "PRAGMA wal_checkpoint(TRUNCATE)"), 0);
        connection.close().unwrap();
        site.files().database
    }
}

pub fn number(connection: &Connection, query: &str) -> i64 {
    connection.query_row(query, [], |row| row.get(0)).unwrap()
}

/// The whole database, as a snapshot reads it.
pub fn image(wal: &Wal) -> Vec<u8> {
    let snapshot = wal.snapshot();
    (1..=snapshot.page_count()).map(|page| read(wal, &snapshot, page)).collect::<Vec<_>>().concat()
}

/// Commits the pages and the size in which `wanted` differs from the database.
pub fn commit_difference(wal: &Wal, wanted: &[u8]) {
    let (current, size) = (image(wal), wal.page_size());
    let mut current = current.chunks(size);
    let mut tx = wal.begin().unwrap();
    tx.set_page_count((wanted.len() / size) as u32).unwrap();
    for (image, page) in wanted.chunks(size).zip(1..) {
        if current.next() != Some(image) {
            tx.write_page(page, image).unwrap();
        }
    }
    wal.commit(tx.seal().unwrap()).unwrap();
}
