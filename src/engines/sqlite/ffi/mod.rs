//! The boundary with SQLite's C interface, and all of the adapter's `unsafe`.
//!
//! Every `extern "C"` function here is called by SQLite alone, under the contract of `sqlite3_vfs`
//! and `sqlite3_io_methods`: pointers are valid for the call, and one thread at a time uses a file.
#![allow(unsafe_code)]

mod database_file;
mod host;
mod journal;
mod open;
mod vfs;

use std::ffi::{CString, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

pub(super) use database_file::main_database;
pub(super) use host::{Host, Running};
pub(super) use open::connect;
use rusqlite::ffi::{SQLITE_OK, sqlite3_file, sqlite3_io_methods, sqlite3_log};
pub(super) use vfs::register;

use super::failure::Outcome;

/// What we keep in the memory that SQLite allocates for a file.
#[repr(C)]
struct Handle<T> {
    base: sqlite3_file,
    state: *mut T,
}

impl<T> Handle<T> {
    /// # Safety
    /// `file` is the argument of `xOpen`, and `methods` take it for a `Handle<T>`.
    unsafe fn install(file: *mut sqlite3_file, methods: &'static sqlite3_io_methods, state: T) {
        let handle =
            Handle { base: sqlite3_file { pMethods: methods }, state: Box::into_raw(Box::new(state)) };
        // SAFETY: `szOsFile` covers a handle, and SQLite aligns files to 8 bytes.
        unsafe { file.cast::<Handle<T>>().write(handle) };
    }

    /// # Safety
    /// `file` has been installed with a `T`, and is still open.
    unsafe fn state(file: *mut sqlite3_file) -> *mut T {
        // SAFETY: the caller's promise.
        unsafe { (*file.cast::<Handle<T>>()).state }
    }

    unsafe extern "C" fn close(file: *mut sqlite3_file) -> c_int {
        // SAFETY: this is a method of files installed with a `T`, and SQLite closes each once.
        let state = unsafe { Box::from_raw(Self::state(file)) };
        guarded(rusqlite::ffi::SQLITE_IOERR_CLOSE, || {
            drop(state);
            Ok(())
        })
    }
}

/// Runs `call` for SQLite. `fallback` is the code for a panic, and for an error with none of its own.
fn guarded(fallback: c_int, call: impl FnOnce() -> Outcome) -> c_int {
    let code = || call().map_or_else(|failure| failure.report(fallback), |()| SQLITE_OK);
    catch_unwind(AssertUnwindSafe(code)).unwrap_or(fallback)
}

/// Writes to SQLite's error log, if the application has one.
pub(super) fn log(code: c_int, message: &str) {
    if let Ok(message) = CString::new(message) {
        // SAFETY: the format takes one C string.
        unsafe { sqlite3_log(code, c"walfold: %s".as_ptr(), message.as_ptr()) };
    }
}

extern "C" fn sync_nothing(_: *mut sqlite3_file, _flags: c_int) -> c_int {
    SQLITE_OK
}

extern "C" fn sector_size(_: *mut sqlite3_file) -> c_int {
    512
}

/// Nothing that SQLite writes can tear, so it need not pad, reorder or patch its journal.
extern "C" fn device_characteristics(_: *mut sqlite3_file) -> c_int {
    use rusqlite::ffi::{
        SQLITE_IOCAP_POWERSAFE_OVERWRITE, SQLITE_IOCAP_SAFE_APPEND, SQLITE_IOCAP_SEQUENTIAL,
    };
    SQLITE_IOCAP_POWERSAFE_OVERWRITE | SQLITE_IOCAP_SAFE_APPEND | SQLITE_IOCAP_SEQUENTIAL
}

/// SQLite asks only to judge a journal that it has found, and it finds none.
unsafe extern "C" fn check_reserved_lock(_: *mut sqlite3_file, reserved: *mut c_int) -> c_int {
    // SAFETY: SQLite passes a place for the answer.
    unsafe { reserved.write(0) };
    SQLITE_OK
}

/// What both kinds of file have in common. Version 1 has no shared memory and no mapping.
const COMMON_METHODS: sqlite3_io_methods = sqlite3_io_methods {
    iVersion: 1,
    xClose: None,
    xRead: None,
    xWrite: None,
    xTruncate: None,
    xSync: Some(sync_nothing),
    xFileSize: None,
    xLock: None,
    xUnlock: None,
    xCheckReservedLock: Some(check_reserved_lock),
    xFileControl: None,
    xSectorSize: Some(sector_size),
    xDeviceCharacteristics: Some(device_characteristics),
    xShmMap: None,
    xShmLock: None,
    xShmBarrier: None,
    xShmUnmap: None,
    xFetch: None,
    xUnfetch: None,
};
