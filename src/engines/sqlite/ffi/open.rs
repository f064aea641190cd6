//! Opening connections and their files.

use std::cell::Cell;
use std::ffi::{CStr, OsStr, c_char, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_vfs};
use rusqlite::{Connection, ErrorCode, OpenFlags};

use super::vfs::{Vfs, register};
use super::{database_file, guarded, journal};
use crate::engines::sqlite::failure::{Failure, Outcome};
use crate::engines::sqlite::registry::{self, Shared};
use crate::{Error, Options};

/// Leaves the plain name to the application.
const BUILT_IN_VFS: &str = "walfold-default";

// `connect` and `xOpen` talk past SQLite, which calls the one from the other.
thread_local! {
    static CHOSEN: Cell<Option<Arc<Shared>>> = const { Cell::new(None) };
    static MESSAGE: Cell<Option<String>> = const { Cell::new(None) };
}

/// Opens a connection to `path`, on the log `chosen` if there is one.
pub(in crate::engines::sqlite) fn connect(
    path: &Path,
    flags: OpenFlags,
    chosen: Option<Arc<Shared>>,
) -> rusqlite::Result<Connection> {
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    if !REGISTERED.load(Acquire) {
        match register(BUILT_IN_VFS, Options::default()) {
            // Another thread was first.
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::ApiMisuse) => {}
            registered => registered?,
        }
        REGISTERED.store(true, Release);
    }
    CHOSEN.set(chosen);
    MESSAGE.set(None);
    let connection = Connection::open_with_flags_and_vfs(path, flags, BUILT_IN_VFS);
    CHOSEN.set(None);
    connection.map_err(|error| match error {
        rusqlite::Error::SqliteFailure(code, message) => {
            rusqlite::Error::SqliteFailure(code, MESSAGE.take().or(message))
        }
        other => other,
    })
}

pub(super) unsafe extern "C" fn open(
    vfs: *mut sqlite3_vfs,
    name: *const c_char,
    file: *mut sqlite3_file,
    flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes our VFS, room for a file of ours or of the parent, a name that is null
    // or carries its URI parameters, and null or a place for the flags.
    unsafe {
        let vfs = Vfs::of(vfs);
        (*file).pMethods = std::ptr::null();
        guarded(ffi::SQLITE_CANTOPEN, || {
            let mut flags = flags;
            if flags & (ffi::SQLITE_OPEN_MAIN_JOURNAL | ffi::SQLITE_OPEN_SUPER_JOURNAL) != 0 {
                journal::install(file);
            } else if flags & ffi::SQLITE_OPEN_WAL != 0 {
                return Err(Failure::Refused(ffi::SQLITE_CANTOPEN, "SQLite cannot use the log itself"));
            } else if flags & ffi::SQLITE_OPEN_MAIN_DB != 0 && !name.is_null() {
                let path = Path::new(OsStr::from_bytes(CStr::from_ptr(name).to_bytes()));
                let is_set = |option: &CStr| ffi::sqlite3_uri_boolean(name, option.as_ptr(), 0) != 0;
                let shared = find_log(vfs, path, is_set(c"nolock") || is_set(c"immutable"), &mut flags)
                    .inspect_err(|failure| MESSAGE.set(failure.message()))?;
                database_file::install(file, shared);
            } else {
                let open = (*vfs.parent).xOpen.ok_or(Failure::Code(ffi::SQLITE_CANTOPEN))?;
                return match open(vfs.parent, name, file, flags, out_flags) {
                    ffi::SQLITE_OK => Ok(()),
                    code => Err(Failure::Code(code)),
                };
            }
            out_flags.as_mut().into_iter().for_each(|out| *out = flags);
            Ok(())
        })
    }
}

/// Changes `flags` to read-only if the log takes no transactions.
fn find_log(vfs: &Vfs, path: &Path, lockless: bool, flags: &mut c_int) -> Outcome<Arc<Shared>> {
    if lockless {
        let reason =
            "`nolock` and `immutable` turn off the locks that transactions are made from; use `mode=ro`";
        return Err(Failure::Refused(ffi::SQLITE_CANTOPEN, reason));
    }
    let create = *flags & ffi::SQLITE_OPEN_CREATE != 0;
    let shared = match CHOSEN.take() {
        Some(shared) => shared,
        None => registry::share(path, std::ptr::from_ref(vfs).addr(), &vfs.options, create)?,
    };
    match shared.wal().begin() {
        Ok(_) => {}
        Err(Error::NotAllowed { .. }) => {
            *flags =
                *flags & !(ffi::SQLITE_OPEN_READWRITE | ffi::SQLITE_OPEN_CREATE) | ffi::SQLITE_OPEN_READONLY;
        }
        Err(error) => return Err(error.into()),
    }
    Ok(shared)
}
