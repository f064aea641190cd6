//! Unmodified SQLite with walfold as its log, for whichever SQLite the program has.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("app.db");
//! walfold::vfs::register("walfold", walfold::Options::default())?;
//!
//! // With any driver: sqlx, Diesel, a pool, or your own version of rusqlite.
//! let connection = rusqlite::Connection::open(format!("file:{}?vfs=walfold", path.display()))?;
//! connection.execute_batch("CREATE TABLE notes(text)")?;
//! let stats: String = connection.query_row("PRAGMA walfold_stats", [], |row| row.get(0))?;
//! assert!(stats.contains(r#""commits":1,"#));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/sqlite.md` covers options, transactions, pragmas and errors.
//!
//! # How it works
//!
//! SQLite runs in WAL mode, but each connection has a log and a wal-index of its own, which hold only
//! its current transaction. The "database file" that it reads is a snapshot.
//!
//! | SQLite | walfold |
//! |---|---|
//! | a read lock | a snapshot; if that has moved, the wal-index says so, and SQLite drops its cache |
//! | the write lock | the writer's turn, or `SQLITE_BUSY` if it is taken or the snapshot is stale |
//! | a read lock again, after the busy handler | queue for the turn, and read through the transaction |
//! | a commit frame | stage the frames, submit, pass the turn on, wait for the sync |
//! | the checkpoint lock | a checkpoint of the real log |
//!
//! A connection that leaves WAL mode gets a private journal instead, and commits to the same log.

pub(super) mod codes;
pub(super) mod failure;
pub(super) mod ffi;
pub(super) mod file;
mod first_page;
mod pragma;
mod queue;
pub(super) mod registry;
mod route;
mod settings;
pub(super) mod shared;
mod spool;
mod writer;

#[doc(hidden)]
pub use ffi::extension;

use crate::{Error, Options, Result};

/// Registers a VFS under `name` with the SQLite that the program links, for the life of the process.
/// Files that are first opened through it get `options`, and any `walfold_` parameters of their URI.
///
/// # Errors
/// [`Error::InvalidOption`] for impossible options, or if a VFS has that name already, and
/// [`Error::Incompatible`] if SQLite is older than 3.31.
#[inline]
pub fn register(name: &str, options: Options) -> Result<()> {
    let options = options.with_pairs(&[])?;
    match ffi::register(ffi::Api::linked()?, name, options)? {
        true => Ok(()),
        false => Err(Error::option("name", format!("a VFS named `{name}` is registered already"))),
    }
}
