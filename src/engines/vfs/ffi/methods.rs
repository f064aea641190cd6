//! The methods of a database file. Each goes to whoever serves it.

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::ptr::{self, null_mut};
use std::slice;

use super::control::control;
use super::database_file::{DatabaseFile, Route, Stay};
use super::parent::check;
use super::types::{FilePointer, Methods};
use super::{CHARACTERISTICS, Handle, SECTOR_SIZE, Target, guarded};
use crate::Buffer;
use crate::engines::vfs::codes::*;
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::file::File;

/// A cell, because a busy handler runs inside a call and could use its own connection.
type Cell = Handle<RefCell<DatabaseFile>>;

static METHODS: Methods = Methods {
    version: 3,
    close: Cell::close,
    read,
    write,
    truncate,
    sync,
    size,
    lock,
    unlock,
    check_reserved_lock,
    control,
    sector_size: Some(sector_size),
    characteristics,
    shm_map: Some(shm_map),
    shm_lock: Some(shm_lock),
    shm_barrier: Some(shm_barrier),
    shm_unmap: Some(shm_unmap),
    fetch: Some(fetch),
    unfetch: Some(unfetch),
};

/// # Safety
/// `file` is the argument of `xOpen`.
pub(super) unsafe fn install(file: FilePointer, database: DatabaseFile) {
    // SAFETY: the caller's promise, and the methods are a database file's.
    unsafe { Cell::install(file, &METHODS, RefCell::new(database)) };
}

/// # Safety
/// `file` is null, or a file of SQLite's.
pub(super) unsafe fn is_ours(file: FilePointer) -> bool {
    // SAFETY: the caller's promise.
    unsafe { file.as_ref() }.is_some_and(|file| ptr::eq(file.methods, &METHODS))
}

/// Runs `call`, whose panic or failure becomes a code.
///
/// # Safety
/// `file` is an open database file of ours.
pub(super) unsafe fn with(
    file: FilePointer,
    fallback: c_int,
    call: impl FnOnce(&mut DatabaseFile) -> Outcome,
) -> c_int {
    // SAFETY: the caller's promise.
    let Ok(mut database) = unsafe { Cell::state(file) }.try_borrow_mut() else { return MISUSE };
    let (api, mut returned) = (database.api(), false);
    let code = guarded(api, fallback, || {
        // What SQLite or we have cached would otherwise let an inherited connection go on reading.
        let process = database.shared().map_or(Ok(()), |shared| shared.process.check());
        let outcome = process.map_err(Failure::from).and_then(|()| call(&mut database));
        returned = true;
        outcome
    });
    if let (false, Route::Served { file, .. }) = (returned, &mut database.route) {
        guarded(api, fallback, || file.or_fail(|_| Err(Failure::Code(fallback))));
    }
    code
}

/// As [`with`], for a file that we serve.
///
/// # Safety
/// Likewise.
pub(super) unsafe fn served(
    file: FilePointer,
    fallback: c_int,
    call: impl FnOnce(&mut File) -> Outcome,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        with(file, fallback, |database| match &mut database.route {
            Route::Served { file, .. } => call(file),
            _ => Err(Failure::Code(fallback)),
        })
    }
}

/// Runs `$served` on a file that we serve, and otherwise the host's `$method`. SQLite gets no further than
/// its first lock with a file that is refused.
macro_rules! route {
    ($database:expr, $method:ident $(.$unwrap:ident)? ($($argument:expr),*), |$file:pat_param| $served:expr) => {
        match &mut $database.route {
            Route::Served { file: $file, .. } => $served,
            Route::Passed(passed) => {
                let methods = passed.file.methods();
                $(let methods = Some(methods).filter(|methods| (**methods).version >= 2).$unwrap(Failure::Code(IOERR))?;)?
                check(((*methods).$method$(.$unwrap(Failure::Code(IOERR))?)?)(passed.file.pointer(), $($argument),*))
            }
            Route::Refused(_) => Err(Failure::Code(IOERR_SHORT_READ)),
        }
    };
}

unsafe extern "C" fn read(file: FilePointer, buf: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: an open file, and a buffer of `len` bytes.
    unsafe {
        with(file, IOERR_READ, |it| {
            if matches!(it.route, Route::Refused(_)) {
                // A short read leaves zeros.
                Target::new(buf, len).bytes();
            }
            route!(it, read(buf, len, offset), |file| file.read(&mut Target::new(buf, len), offset as u64))
        })
    }
}

unsafe extern "C" fn write(file: FilePointer, data: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: an open file, and `len` bytes.
    unsafe {
        let bytes = slice::from_raw_parts(data.cast(), len as usize);
        with(file, IOERR_WRITE, |it| {
            route!(it, write(data, len, offset), |file| file.write(bytes, offset as u64))
        })
    }
}

unsafe extern "C" fn truncate(file: FilePointer, size: i64) -> c_int {
    // SAFETY: an open file.
    unsafe { with(file, IOERR_TRUNCATE, |it| route!(it, truncate(size), |file| file.truncate(size as u64))) }
}

