//! Unmodified SQLite with walfold as its log: connections on many threads share their syncs.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("app.db");
//! let connection = walfold::sqlite::open(&path)?;
//! connection.execute_batch("CREATE TABLE notes(text); INSERT INTO notes VALUES ('durable')")?;
//!
//! let other = walfold::sqlite::open(&path)?;
//! let text: String = other.query_row("SELECT text FROM notes", [], |row| row.get(0))?;
//! assert_eq!(text, "durable");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Database`] takes options and leads to the [`Wal`](crate::Wal); [`register`] is for pools that
//! open their own connections. One process has the files, until its last connection closes.
//! It is a thin layer over [`vfs`](crate::vfs), for the bundled SQLite of one version of rusqlite.
//! `docs/sqlite.md` covers transactions, pragmas and errors.

mod batcher;
mod connect;
mod database;
mod group;
mod job;
mod rhythm;
mod room;
mod runner;

use std::path::Path;

pub use database::Database;
pub use rusqlite;
use rusqlite::{Connection, OpenFlags};

use crate::Options;

/// Opens or creates the database at `path`, as [`Connection::open`] does.
///
/// Connections to one file share one log, which has default options unless a [`Database`] or a
/// [registered](register) VFS opened it first. The last one to close checkpoints it.
///
/// # Errors
/// With walfold's message: `SQLITE_BUSY` if another process or stock SQLite keeps the files for 5 s, and
/// `SQLITE_CANTOPEN`, `SQLITE_FULL` or `SQLITE_IOERR` for the other errors of
/// [`Wal::open`](crate::Wal::open).
pub fn open(path: impl AsRef<Path>) -> rusqlite::Result<Connection> {
    open_with_flags(path, OpenFlags::default())
}

/// As [`open`], with the flags of [`Connection::open_with_flags`].
///
/// # Errors
/// As [`open`].
pub fn open_with_flags(path: impl AsRef<Path>, flags: OpenFlags) -> rusqlite::Result<Connection> {
    connect::connect(path.as_ref(), flags, None)
}

/// Registers a VFS under `name`, for the life of the process. Files that are first opened through
/// it get `options`.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("app.db");
/// walfold::sqlite::register("walfold", walfold::Options::default())?;
/// let connection = rusqlite::Connection::open(format!("file:{}?vfs=walfold", path.display()))?;
/// # assert!(walfold::sqlite::Database::of(&connection).is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// `SQLITE_MISUSE` if a VFS has that name already, or [`rusqlite::Error::NulError`].
pub fn register(name: &str, options: Options) -> rusqlite::Result<()> {
    connect::register(name, options)
}
