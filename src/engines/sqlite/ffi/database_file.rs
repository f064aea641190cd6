//! The methods of a database file.

use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::Arc;
use std::{ptr, slice};

use rusqlite::Connection;
use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods};

use super::host::{Host, file_of};
use super::{COMMON_METHODS, Handle, guarded};
use crate::engines::sqlite::failure::{Failure, Outcome};
use crate::engines::sqlite::file::File;
use crate::engines::sqlite::registry::Shared;

/// A cell, because a busy handler runs inside a call and could use its own connection.
type DatabaseFile = Handle<RefCell<File>>;

const NOT_FOUND: Failure = Failure::Code(ffi::SQLITE_NOTFOUND);

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    xClose: Some(DatabaseFile::close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xFileSize: Some(file_size),
    xLock: Some(lock),
    xUnlock: Some(unlock),
    xFileControl: Some(file_control),
    ..COMMON_METHODS
};

/// # Safety
/// `file` is the argument of `xOpen`.
pub(super) unsafe fn install(file: *mut sqlite3_file, shared: Arc<Shared>) {
    // SAFETY: the caller's promise, and the methods are a database file's.
    unsafe { DatabaseFile::install(file, &METHODS, RefCell::new(File::new(shared, Host::new(file)))) };
}

/// The log under the main database of `connection`.
pub(in crate::engines::sqlite) fn main_database(connection: &Connection) -> Option<Arc<Shared>> {
    // SAFETY: the borrow keeps the connection open and on this thread, and only files that
    // `install` made have our methods.
    let state = unsafe {
        let file = file_of(connection.handle(), c"main", ffi::SQLITE_FCNTL_FILE_POINTER);
        ptr::eq(file.as_ref()?.pMethods, &METHODS).then(|| &*DatabaseFile::state(file))?
    };
    state.try_borrow().ok().map(|file| Arc::clone(&file.shared))
}

/// # Safety
/// `file` is an open database file.
unsafe fn with(file: *mut sqlite3_file, fallback: c_int, call: impl FnOnce(&mut File) -> Outcome) -> c_int {
    // SAFETY: the caller's promise.
    let Ok(mut file) = unsafe { &*DatabaseFile::state(file) }.try_borrow_mut() else {
        return ffi::SQLITE_MISUSE;
    };
    let mut returned = false;
    let code = guarded(fallback, || {
        // What SQLite or we have cached would otherwise let an inherited connection go on reading.
        let outcome = file.shared.process.check().map_err(Failure::from).and_then(|()| call(&mut file));
        returned = true;
        outcome
    });
    if !returned {
        guarded(fallback, || {
            file.fail();
            Ok(())
        });
    }
    code
}

unsafe extern "C" fn read(file: *mut sqlite3_file, buf: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: an open file, and a buffer of `len` bytes, which are initialized first.
    unsafe {
        buf.write_bytes(0, len as usize);
        let buf = slice::from_raw_parts_mut(buf.cast(), len as usize);
        with(file, ffi::SQLITE_IOERR_READ, |file| file.read(buf, offset as u64))
    }
}

unsafe extern "C" fn write(file: *mut sqlite3_file, data: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: an open file, and `len` bytes.
    unsafe {
        let data = slice::from_raw_parts(data.cast(), len as usize);
        with(file, ffi::SQLITE_IOERR_WRITE, |file| file.write(data, offset as u64))
    }
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: an open file.
    unsafe { with(file, ffi::SQLITE_IOERR_TRUNCATE, |file| file.truncate(size as u64)) }
}

unsafe extern "C" fn file_size(file: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: an open file, and a place for the answer.
    unsafe { with(file, ffi::SQLITE_IOERR_FSTAT, |file| file.size().map(|bytes| size.write(bytes as i64))) }
}

unsafe extern "C" fn lock(file: *mut sqlite3_file, level: c_int) -> c_int {
    let lock = if level == ffi::SQLITE_LOCK_SHARED { File::begin_reading } else { File::begin_writing };
    // SAFETY: an open file.
    unsafe { with(file, ffi::SQLITE_IOERR_LOCK, lock) }
}

unsafe extern "C" fn unlock(file: *mut sqlite3_file, level: c_int) -> c_int {
    let unlock = if level == ffi::SQLITE_LOCK_SHARED { File::end_writing } else { File::end_reading };
    // SAFETY: an open file.
    unsafe { with(file, ffi::SQLITE_IOERR_UNLOCK, unlock) }
}

unsafe extern "C" fn file_control(file: *mut sqlite3_file, op: c_int, arg: *mut c_void) -> c_int {
    // SAFETY: an open file, and `arg` is what `sqlite3.h` says of each `op`.
    unsafe {
        with(file, ffi::SQLITE_IOERR_FSYNC, |file| {
            match op {
                ffi::SQLITE_FCNTL_SYNC => file.sync(!arg.is_null())?,
                ffi::SQLITE_FCNTL_COMMIT_PHASETWO => file.commit()?,
                ffi::SQLITE_FCNTL_PRAGMA => pragma(file, &mut *arg.cast())?,
                ffi::SQLITE_FCNTL_PDB => file.host.set_connection(arg),
                ffi::SQLITE_FCNTL_BUSYHANDLER => file.host.set_busy_handler(arg),
                ffi::SQLITE_FCNTL_MMAP_SIZE => arg.cast::<i64>().write(0),
                ffi::SQLITE_FCNTL_VFSNAME => arg.cast::<*mut c_char>().write(sqlite_string("walfold")),
                _ => return Err(NOT_FOUND),
            }
            Ok(())
        })
    }
}

/// # Safety
/// `name` is a C string, and `value` is one or null.
unsafe fn pragma(file: &mut File, [answer, name, value]: &mut [*mut c_char; 3]) -> Outcome {
    // SAFETY: the caller's promise.
    let text = |text: *mut c_char| unsafe { CStr::from_ptr(text) }.to_string_lossy().to_ascii_lowercase();
    let value = (!value.is_null()).then(|| text(*value));
    let text = file.pragma(&text(*name), value.as_deref()).inspect_err(|failure| {
        *answer = failure.message().map_or(ptr::null_mut(), |message| sqlite_string(&message));
    })?;
    *answer = sqlite_string(text.ok_or(NOT_FOUND)?);
    Ok(())
}

/// A copy for SQLite to free.
fn sqlite_string(text: &str) -> *mut c_char {
    let text = CString::new(text).unwrap_or_default();
    // SAFETY: the format takes one C string.
    unsafe { ffi::sqlite3_mprintf(c"%s".as_ptr(), text.as_ptr()) }
}
