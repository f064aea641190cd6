//! Databases on a simulated disk that can run out of room.

use std::io::ErrorKind;

use rusqlite::{Connection, ErrorCode};
use walfold::sqlite::Database;
use walfold::storage::sim::SimDisk;
use walfold::{Error, FrameSubmission, Options, TransactionFrameBatch, Wal, WalFile, WalFileOptions};

pub const DB: &str = "/volume/app.db";
pub const PAGE: usize = 4096;

pub fn on(disk: &SimDisk) -> Options {
    Options::default().storage(disk.clone())
}

pub fn open(disk: &SimDisk) -> Wal {
    Wal::open(DB, on(disk)).unwrap()
}

pub fn open_log(disk: &SimDisk) -> walfold::Result<WalFile> {
    WalFile::open("/volume/app.db-wal", WalFileOptions::default().storage(disk.clone()))
}

pub fn open_sql(disk: &SimDisk) -> Database {
    Database::open(DB, on(disk)).unwrap()
}

/// A batch that fills the first `pages` pages, and belongs to no transaction.
pub fn bare_batch(pages: u32, fill: u8) -> TransactionFrameBatch {
    let image = [fill; PAGE];
    TransactionFrameBatch::seal(PAGE, pages, (1..=pages).map(|page| FrameSubmission::new(page, &image)))
        .unwrap()
}

/// The call was refused for lack of room: nothing is in doubt, and nothing is poisoned.
#[track_caller]
pub fn assert_no_room<T>(result: walfold::Result<T>) {
    let Err(error) = result else { panic!("it was accepted with no room for it") };
    assert_eq!(error.io_kind(), Some(ErrorKind::StorageFull), "{error}");
    assert!(!matches!(error, Error::OutcomeUnknown { .. } | Error::Poisoned { .. }), "{error}");
}

#[track_caller]
pub fn assert_sqlite_full(error: &rusqlite::Error) {
    assert_eq!(error.sqlite_error_code(), Some(ErrorCode::DiskFull), "{error}");
}

#[track_caller]
pub fn number(connection: &Connection, sql: &str) -> i64 {
    connection.query_row(sql, [], |row| row.get(0)).unwrap()
}

#[track_caller]
pub fn assert_intact(connection: &Connection) {
    let verdict: String = connection.query_row("PRAGMA integrity_check", [], |row| row.get(0)).unwrap();
    assert_eq!(verdict, "ok");
}
