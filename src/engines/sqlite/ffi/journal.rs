//! Rollback journals and super-journals, in memory. They serve `ROLLBACK` and savepoints; a crash
//! needs none, since nothing reaches the disk before the commit.

use std::ffi::{c_int, c_void};
use std::slice;

use rusqlite::ffi::{
    SQLITE_IOERR_NOMEM, SQLITE_IOERR_SHORT_READ, SQLITE_NOTFOUND, SQLITE_OK, sqlite3_file, sqlite3_io_methods,
};

use super::{COMMON_METHODS, Handle};

type Journal = Handle<Vec<u8>>;

/// Room for a small transaction.
const FIRST_CAPACITY: usize = 16 << 10;

static METHODS: sqlite3_io_methods = sqlite3_io_methods {
    xClose: Some(Journal::close),
    xRead: Some(read),
    xWrite: Some(write),
    xTruncate: Some(truncate),
    xFileSize: Some(file_size),
    xLock: Some(lock),
    xUnlock: Some(lock),
    xFileControl: Some(file_control),
    ..COMMON_METHODS
};

/// # Safety
/// `file` is the argument of `xOpen`.
pub(super) unsafe fn install(file: *mut sqlite3_file) {
    // SAFETY: the caller's promise, and the methods are a journal's.
    unsafe { Journal::install(file, &METHODS, Vec::with_capacity(FIRST_CAPACITY)) };
}

unsafe extern "C" fn read(file: *mut sqlite3_file, buf: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: an open journal, and a buffer of `len` bytes, which are initialized first.
    let (bytes, buf) = unsafe {
        buf.write_bytes(0, len as usize);
        (&*Journal::state(file), slice::from_raw_parts_mut(buf.cast::<u8>(), len as usize))
    };
    let rest = usize::try_from(offset).ok().and_then(|offset| bytes.get(offset..)).unwrap_or_default();
    let found = rest.len().min(buf.len());
    buf[..found].copy_from_slice(&rest[..found]);
    if found == buf.len() { SQLITE_OK } else { SQLITE_IOERR_SHORT_READ }
}

unsafe extern "C" fn write(file: *mut sqlite3_file, data: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: an open journal, and `len` bytes.
    let (bytes, data) =
        unsafe { (&mut *Journal::state(file), slice::from_raw_parts(data.cast::<u8>(), len as usize)) };
    let Ok(offset) = usize::try_from(offset) else { return SQLITE_IOERR_NOMEM };
    if bytes.try_reserve(offset.saturating_add(data.len()).saturating_sub(bytes.len())).is_err() {
        return SQLITE_IOERR_NOMEM;
    }
    bytes.resize(bytes.len().max(offset), 0);
    let (over, beyond) = data.split_at(data.len().min(bytes.len() - offset));
    bytes[offset..][..over.len()].copy_from_slice(over);
    bytes.extend_from_slice(beyond);
    SQLITE_OK
}

unsafe extern "C" fn truncate(file: *mut sqlite3_file, size: i64) -> c_int {
    // SAFETY: an open journal.
    unsafe { &mut *Journal::state(file) }.truncate(usize::try_from(size).unwrap_or(usize::MAX));
    SQLITE_OK
}

unsafe extern "C" fn file_size(file: *mut sqlite3_file, size: *mut i64) -> c_int {
    // SAFETY: an open journal, and a place for the answer.
    unsafe { size.write((*Journal::state(file)).len() as i64) };
    SQLITE_OK
}

extern "C" fn lock(_: *mut sqlite3_file, _level: c_int) -> c_int {
    SQLITE_OK
}

extern "C" fn file_control(_: *mut sqlite3_file, _op: c_int, _arg: *mut c_void) -> c_int {
    SQLITE_NOTFOUND
}
