//! The boundary with SQLite's C interface, and all of the VFS's `unsafe`.
//!
//! Every `extern "C"` function here is called by SQLite alone, under the contract of `sqlite3_vfs`
//! and `sqlite3_io_methods`: pointers are valid for the call, and one thread at a time uses a connection's
//! files.
#![allow(unsafe_code)]

mod api;
mod control;
mod database_file;
pub mod extension;
mod host;
mod methods;
mod names;
pub(in crate::engines) mod open;
mod own_file;
mod parent;
mod types;
mod vfs;

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::slice;

pub(in crate::engines) use api::Api;
pub(super) use host::{Host, Running};
use types::{FilePointer, Methods, RawFile};
pub(in crate::engines) use vfs::register;

use super::codes::{IOCAP_POWERSAFE_OVERWRITE, IOCAP_SAFE_APPEND, IOCAP_SEQUENTIAL, IOERR_CLOSE, OK};
use super::failure::Outcome;
use crate::Buffer;

/// Nothing that SQLite writes can tear, so it need not pad, reorder or patch its journal or its log.
const CHARACTERISTICS: c_int = IOCAP_POWERSAFE_OVERWRITE | IOCAP_SAFE_APPEND | IOCAP_SEQUENTIAL;
const SECTOR_SIZE: c_int = 512;

/// What we keep in the memory that SQLite allocates for a file.
#[repr(C)]
struct Handle<T> {
    base: RawFile,
    state: *mut T,
}

impl<T> Handle<T> {
    /// # Safety
    /// `file` is the argument of `xOpen`, and `methods` take it for a `Handle<T>`.
    unsafe fn install(file: FilePointer, methods: &'static Methods, state: T) {
        let handle = Handle { base: RawFile { methods }, state: Box::into_raw(Box::new(state)) };
        // SAFETY: `szOsFile` covers a handle, and SQLite aligns files to 8 bytes.
        unsafe { file.cast::<Handle<T>>().write(handle) };
    }

    /// # Safety
    /// `file` has been installed with a `T`, and stays open for `'a`.
    unsafe fn state<'a>(file: FilePointer) -> &'a T {
        // SAFETY: the caller's promise.
        unsafe { &*(*file.cast::<Handle<T>>()).state }
    }

    unsafe extern "C" fn close(file: FilePointer) -> c_int {
        // SAFETY: this is a method of files installed with a `T`, and SQLite closes each once.
        let state = unsafe { Box::from_raw((*file.cast::<Handle<T>>()).state) };
        catch_unwind(AssertUnwindSafe(|| drop(state))).map_or(IOERR_CLOSE, |()| OK)
    }
}

/// Runs `call` for SQLite. `fallback` is the code for a panic, and for an error with none of its own.
fn guarded(api: &Api, fallback: c_int, call: impl FnOnce() -> Outcome) -> c_int {
    let code = || call().map_or_else(|failure| api.report(&failure, fallback), |()| OK);
    catch_unwind(AssertUnwindSafe(code)).unwrap_or(fallback)
}

/// Where SQLite wants bytes read to. It need not be initialized.
struct Target<'a>(&'a mut [MaybeUninit<u8>]);

impl Target<'_> {
    /// # Safety
    /// `buf` has room for `len` bytes, for as long as this lives.
    unsafe fn new(buf: *mut c_void, len: c_int) -> Self {
        // SAFETY: the caller's promise.
        Target(unsafe { slice::from_raw_parts_mut(buf.cast(), len as usize) })
    }
}

impl Buffer for Target<'_> {
    fn size(&self) -> usize {
        self.0.len()
    }

    fn copy(&mut self, image: &[u8]) {
        self.0.write_copy_of_slice(image);
    }

    fn bytes(&mut self) -> &mut [u8] {
        self.0.fill(MaybeUninit::new(0));
        // SAFETY: it is initialized now.
        unsafe { self.0.assume_init_mut() }
    }
}
