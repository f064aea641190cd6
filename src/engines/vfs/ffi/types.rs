//! SQLite's structures, as `sqlite3.h` lays them out.

use std::ffi::{c_char, c_int, c_void};

/// A `sqlite3`.
pub(in crate::engines) type Connection = *mut c_void;
pub(super) type Statement = *mut c_void;
pub(super) type Text = *const c_char;
pub(super) type FilePointer = *mut RawFile;
pub(super) type VfsPointer = *mut RawVfs;
pub(super) type EntryPoint = unsafe extern "C" fn(Connection, *mut *mut c_char, *const c_void) -> c_int;

#[repr(C)]
pub(super) struct RawFile {
    pub(super) methods: *const Methods,
}

#[repr(C)]
pub(super) struct Methods {
    pub(super) version: c_int,
    pub(super) close: unsafe extern "C" fn(FilePointer) -> c_int,
    pub(super) read: unsafe extern "C" fn(FilePointer, *mut c_void, c_int, i64) -> c_int,
    pub(super) write: unsafe extern "C" fn(FilePointer, *const c_void, c_int, i64) -> c_int,
    pub(super) truncate: unsafe extern "C" fn(FilePointer, i64) -> c_int,
    pub(super) sync: unsafe extern "C" fn(FilePointer, c_int) -> c_int,
    pub(super) size: unsafe extern "C" fn(FilePointer, *mut i64) -> c_int,
    pub(super) lock: unsafe extern "C" fn(FilePointer, c_int) -> c_int,
    pub(super) unlock: unsafe extern "C" fn(FilePointer, c_int) -> c_int,
    pub(super) check_reserved_lock: unsafe extern "C" fn(FilePointer, *mut c_int) -> c_int,
    pub(super) control: unsafe extern "C" fn(FilePointer, c_int, *mut c_void) -> c_int,
    pub(super) sector_size: Option<unsafe extern "C" fn(FilePointer) -> c_int>,
    pub(super) characteristics: unsafe extern "C" fn(FilePointer) -> c_int,
    // From version 2 on.
    pub(super) shm_map:
        Option<unsafe extern "C" fn(FilePointer, c_int, c_int, c_int, *mut *mut c_void) -> c_int>,
    pub(super) shm_lock: Option<unsafe extern "C" fn(FilePointer, c_int, c_int, c_int) -> c_int>,
    pub(super) shm_barrier: Option<unsafe extern "C" fn(FilePointer)>,
    pub(super) shm_unmap: Option<unsafe extern "C" fn(FilePointer, c_int) -> c_int>,
    // From version 3 on.
    pub(super) fetch: Option<unsafe extern "C" fn(FilePointer, i64, c_int, *mut *mut c_void) -> c_int>,
    pub(super) unfetch: Option<unsafe extern "C" fn(FilePointer, i64, *mut c_void) -> c_int>,
}

/// Up to version 2.
#[repr(C)]
pub(super) struct RawVfs {
    pub(super) version: c_int,
    pub(super) file_size: c_int,
    pub(super) longest_path: c_int,
    pub(super) next: VfsPointer,
    pub(super) name: Text,
    pub(super) data: *mut c_void,
    pub(super) open: unsafe extern "C" fn(VfsPointer, Text, FilePointer, c_int, *mut c_int) -> c_int,
    pub(super) delete: Option<unsafe extern "C" fn(VfsPointer, Text, c_int) -> c_int>,
    pub(super) access: Option<unsafe extern "C" fn(VfsPointer, Text, c_int, *mut c_int) -> c_int>,
    pub(super) full_path: Option<unsafe extern "C" fn(VfsPointer, Text, c_int, *mut c_char) -> c_int>,
    pub(super) dl_open: Option<unsafe extern "C" fn(VfsPointer, Text) -> *mut c_void>,
    pub(super) dl_error: Option<unsafe extern "C" fn(VfsPointer, c_int, *mut c_char)>,
    pub(super) dl_symbol: Option<unsafe extern "C" fn(VfsPointer, *mut c_void, Text) -> *mut c_void>,
    pub(super) dl_close: Option<unsafe extern "C" fn(VfsPointer, *mut c_void)>,
    pub(super) randomness: Option<unsafe extern "C" fn(VfsPointer, c_int, *mut c_char) -> c_int>,
    pub(super) sleep: Option<unsafe extern "C" fn(VfsPointer, c_int) -> c_int>,
    pub(super) time: Option<unsafe extern "C" fn(VfsPointer, *mut f64) -> c_int>,
    pub(super) last_error: Option<unsafe extern "C" fn(VfsPointer, c_int, *mut c_char) -> c_int>,
    pub(super) time_in_milliseconds: Option<unsafe extern "C" fn(VfsPointer, *mut i64) -> c_int>,
}
