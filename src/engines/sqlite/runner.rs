//! [`Runner`]: the connection on which the closures of `Database::write` run, each as a transaction of SQLite's.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ffi::{CStr, c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use rusqlite::{Connection, ErrorCode, OpenFlags, ffi};

use super::connect::{self, failure};
use crate::engines::vfs::failure::Outcome;
use crate::engines::vfs::ffi::Api;
use crate::engines::vfs::file::File;
use crate::engines::vfs::shared::Shared;

/// Statements of all callers share the cache.
const CACHED_STATEMENTS: usize = 128;

/// What SQLite's hooks know.
#[derive(Debug, Default)]
struct Guard {
    allows_commit: AtomicBool,
    has_rolled_back: AtomicBool,
}

#[derive(Debug)]
pub(super) struct Runner {
    // In the order in which they must go.
    begin: Prepared,
    commit: Prepared,
    connection: Connection,
    guard: Arc<Guard>,
    is_spoiled: Cell<bool>,
    api: &'static Api,
}

/// A statement that costs no search of the cache. It is used only beside its connection.
#[derive(Debug)]
struct Prepared(*mut ffi::sqlite3_stmt);

// SAFETY: it goes from thread to thread with its connection, which may.
unsafe impl Send for Prepared {}

impl Prepared {
    fn new(connection: &Connection, sql: &CStr) -> rusqlite::Result<Prepared> {
        let mut statement = Prepared(null_mut());
        // SAFETY: an open connection, a C string, and a place for the statement.
        let code = unsafe {
            ffi::sqlite3_prepare_v2(connection.handle(), sql.as_ptr(), -1, &raw mut statement.0, null_mut())
        };
        if code == ffi::SQLITE_OK { Ok(statement) } else { Err(last_error(connection)) }
    }

    fn run(&self, connection: &Connection) -> rusqlite::Result<()> {
        // SAFETY: a statement of an open connection, and this thread's. Resetting repeats the step's error.
        let code = unsafe {
            ffi::sqlite3_step(self.0);
            ffi::sqlite3_reset(self.0)
        };
        if code == ffi::SQLITE_OK { Ok(()) } else { Err(last_error(connection)) }
    }
}

impl Drop for Prepared {
    fn drop(&mut self) {
        // SAFETY: null, or a statement whose connection is still open.
        unsafe { ffi::sqlite3_finalize(self.0) };
    }
}

fn last_error(connection: &Connection) -> rusqlite::Error {
    // SAFETY: an open connection, whose message is a C string until its next call.
    unsafe {
        let message = CStr::from_ptr(ffi::sqlite3_errmsg(connection.handle())).to_string_lossy().into_owned();
        failure(ffi::sqlite3_extended_errcode(connection.handle()), Some(message))
    }
}

impl Runner {
    pub(super) fn open(shared: &Arc<Shared>) -> rusqlite::Result<Runner> {
        let connection =
            connect::connect(shared.wal().path(), OpenFlags::default(), Some(Arc::clone(shared)))?;
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        // The first read puts it in WAL mode.
        connection.execute_batch("PRAGMA schema_version")?;
        // SAFETY: an open connection, and this thread's.
        unsafe {
            // Another file's commits could not wait for the group's.
            ffi::sqlite3_limit(connection.handle(), ffi::SQLITE_LIMIT_ATTACHED, 0);
            ffi::sqlite3_wal_autocheckpoint(connection.handle(), 0);
        }
        let (begin, commit) =
            (Prepared::new(&connection, c"BEGIN IMMEDIATE")?, Prepared::new(&connection, c"COMMIT")?);
        Ok(Runner {
            begin,
            commit,
            connection,
            guard: Arc::default(),
            is_spoiled: Cell::new(false),
            api: connect::api()?,
        })
    }

    pub(super) fn with_file<T>(&self, call: impl FnOnce(&mut File) -> Outcome<T>) -> Outcome<T> {
        connect::with_file(&self.connection, self.api, call)
    }

    /// Runs `work` in a transaction, and commits that if it says so. The error is what kept it from
    /// running or from being committed.
    pub(super) fn transact(&self, work: impl FnOnce(&Connection) -> bool) -> rusqlite::Result<()> {
        // A closure may have set `query_only`, which none could then undo.
        let is_lasting = |error: &rusqlite::Error| error.sqlite_error_code() == Some(ErrorCode::ReadOnly);
        self.begin.run(&self.connection).inspect_err(|error| self.is_spoiled.set(is_lasting(error)))?;
        self.install_hooks();
        self.guard.has_rolled_back.store(false, Relaxed);
        let commits = work(&self.connection);
        let outcome = match commits {
            false => Ok(()),
            true if self.guard.has_rolled_back.load(Relaxed) => Err(failure(
                ffi::SQLITE_ABORT_ROLLBACK,
                Some("the closure's transaction ended before it did, and is rolled back".to_owned()),
            )),
            true => {
                self.guard.allows_commit.store(true, Relaxed);
                let committed = self.commit.run(&self.connection);
                self.guard.allows_commit.store(false, Relaxed);
                committed
            }
        };
        if !self.connection.is_autocommit() {
            self.connection.execute_batch("ROLLBACK")?;
        }
        outcome
    }

    /// Call when transactions that SQLite has committed are lost. Another connection's change could give the
    /// file the schema version that this one remembers.
    pub(super) fn forget_schema(&self) {
        if self.connection.execute_batch("PRAGMA writable_schema = RESET").is_err() {
            self.is_spoiled.set(true);
        }
    }

    /// Not if a rollback has failed, or a statement was leaked half way.
    pub(super) fn is_usable(&self) -> bool {
        // SAFETY: an open connection, and this thread's.
        let state = unsafe { ffi::sqlite3_txn_state(self.connection.handle(), null()) };
        state == ffi::SQLITE_TXN_NONE && self.connection.is_autocommit() && !self.is_spoiled.get()
    }

    /// Each time, since an earlier closure may have set its own.
    fn install_hooks(&self) {
        unsafe extern "C" fn on_commit(guard: *mut c_void) -> c_int {
            // SAFETY: it is the guard, which outlives the connection.
            (!unsafe { &*guard.cast::<Guard>() }.allows_commit.load(Relaxed)).into()
        }
        unsafe extern "C" fn on_rollback(guard: *mut c_void) {
            // SAFETY: likewise.
            unsafe { &*guard.cast::<Guard>() }.has_rolled_back.store(true, Relaxed);
        }
        let guard = Arc::as_ptr(&self.guard).cast_mut().cast();
        // SAFETY: an open connection, and this thread's.
        unsafe {
            ffi::sqlite3_commit_hook(self.connection.handle(), Some(on_commit), guard);
            ffi::sqlite3_rollback_hook(self.connection.handle(), Some(on_rollback), guard);
        }
    }
}
