//! The ways in for `bindings/extension`, which is released together with this crate. Not for others.

use std::ffi::{c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use super::api::{c_string, unusable};
use super::types::Text;
use super::{Api, register};
use crate::engines::vfs::codes::{ERROR, OK, OK_LOAD_PERMANENTLY};
use crate::{Error, Options, Result};

const NAME: &str = "walfold";
const OPTIONS_VARIABLE: &str = "WALFOLD_OPTIONS";

/// The place of `sqlite3_mprintf`, which every version has.
const MPRINTF: usize = 69;

/// The body of an extension's entry point.
///
/// # Safety
/// `message` and `routines` are the entry point's arguments.
pub unsafe fn load(message: *mut *mut c_char, routines: *const c_void, is_default: bool) -> c_int {
    if routines.is_null() {
        return ERROR;
    }
    // SAFETY: the caller's promise, and the table is one of functions.
    unsafe {
        let find = |place: usize, _: &str| routines.cast::<*const c_void>().add(place).read();
        match install(find, is_default) {
            Ok(()) => OK_LOAD_PERMANENTLY,
            Err(error) => {
                let mprintf: unsafe extern "C" fn(Text, ...) -> *mut c_char =
                    std::mem::transmute(find(MPRINTF, ""));
                if let Some(message) = message.as_mut() {
                    *message = mprintf(c"walfold: %s".as_ptr(), c_string(&error.to_string()).as_ptr());
                }
                ERROR
            }
        }
    }
}

/// Does the same for a SQLite that cannot load extensions, given a library that has or links it.
///
/// # Safety
/// `library` is a handle from `dlopen`, and is never closed.
///
/// # Errors
/// As [`register`](crate::vfs::register), and for the file of options.
pub unsafe fn load_into(library: *mut c_void, is_default: bool) -> Result<()> {
    // SAFETY: the caller's promise, and a C string.
    unsafe { install(|_, name| libc::dlsym(library, c_string(name).as_ptr()), is_default) }
}

/// Loading it again changes nothing, but for making it the default.
///
/// # Safety
/// As [`Api::found_by`].
unsafe fn install(find: impl Fn(usize, &str) -> *const c_void, is_default: bool) -> Result<()> {
    // SAFETY: the caller's promise, and then a C string and a registered VFS.
    let install = || unsafe {
        let api = Api::found_by(find)?;
        register(api, NAME, options_from_environment()?)?;
        if is_default && (api.vfs_register)((api.vfs_find)(c_string(NAME).as_ptr()), 1) != OK {
            return Err(unusable("it refuses another default VFS".to_owned()));
        }
        Ok(())
    };
    catch_unwind(AssertUnwindSafe(install)).unwrap_or(Err(Error::Panicked))
}

fn options_from_environment() -> Result<Options> {
    let options = Options::default().multi_process(true);
    let Some(path) = std::env::var_os(OPTIONS_VARIABLE).filter(|path| !path.is_empty()) else {
        return Ok(options);
    };
    let path = Path::new(&path);
    let text =
        std::fs::read_to_string(path).map_err(|e| Error::io("read the file of WALFOLD_OPTIONS,", path, e))?;
    options.with_toml(&text).map_err(|error| Error::incompatible(path, error.to_string()))
}
