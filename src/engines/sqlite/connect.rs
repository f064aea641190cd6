//! rusqlite's connections on the VFS, with walfold's messages in their errors.
#![allow(unsafe_code)]

use std::ffi::{CString, c_int};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags};

use crate::Options;
use crate::engines::vfs::codes::{BUSY, CANTOPEN, ERROR, IOERR_FSYNC, MISUSE};
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::ffi::open::{self, CHOSEN, MESSAGE};
use crate::engines::vfs::ffi::{self, Api};
use crate::engines::vfs::file::File;
use crate::engines::vfs::shared::Shared;

/// Leaves the plain name to the application.
const BUILT_IN_VFS: &str = "walfold-default";

/// The `busy_timeout` that rusqlite gives a new connection.
const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(5);

pub(super) fn failure(code: c_int, message: Option<String>) -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(rusqlite::ffi::Error::new(code), message)
}

pub(super) fn io_failure(cause: impl Into<Failure>) -> rusqlite::Error {
    let cause = cause.into();
    failure(cause.code(IOERR_FSYNC), cause.message())
}

pub(super) fn api() -> rusqlite::Result<&'static Api> {
    Api::linked().map_err(|error| failure(ERROR, Some(error.to_string())))
}

fn try_register(name: &str, options: Options) -> rusqlite::Result<bool> {
    CString::new(name)?;
    ffi::register(api()?, name, options).map_err(|error| failure(ERROR, Some(error.to_string())))
}

pub(super) fn register(name: &str, options: Options) -> rusqlite::Result<()> {
    let taken = || failure(MISUSE, Some(format!("a VFS named `{name}` is registered already")));
    try_register(name, options)?.then_some(()).ok_or_else(taken)
}

/// Opens a connection to `path`, on the log `chosen` if there is one.
pub(super) fn connect(
    path: &Path,
    flags: OpenFlags,
    chosen: Option<Arc<Shared>>,
) -> rusqlite::Result<Connection> {
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.load(Acquire) {
        // Another thread may be first.
        try_register(BUILT_IN_VFS, Options::default())?;
        REGISTERED.store(true, Release);
    }
    CHOSEN.set(chosen);
    MESSAGE.set(None);
    let connection = Connection::open_with_flags_and_vfs(path, flags, BUILT_IN_VFS);
    CHOSEN.set(None);
    let connection = connection.map_err(|error| match error {
        rusqlite::Error::SqliteFailure(code, message) => {
            rusqlite::Error::SqliteFailure(code, MESSAGE.take().or(message))
        }
        other => other,
    })?;
    let started = Instant::now();
    // SAFETY: the connection is open, and this thread's.
    while let Err(refusal) = unsafe { open::start(api()?, connection.handle().cast()) } {
        if refusal.code(CANTOPEN) != BUSY || started.elapsed() >= PATIENCE {
            return Err(failure(refusal.code(CANTOPEN), refusal.message()));
        }
        std::thread::sleep(PAUSE);
    }
    Ok(connection)
}

/// The log under the main database of `connection`.
pub(super) fn main_database(connection: &Connection) -> Option<Arc<Shared>> {
    // SAFETY: the borrow keeps the connection open and on this thread.
    unsafe { open::main_database(api().ok()?, connection.handle().cast()) }.ok()?
}

/// Runs `call` on the main database of `connection`, between its statements.
pub(super) fn with_file<T>(
    connection: &Connection,
    api: &Api,
    call: impl FnOnce(&mut File) -> Outcome<T>,
) -> Outcome<T> {
    // SAFETY: the borrow keeps the connection open and on this thread.
    unsafe { open::with_main_file(api, connection.handle().cast(), call) }
}
