//! walfold's VFS as a loadable extension. It links no SQLite, and serves the one that loads it.

use std::ffi::{c_char, c_int, c_void};

use wal::vfs::extension;

/// Registers the VFS `walfold`, for the life of the process.
///
/// # Safety
/// SQLite calls it, as the entry point of an extension.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqlite3_walfold_init(
    _connection: *mut c_void,
    message: *mut *mut c_char,
    routines: *const c_void,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe { extension::load(message, routines, false) }
}

/// Also makes it the default VFS, for hosts that cannot name one.
///
/// # Safety
/// As [`sqlite3_walfold_init`].
#[unsafe(no_mangle)]
pub unsafe extern "C" fn sqlite3_walfold_default_init(
    _connection: *mut c_void,
    message: *mut *mut c_char,
    routines: *const c_void,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe { extension::load(message, routines, true) }
}

/// For the Python package, where SQLite may not load extensions. Returns 0, or 1 with the reason in
/// `message`, cut to `room` bytes.
///
/// # Safety
/// `library` is from `dlopen`, has or links SQLite, and is never closed. `message` is `room` zeros.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn walfold_load_into(
    library: *mut c_void,
    is_default: c_int,
    message: *mut u8,
    room: usize,
) -> c_int {
    // SAFETY: the caller's promise.
    let Err(error) = (unsafe { extension::load_into(library, is_default != 0) }) else { return 0 };
    let text = format!("walfold: {error}");
    // SAFETY: the caller's promise, and the last zero stays.
    unsafe { message.copy_from(text.as_ptr(), text.len().min(room.saturating_sub(1))) };
    1
}