unsafe extern "C" fn sync(file: FilePointer, flags: c_int) -> c_int {
    // SAFETY: an open file.
    unsafe { with(file, IOERR_FSYNC, |it| route!(it, sync(flags), |_| Ok(()))) }
}

unsafe extern "C" fn size(file: FilePointer, out: *mut i64) -> c_int {
    // SAFETY: an open file, and a place for the answer.
    unsafe {
        with(file, IOERR_FSTAT, |it| {
            route!(it, size(out), |file| file.size().map(|bytes| out.write(bytes as i64)))
        })
    }
}

unsafe extern "C" fn lock(file: FilePointer, level: c_int) -> c_int {
    let lock = |it: &mut DatabaseFile| {
        if level == LOCK_SHARED {
            it.settle()?;
        }
        // SAFETY: an open file.
        unsafe { route!(it, lock(level), |file| file.lock(level)) }?;
        if let Route::Passed(passed) = &mut it.route
            && passed.stay == Stay::UntilNextLock
        {
            passed.stay = Stay::UntilUnlocked;
        }
        Ok(())
    };
    // SAFETY: an open file.
    unsafe { with(file, IOERR_LOCK, lock) }
}

unsafe extern "C" fn unlock(file: FilePointer, level: c_int) -> c_int {
    let unlock = |it: &mut DatabaseFile| {
        if let Route::Passed(passed) = &mut it.route
            && (level, passed.stay) == (LOCK_NONE, Stay::UntilUnlocked)
        {
            passed.stay = Stay::UntilNextLock;
        }
        // SAFETY: an open file.
        unsafe { route!(it, unlock(level), |file| file.unlock(level)) }
    };
    // SAFETY: an open file.
    unsafe { with(file, IOERR_UNLOCK, unlock) }
}

/// SQLite asks only to judge a journal that it has found, and beside a file that we serve it finds none.
unsafe extern "C" fn check_reserved_lock(file: FilePointer, out: *mut c_int) -> c_int {
    // SAFETY: an open file, and a place for the answer.
    unsafe {
        out.write(0);
        with(file, IOERR_LOCK, |it| route!(it, check_reserved_lock(out), |_| Ok(())))
    }
}

/// The host's file, unless we serve it or it is in use just now.
///
/// # Safety
/// `file` is an open database file of ours.
unsafe fn passed(file: FilePointer) -> Option<(FilePointer, *const Methods)> {
    // SAFETY: the caller's promise.
    let database = unsafe { Cell::state(file) }.try_borrow().ok()?;
    let Route::Passed(passed) = &database.route else { return None };
    Some((passed.file.pointer(), passed.file.methods()))
}

unsafe extern "C" fn sector_size(file: FilePointer) -> c_int {
    // SAFETY: open files.
    unsafe {
        passed(file).and_then(|(file, methods)| Some((*methods).sector_size?(file))).unwrap_or(SECTOR_SIZE)
    }
}

unsafe extern "C" fn characteristics(file: FilePointer) -> c_int {
    // SAFETY: open files.
    unsafe { passed(file).map_or(CHARACTERISTICS, |(file, methods)| ((*methods).characteristics)(file)) }
}

unsafe extern "C" fn shm_map(
    file: FilePointer,
    region: c_int,
    bytes: c_int,
    extends: c_int,
    out: *mut *mut c_void,
) -> c_int {
    // SAFETY: an open file, and a place for the answer. The words are atomics, so SQLite may write to them.
    unsafe {
        out.write(null_mut());
        with(file, IOERR_SHMMAP, |it| {
            route!(it, shm_map.ok_or(region, bytes, extends, out), |file| {
                file.map_index(region as usize, bytes as usize)
                    .map(|words| out.write(words.as_ptr().cast_mut().cast()))
            })
        })
    }
}

unsafe extern "C" fn shm_lock(file: FilePointer, first: c_int, count: c_int, flags: c_int) -> c_int {
    // SAFETY: an open file.
    unsafe {
        with(file, IOERR_SHMLOCK, |it| {
            route!(it, shm_lock.ok_or(first, count, flags), |file| file.lock_index(first, count, flags))
        })
    }
}

unsafe extern "C" fn shm_barrier(file: FilePointer) {
    // SAFETY: open files, and SQLite has mapped the host's shared memory, so it has these methods.
    unsafe { passed(file).and_then(|(file, methods)| (*methods).shm_barrier.map(|barrier| barrier(file))) };
}

/// Our own goes with the connection's log.
unsafe extern "C" fn shm_unmap(file: FilePointer, deletes: c_int) -> c_int {
    // SAFETY: an open file.
    unsafe { with(file, IOERR_SHMMAP, |it| route!(it, shm_unmap.ok_or(deletes), |_| Ok(()))) }
}

/// No page is ever mapped, so SQLite reads it. Having the method lets `mmap_size` read back.
unsafe extern "C" fn fetch(_: FilePointer, _offset: i64, _len: c_int, out: *mut *mut c_void) -> c_int {
    // SAFETY: a place for the answer.
    unsafe { out.write(null_mut()) };
    OK
}

extern "C" fn unfetch(_: FilePointer, _offset: i64, _page: *mut c_void) -> c_int {
    OK
}
