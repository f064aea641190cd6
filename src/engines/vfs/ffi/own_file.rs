//! The methods of a connection's own journals and log. Nothing in them needs to outlast a crash.

use std::cell::RefCell;
use std::ffi::{c_int, c_void};
use std::slice;

use super::methods::served;
use super::types::{FilePointer, Methods};
use super::{Api, CHARACTERISTICS, Handle, SECTOR_SIZE, Target, guarded};
use crate::Buffer;
use crate::engines::vfs::codes::*;
use crate::engines::vfs::failure::Outcome;
use crate::engines::vfs::spool::Spool;

pub(super) enum OwnFile {
    /// It serves `ROLLBACK` and savepoints.
    Journal(&'static Api, RefCell<Spool>),
    /// Its bytes are kept by this database file, which SQLite closes after it.
    Log(FilePointer),
}

static METHODS: Methods = Methods {
    version: 1,
    close: Handle::<OwnFile>::close,
    read,
    write,
    truncate,
    sync: do_nothing,
    size,
    lock: do_nothing,
    unlock: do_nothing,
    check_reserved_lock,
    control,
    sector_size: Some(sector_size),
    characteristics,
    shm_map: None,
    shm_lock: None,
    shm_barrier: None,
    shm_unmap: None,
    fetch: None,
    unfetch: None,
};

impl OwnFile {
    /// # Safety
    /// `file` is the argument of `xOpen`.
    pub(super) unsafe fn install(self, file: FilePointer) {
        // SAFETY: the caller's promise, and the methods are an own file's.
        unsafe { Handle::install(file, &METHODS, self) };
    }

    fn look(&self, fallback: c_int, look: impl FnOnce(&Spool) -> Outcome) -> c_int {
        match self {
            OwnFile::Journal(api, spool) => guarded(api, fallback, || look(&spool.borrow())),
            // SAFETY: it is open.
            OwnFile::Log(database) => unsafe { served(*database, fallback, |file| look(file.log_bytes()?)) },
        }
    }
}

impl Drop for OwnFile {
    fn drop(&mut self) {
        if let OwnFile::Log(database) = self {
            // SAFETY: it is open.
            unsafe { served(*database, IOERR_CLOSE, |file| file.close_log()) };
        }
    }
}

unsafe extern "C" fn read(file: FilePointer, buf: *mut c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: an open file, and a buffer of `len` bytes.
    let (file, mut target) = unsafe { (Handle::<OwnFile>::state(file), Target::new(buf, len)) };
    file.look(IOERR_READ, |spool| spool.read(target.bytes(), offset as u64))
}

unsafe extern "C" fn size(file: FilePointer, out: *mut i64) -> c_int {
    // SAFETY: an open file, and a place for the answer.
    unsafe {
        Handle::<OwnFile>::state(file).look(IOERR_FSTAT, |spool| {
            out.write(spool.len() as i64);
            Ok(())
        })
    }
}

unsafe extern "C" fn write(file: FilePointer, data: *const c_void, len: c_int, offset: i64) -> c_int {
    // SAFETY: open files, and `len` bytes.
    unsafe {
        let (bytes, offset) = (slice::from_raw_parts(data.cast(), len as usize), offset as u64);
        match Handle::<OwnFile>::state(file) {
            OwnFile::Journal(api, spool) => {
                guarded(api, IOERR_WRITE, || spool.borrow_mut().write(bytes, offset))
            }
            OwnFile::Log(database) => served(*database, IOERR_FSYNC, |file| file.write_log(bytes, offset)),
        }
    }
}

unsafe extern "C" fn truncate(file: FilePointer, size: i64) -> c_int {
    // SAFETY: open files.
    unsafe {
        match Handle::<OwnFile>::state(file) {
            OwnFile::Journal(api, spool) => guarded(api, IOERR_TRUNCATE, || {
                spool.borrow_mut().truncate(size as u64);
                Ok(())
            }),
            OwnFile::Log(database) => served(*database, IOERR_TRUNCATE, |file| file.truncate_log()),
        }
    }
}

extern "C" fn do_nothing(_: FilePointer, _: c_int) -> c_int {
    OK
}

extern "C" fn check_reserved_lock(_: FilePointer, _: *mut c_int) -> c_int {
    MISUSE
}

extern "C" fn control(_: FilePointer, _op: c_int, _arg: *mut c_void) -> c_int {
    NOTFOUND
}

extern "C" fn sector_size(_: FilePointer) -> c_int {
    SECTOR_SIZE
}

extern "C" fn characteristics(_: FilePointer) -> c_int {
    CHARACTERISTICS
}
