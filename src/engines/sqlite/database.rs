//! [`Database`]: the log that the connections to one file share.

use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OpenFlags};

use super::connect;
use crate::engines::vfs::ffi::Api;
use crate::engines::vfs::registry;
use crate::engines::vfs::shared::Shared;
use crate::{Options, Result, Wal};

/// An open SQLite database: a source of connections, and the way to their [`Wal`]. Clones share it.
///
/// The log is checkpointed and closed when the last clone and the last connection are gone.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let path = dir.path().join("app.db");
/// use walfold::{Options, sqlite::Database};
///
/// let database = Database::open(&path, Options::default().checkpoint_bytes(16 << 20))?;
/// database.connect()?.execute_batch("CREATE TABLE notes(text)")?;
/// assert_eq!(database.wal().metrics().snapshot().commits(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Database(Arc<Shared>);

impl Database {
    /// Opens or creates the database at `path`. While it is open, [`open`](super::open) and `ATTACH`
    /// of the same file join it. A follower's connections are read-only.
    ///
    /// # Errors
    /// As [`Wal::open`]. [`Error::Locked`](crate::Error::Locked) also if this process has the file
    /// open already, since `options` could not take effect.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Database> {
        registry::open(path.as_ref(), options, Api::linked()?).map(Database::new)
    }

    /// The main database of `connection`, unless that is in memory, temporary or not on walfold.
    pub fn of(connection: &Connection) -> Option<Database> {
        connect::main_database(connection).map(Database::new)
    }

    /// Whoever has the [`Wal`] may rely on its LSNs, which last only as long as the log does.
    fn new(shared: Arc<Shared>) -> Database {
        shared.keep_log();
        Database(shared)
    }

    /// Opens a connection. Files that it attaches get default options, unless they are open already.
    ///
    /// # Errors
    /// `SQLITE_IOERR` or `SQLITE_FULL`, with walfold's message, if the log is poisoned or closed.
    pub fn connect(&self) -> rusqlite::Result<Connection> {
        self.connect_with_flags(OpenFlags::default())
    }

    /// As [`connect`](Self::connect), with the flags of [`Connection::open_with_flags`].
    ///
    /// # Errors
    /// As [`connect`](Self::connect).
    pub fn connect_with_flags(&self, flags: OpenFlags) -> rusqlite::Result<Connection> {
        connect::connect(self.wal().path(), flags, Some(Arc::clone(&self.0)))
    }

    /// The log: for metrics, checkpoints, tails, backups and [`apply`](Wal::apply). Its
    /// [`close`](Wal::close) reports the errors that closing the last connection cannot.
    ///
    /// Pages that are committed through it directly bypass SQLite, and can corrupt the database.
    pub fn wal(&self) -> &Wal {
        self.0.wal()
    }
}
