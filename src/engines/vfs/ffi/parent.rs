//! A database file that the host's own VFS has open.

use std::ffi::c_int;

use super::types::{FilePointer, Methods, Text, VfsPointer};
use crate::engines::vfs::codes::{IOERR_SHORT_READ, OK};
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::first_page::{HEADER_LEN, Header};

#[derive(Debug)]
pub(super) struct ParentFile(*mut [u64]);

impl ParentFile {
    /// Changes `flags` to those that the file got.
    ///
    /// # Safety
    /// `vfs` is registered, and `name` is as `xOpen` got it and outlives the file.
    pub(super) unsafe fn open(vfs: VfsPointer, name: Text, flags: &mut c_int) -> Outcome<ParentFile> {
        // SAFETY: the caller's promise, and the room is what the VFS asks for.
        unsafe {
            let file = ParentFile(Box::into_raw(
                vec![0; ((*vfs).file_size as usize).div_ceil(8)].into_boxed_slice(),
            ));
            check(((*vfs).open)(vfs, name, file.pointer(), *flags, flags)).map(|()| file)
        }
    }

    pub(super) fn pointer(&self) -> FilePointer {
        self.0.cast()
    }

    pub(super) fn methods(&self) -> *const Methods {
        // SAFETY: the room starts with this field, and was zeroed.
        unsafe { (*self.pointer()).methods }
    }

    /// `None` for an empty file. A descriptor of our own would drop SQLite's locks as it closed.
    pub(super) fn header(&self) -> Outcome<Option<Header>> {
        let (mut size, mut header) = (0, Header::of(&[]));
        // SAFETY: an open file, and room for what is asked.
        let read = unsafe {
            check(((*self.methods()).size)(self.pointer(), &raw mut size))?;
            ((*self.methods()).read)(self.pointer(), header.0.as_mut_ptr().cast(), HEADER_LEN as c_int, 0)
        };
        check(if read == IOERR_SHORT_READ { OK } else { read }).map(|()| (size > 0).then_some(header))
    }
}

impl Drop for ParentFile {
    fn drop(&mut self) {
        // SAFETY: a file with methods is to be closed, even if opening it failed. Then the room is ours.
        unsafe {
            if !self.methods().is_null() {
                ((*self.methods()).close)(self.pointer());
            }
            drop(Box::from_raw(self.0));
        }
    }
}

pub(super) fn check(code: c_int) -> Outcome {
    if code == OK { Ok(()) } else { Err(Failure::Code(code)) }
}
