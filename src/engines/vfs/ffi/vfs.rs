//! The VFS object. What does not concern a database that we serve goes to the host's own.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::time::Duration;

use super::api::unusable;
use super::methods::served;
use super::names::{Kind, Names};
use super::types::{RawVfs, Text, VfsPointer};
use super::{Api, Handle};
use crate::engines::vfs::codes::{ACCESS_EXISTS, ERROR, IOERR_ACCESS, OK};
use crate::engines::vfs::queue;
use crate::storage::PerProcess;
use crate::sync::plain::Mutex;
use crate::{Error, Options, Result};

/// Never freed: SQLite does not say when the last connection has stopped using a VFS.
pub(super) struct Vfs {
    pub(super) api: &'static Api,
    pub(super) parent: VfsPointer,
    pub(super) options: Options,
}

impl Vfs {
    /// # Safety
    /// [`register`] made `vfs`.
    pub(super) unsafe fn of(vfs: VfsPointer) -> &'static Vfs {
        // SAFETY: the caller's promise.
        unsafe { &*(*vfs).data.cast() }
    }
}

/// A function that calls the parent's method, or gives `$missing` if it has none.
macro_rules! forward {
    ($method:ident($($arg:ident: $type:ty),*) -> $result:ty, $missing:expr) => {{
        unsafe extern "C" fn forward(vfs: VfsPointer, $($arg: $type),*) -> $result {
            // SAFETY: SQLite passes our VFS, and arguments that are as good for the parent.
            unsafe {
                let parent = Vfs::of(vfs).parent;
                (*parent).$method.map_or($missing, |method| method(parent, $($arg),*))
            }
        }
        forward
    }};
}

/// Returns `false` if a VFS has that name already.
pub(in crate::engines) fn register(api: &'static Api, name: &str, options: Options) -> Result<bool> {
    static REGISTERING: PerProcess<Mutex<()>> = PerProcess::new();
    let c_name = CString::new(name).map_err(|_| Error::option("name", "it holds a NUL byte"))?;
    let _alone = REGISTERING.get().lock();
    // SAFETY: a C string.
    if !unsafe { (api.vfs_find)(c_name.as_ptr()) }.is_null() {
        return Ok(false);
    }
    let parent = host_vfs(api).ok_or_else(|| unusable("it has no VFS of its own".to_owned()))?;
    // SAFETY: a registered VFS, whose fields but for the next one never change.
    let (version, file_size, longest_path) =
        unsafe { ((*parent).version, (*parent).file_size, (*parent).longest_path) };
    let vfs = RawVfs {
        version: version.min(2),
        file_size: file_size.max(size_of::<Handle<()>>() as c_int),
        longest_path,
        next: null_mut(),
        name: c_name.into_raw(),
        data: Box::into_raw(Box::new(Vfs { api, parent, options })).cast(),
        open: super::open::open,
        delete: Some(delete),
        access: Some(access),
        full_path: Some(forward!(full_path(name: Text, len: c_int, out: *mut c_char) -> c_int, ERROR)),
        dl_open: Some(forward!(dl_open(name: Text) -> *mut c_void, null_mut())),
        dl_error: Some(forward!(dl_error(len: c_int, out: *mut c_char) -> (), ())),
        dl_symbol: Some(forward!(dl_symbol(library: *mut c_void, name: Text) -> *mut c_void, null_mut())),
        dl_close: Some(forward!(dl_close(library: *mut c_void) -> (), ())),
        randomness: Some(forward!(randomness(len: c_int, out: *mut c_char) -> c_int, 0)),
        sleep: Some(sleep),
        time: Some(forward!(time(out: *mut f64) -> c_int, ERROR)),
        last_error: Some(forward!(last_error(len: c_int, out: *mut c_char) -> c_int, 0)),
        time_in_milliseconds: Some(forward!(time_in_milliseconds(out: *mut i64) -> c_int, ERROR)),
    };
    // SAFETY: the VFS, all that it points to and the extension live for good.
    let codes = unsafe {
        [(api.auto_extension)(api.on_connect), (api.vfs_register)(Box::into_raw(Box::new(vfs)), 0)]
    };
    if codes == [OK; 2] {
        Ok(true)
    } else {
        Err(unusable(format!("it refuses to register the VFS `{name}`")))
    }
}

/// The default VFS, unless that is a walfold.
fn host_vfs(api: &Api) -> Option<VfsPointer> {
    // SAFETY: null asks for the default, and a registered VFS has a name.
    unsafe {
        let is_ours = |vfs: VfsPointer| {
            CStr::from_ptr((*vfs).name).to_bytes().starts_with(b"walfold")
                || std::ptr::fn_addr_eq(
                    (*vfs).open,
                    super::open::open as unsafe extern "C" fn(_, _, _, _, _) -> _,
                )
        };
        [null(), c"unix".as_ptr()]
            .map(|name| (api.vfs_find)(name))
            .into_iter()
            .find(|vfs| !vfs.is_null() && !is_ours(*vfs))
    }
}

/// A connection's own files went when they were closed.
unsafe extern "C" fn delete(vfs: VfsPointer, name: Text, syncs_folder: c_int) -> c_int {
    // SAFETY: SQLite passes our VFS.
    unsafe {
        if Names::find(name).is_some() || !Vfs::of(vfs).options.is_local() {
            return OK;
        }
        forward!(delete(name: Text, syncs_folder: c_int) -> c_int, OK)(vfs, name, syncs_folder)
    }
}

unsafe extern "C" fn access(vfs: VfsPointer, name: Text, kind: c_int, out: *mut c_int) -> c_int {
    // SAFETY: SQLite passes our VFS, a name, and a place for the answer. A name that is known is of an
    // open database of this connection.
    unsafe {
        out.write(0);
        match Names::find(name) {
            Some((Kind::Journal, _)) => OK,
            Some((Kind::Log, database)) => served(database, IOERR_ACCESS, |file| {
                file.offers_log().map(|exists| out.write(exists.into()))
            }),
            None if kind == ACCESS_EXISTS && !Vfs::of(vfs).options.is_local() => OK,
            None => {
                forward!(access(name: Text, kind: c_int, out: *mut c_int) -> c_int, OK)(vfs, name, kind, out)
            }
        }
    }
}

extern "C" fn sleep(_: VfsPointer, microseconds: c_int) -> c_int {
    let time = Duration::from_micros(microseconds.try_into().unwrap_or(0));
    if !queue::grant(time) {
        std::thread::sleep(time);
    }
    microseconds
}
