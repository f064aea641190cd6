//! The functions of SQLite that the VFS calls. A process can hold several copies of SQLite, so each VFS
//! knows its own.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::path::Path;

use once_cell::race::OnceBox;

use super::open::on_connect;
use super::types::{Connection, EntryPoint, Statement, Text, VfsPointer};
use crate::engines::vfs::failure::Failure;
use crate::{Error, Result};

/// The first version that names a database's journal and log.
const OLDEST: c_int = 3_031_000;

static HOSTS: [OnceBox<Api>; 4] = [const { OnceBox::new() }; 4];

/// SQLite gives an automatic extension no argument of its own, so each host gets another function.
const ON_CONNECT: [EntryPoint; 4] = [connected::<0>, connected::<1>, connected::<2>, connected::<3>];

/// Each with its place in `sqlite3_api_routines`.
macro_rules! functions {
    ($($place:literal $field:ident $symbol:ident ($($arguments:tt)*) $(-> $result:ty)?;)*) => {
        #[derive(Debug)]
        pub(in crate::engines) struct Api {
            $(pub(super) $field: unsafe extern "C" fn($($arguments)*) $(-> $result)?,)*
            pub(super) on_connect: EntryPoint,
        }

        impl Api {
            /// The SQLite that the program links. Inlined, so that only a caller needs the symbols.
            #[inline]
            pub(in crate::engines) fn linked() -> Result<&'static Api> {
                unsafe extern "C" {
                    fn sqlite3_libversion_number() -> c_int;
                    $(fn $symbol($($arguments)*) $(-> $result)?;)*
                }
                // SAFETY: it takes nothing, and needs no initialization.
                check_version(unsafe { sqlite3_libversion_number() })?;
                Api { $($field: $symbol,)* on_connect: ON_CONNECT[0] }.intern()
            }

            /// # Safety
            /// `find` gives null, or the SQLite function that has this place and this name.
            pub(super) unsafe fn found_by(find: impl Fn(usize, &str) -> *const c_void) -> Result<&'static Api> {
                let find = |place: usize, name: &str| match find(place, name) {
                    function if function.is_null() => Err(unusable(format!("it has no function {name}"))),
                    function => Ok(function),
                };
                // SAFETY: the caller's promise. An older table is shorter, so its version comes first.
                unsafe {
                    let version = find(67, "sqlite3_libversion_number")?;
                    check_version(std::mem::transmute::<*const c_void, extern "C" fn() -> c_int>(version)())?;
                    $(let $field = find($place, stringify!($symbol))?;)*
                    Api {
                        $($field: std::mem::transmute::<*const c_void, unsafe extern "C" fn($($arguments)*) $(-> $result)?>($field),)*
                        on_connect: ON_CONNECT[0],
                    }
                    .intern()
                }
            }
        }
    };
}

functions! {
    22 column_count sqlite3_column_count(_: Statement) -> c_int;
    55 exec sqlite3_exec(_: Connection, _: Text, _: *const c_void, _: *mut c_void, _: *mut *mut c_char) -> c_int;
    60 get_autocommit sqlite3_get_autocommit(_: Connection) -> c_int;
    69 mprintf sqlite3_mprintf(_: Text, ...) -> *mut c_char;
    127 file_control sqlite3_file_control(_: Connection, _: Text, _: c_int, _: *mut c_void) -> c_int;
    141 vfs_find sqlite3_vfs_find(_: Text) -> VfsPointer;
    142 vfs_register sqlite3_vfs_register(_: VfsPointer, _: c_int) -> c_int;
    152 next_stmt sqlite3_next_stmt(_: Connection, _: Statement) -> Statement;
    153 sql sqlite3_sql(_: Statement) -> Text;
    167 log sqlite3_log(_: c_int, _: Text, ...);
    184 stmt_busy sqlite3_stmt_busy(_: Statement) -> c_int;
    185 stmt_readonly sqlite3_stmt_readonly(_: Statement) -> c_int;
    187 uri_boolean sqlite3_uri_boolean(_: Text, _: Text, _: c_int) -> c_int;
    189 uri_parameter sqlite3_uri_parameter(_: Text, _: Text) -> Text;
    192 auto_extension sqlite3_auto_extension(_: EntryPoint) -> c_int;
    245 uri_key sqlite3_uri_key(_: Text, _: c_int) -> Text;
    247 filename_journal sqlite3_filename_journal(_: Text) -> Text;
    248 filename_wal sqlite3_filename_wal(_: Text) -> Text;
}

impl Api {
    fn intern(self) -> Result<&'static Api> {
        let take = |(host, on_connect): (&'static OnceBox<Api>, EntryPoint)| {
            host.get_or_init(|| Box::new(Api { on_connect, ..self }))
        };
        let known = HOSTS
            .iter()
            .zip(ON_CONNECT)
            .map(take)
            .find(|api| std::ptr::fn_addr_eq(api.vfs_find, self.vfs_find));
        known.ok_or_else(|| {
            unusable(format!("walfold serves at most {} copies of it in a process", HOSTS.len()))
        })
    }

    /// Returns the code of `failure`. A VFS can pass on no message, so that goes to SQLite's error log.
    pub(in crate::engines::vfs) fn report(&self, failure: &Failure, fallback: c_int) -> c_int {
        let code = failure.code(fallback);
        if let Some(message) = failure.message() {
            // SAFETY: the format takes one C string.
            unsafe { (self.log)(code, c"walfold: %s".as_ptr(), c_string(&message).as_ptr()) };
        }
        code
    }

    /// A copy for SQLite to free.
    pub(super) fn string(&self, text: &str) -> *mut c_char {
        // SAFETY: the format takes one C string.
        unsafe { (self.mprintf)(c"%s".as_ptr(), c_string(text).as_ptr()) }
    }

    /// # Safety
    /// `name` is that of a main database, as `xOpen` got it.
    pub(super) unsafe fn parameters(&self, name: Text) -> Vec<(String, String)> {
        // SAFETY: the caller's promise, and a key that is there has a value.
        unsafe {
            let keys = (0..).map(|at| (self.uri_key)(name, at)).take_while(|key| !key.is_null());
            keys.map(|key| (text(key), text((self.uri_parameter)(name, key)))).collect()
        }
    }
}

unsafe extern "C" fn connected<const HOST: usize>(
    db: Connection,
    message: *mut *mut c_char,
    _: *const c_void,
) -> c_int {
    // SAFETY: this host has called it, for a connection that it is opening.
    HOSTS[HOST].get().map_or(0, |api| unsafe { on_connect(api, db, message) })
}

fn check_version(version: c_int) -> Result<()> {
    let dotted =
        |version: c_int| format!("{}.{}.{}", version / 1_000_000, version / 1000 % 1000, version % 1000);
    match version {
        OLDEST.. => Ok(()),
        _ => Err(unusable(format!(
            "its version is {}, and walfold needs {} or later",
            dotted(version),
            dotted(OLDEST)
        ))),
    }
}

pub(super) fn unusable(reason: String) -> Error {
    Error::incompatible(Path::new("this SQLite"), reason)
}

pub(super) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

/// # Safety
/// `text` is null or a C string.
pub(super) unsafe fn text(text: Text) -> String {
    if text.is_null() {
        return String::new();
    }
    // SAFETY: the caller's promise.
    unsafe { CStr::from_ptr(text) }.to_string_lossy().into_owned()
}
