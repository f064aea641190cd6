//! The VFS object. What does not concern a database or its journals goes to SQLite's default one.

use std::ffi::{CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::time::Duration;

use rusqlite::ffi::{self, sqlite3_vfs};

use super::Handle;
use crate::Options;
use crate::engines::sqlite::queue;
use crate::storage::PerProcess;
use crate::sync::plain::Mutex;

type Symbol = Option<unsafe extern "C" fn(*mut sqlite3_vfs, *mut c_void, *const c_char)>;

/// Never freed: SQLite does not say when the last connection has stopped using a VFS.
pub(super) struct Vfs {
    pub(super) parent: *mut sqlite3_vfs,
    pub(super) options: Options,
}

impl Vfs {
    /// # Safety
    /// [`register`] made `vfs`.
    pub(super) unsafe fn of(vfs: *mut sqlite3_vfs) -> &'static Vfs {
        // SAFETY: the caller's promise.
        unsafe { &*(*vfs).pAppData.cast() }
    }
}

/// A method that calls the parent's, or gives `$missing` if it has none.
macro_rules! forward {
    ($method:ident($($arg:ident: $type:ty),*) -> $result:ty, $missing:expr) => {{
        unsafe extern "C" fn forward(vfs: *mut sqlite3_vfs, $($arg: $type),*) -> $result {
            // SAFETY: SQLite passes our VFS, and arguments that are as good for the parent.
            unsafe {
                let parent = Vfs::of(vfs).parent;
                (*parent).$method.map_or($missing, |method| method(parent, $($arg),*))
            }
        }
        Some(forward)
    }};
}

pub(in crate::engines::sqlite) fn register(name: &str, options: Options) -> rusqlite::Result<()> {
    static REGISTERING: PerProcess<Mutex<()>> = PerProcess::new();
    let failure = |code, message| Err(rusqlite::Error::SqliteFailure(ffi::Error::new(code), Some(message)));
    let c_name = CString::new(name)?;
    let _alone = REGISTERING.get().lock();
    // SAFETY: a C string, and null for the default VFS.
    let (taken, parent) = unsafe { (ffi::sqlite3_vfs_find(c_name.as_ptr()), ffi::sqlite3_vfs_find(null())) };
    if !taken.is_null() {
        return failure(ffi::SQLITE_MISUSE, format!("a VFS named `{name}` is registered already"));
    }
    if parent.is_null() {
        return failure(ffi::SQLITE_ERROR, "SQLite has no default VFS".to_owned());
    }
    // SAFETY: a registered VFS, whose fields but for `pNext` never change.
    let (version, file_size, longest_path) =
        unsafe { ((*parent).iVersion, (*parent).szOsFile, (*parent).mxPathname) };
    let vfs = sqlite3_vfs {
        iVersion: version.min(2),
        szOsFile: file_size.max(size_of::<Handle<()>>() as c_int),
        mxPathname: longest_path,
        pNext: null_mut(),
        zName: c_name.into_raw(),
        pAppData: Box::into_raw(Box::new(Vfs { parent, options })).cast(),
        xOpen: Some(super::open::open),
        xDelete: Some(delete),
        xAccess: Some(access),
        xFullPathname: forward!(xFullPathname(name: *const c_char, len: c_int, out: *mut c_char) -> c_int, ffi::SQLITE_ERROR),
        xDlOpen: forward!(xDlOpen(name: *const c_char) -> *mut c_void, null_mut()),
        xDlError: forward!(xDlError(len: c_int, out: *mut c_char) -> (), ()),
        xDlSym: forward!(xDlSym(library: *mut c_void, name: *const c_char) -> Symbol, None),
        xDlClose: forward!(xDlClose(library: *mut c_void) -> (), ()),
        xRandomness: forward!(xRandomness(len: c_int, out: *mut c_char) -> c_int, 0),
        xSleep: Some(sleep),
        xCurrentTime: forward!(xCurrentTime(out: *mut f64) -> c_int, ffi::SQLITE_ERROR),
        xGetLastError: forward!(xGetLastError(len: c_int, out: *mut c_char) -> c_int, 0),
        xCurrentTimeInt64: forward!(xCurrentTimeInt64(out: *mut i64) -> c_int, ffi::SQLITE_ERROR),
        xSetSystemCall: None,
        xGetSystemCall: None,
        xNextSystemCall: None,
    };
    // SAFETY: the VFS and all that it points to live for good.
    match unsafe { ffi::sqlite3_vfs_register(Box::into_raw(Box::new(vfs)), 0) } {
        ffi::SQLITE_OK => Ok(()),
        code => failure(code, format!("cannot register the VFS `{name}`")),
    }
}

/// SQLite deletes only journals, which went when they were closed.
extern "C" fn delete(_: *mut sqlite3_vfs, _name: *const c_char, _sync_dir: c_int) -> c_int {
    ffi::SQLITE_OK
}

/// SQLite asks whether a journal or a log exists, and must find neither.
unsafe extern "C" fn access(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    kind: c_int,
    out: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes our VFS, a name, and a place for the answer.
    unsafe {
        let parent = Vfs::of(vfs).parent;
        out.write(0);
        let access = (*parent).xAccess.filter(|_| kind != ffi::SQLITE_ACCESS_EXISTS);
        access.map_or(ffi::SQLITE_OK, |access| access(parent, name, kind, out))
    }
}

extern "C" fn sleep(_: *mut sqlite3_vfs, microseconds: c_int) -> c_int {
    let time = Duration::from_micros(microseconds.try_into().unwrap_or(0));
    if !queue::grant(time) {
        std::thread::sleep(time);
    }
    microseconds
}
