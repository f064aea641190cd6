//! [`Database`]: the log that the connections to one file share.

use std::path::Path;
use std::sync::Arc;

use rusqlite::{Connection, OpenFlags};

use super::batcher::Batcher;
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
pub struct Database(Arc<Owner>);

/// Counts the users' handles apart from the background thread's.
#[derive(Debug)]
struct Owner(Arc<Batcher>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.close();
    }
}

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
        Database(Arc::new(Owner(Batcher::new(shared))))
    }

    fn batcher(&self) -> &Arc<Batcher> {
        &self.0.0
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
        connect::connect(self.wal().path(), flags, Some(Arc::clone(&self.batcher().shared)))
    }

    /// Runs `work` as a transaction, commits that if it returns `Ok`, and returns its result once that is
    /// durable. The closures of all clones run one after another on one connection, on whichever caller's thread
    /// came first, and share their commits and syncs. This is the fastest way to write from many threads.
    ///
    /// ```
    /// # let dir = tempfile::tempdir()?;
    /// # let database = walfold::sqlite::Database::open(dir.path().join("app.db"), Default::default())?;
    /// database.write(|connection| connection.execute("CREATE TABLE notes(text)", []))?;
    /// let text = String::from("durable");
    /// let id = database.write(|connection| {
    ///     connection.prepare_cached("INSERT INTO notes VALUES (?)")?.insert([&text])
    /// })?;
    /// assert_eq!(id, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// `work` runs at most once, and whole or not at all, whatever the others do. It may use savepoints, but
    /// not end its transaction, attach a database or set hooks. A function, a pragma or a temporary table that it
    /// sets up stays for later closures. Others wait while it runs, so it must not wait for them, nor for a lock
    /// that one of their callers holds.
    ///
    /// # Errors
    /// The closure's own, or else with nothing of it committed:
    /// - `SQLITE_CONSTRAINT` for a deferred constraint;
    /// - `SQLITE_ABORT` if it went on after a `COMMIT`, which fails, or after any kind of rollback;
    /// - `SQLITE_BUSY` if another connection writes for longer than [`Options::turn_timeout`];
    /// - `SQLITE_FULL`, `SQLITE_READONLY`, or `SQLITE_MISUSE` for a call from within a closure.
    ///
    /// After `SQLITE_IOERR` it is whole or absent.
    ///
    /// # Panics
    /// If `work` does, on the thread that called this. It is rolled back.
    pub fn write<T: Send, E: From<rusqlite::Error> + Send>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E> + Send,
    ) -> Result<T, E> {
        self.batcher().write(work)
    }

    /// As [`write`](Self::write), as a future that does no I/O, for any executor. It queues `work` when it is
    /// first polled, and dropping it after that cancels nothing: dropping the last clone waits for such closures.
    ///
    /// # Errors
    /// As [`write`](Self::write).
    pub async fn write_async<T: Send + 'static, E: From<rusqlite::Error> + Send + 'static>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        self.batcher().write_async(work).await
    }

    /// The log: for metrics, checkpoints, tails, backups and [`apply`](Wal::apply). Its
    /// [`close`](Wal::close) reports the errors that closing the last connection cannot.
    ///
    /// Pages that are committed through it directly bypass SQLite, and can corrupt the database.
    pub fn wal(&self) -> &Wal {
        self.batcher().shared.wal()
    }
}
