//! Another VFS above ours, which keeps a sum of each page in its reserved bytes.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks, reason = "it is a VFS")]

use std::ffi::{CString, c_int, c_void};
use std::sync::Mutex;
use std::{ptr, slice};

use rusqlite::ffi::{self, sqlite3_file, sqlite3_io_methods, sqlite3_vfs};
use walfold::Options;

use crate::support::{Dir, assert_intact, open_by_name, run, series, text, vfs, xs};

const PAGE: usize = 4096;
const RESERVED: usize = 8;

/// The address of each table of methods that the shim has replaced, and of its replacement.
static TABLES: Mutex<Vec<(usize, usize)>> = Mutex::new(Vec::new());

fn sum(page: &[u8]) -> [u8; RESERVED] {
    page[..PAGE - RESERVED]
        .iter()
        .fold(1_u64, |sum, byte| sum.wrapping_mul(31).wrapping_add((*byte).into()))
        .to_le_bytes()
}

/// Calls the methods below, with the file as they left it.
unsafe fn below<T>(file: *mut sqlite3_file, call: impl FnOnce(&sqlite3_io_methods) -> T) -> T {
    unsafe {
        let ours = (*file).pMethods as usize;
        let theirs = TABLES.lock().unwrap().iter().find(|(_, replacement)| *replacement == ours).unwrap().0;
        call(&*(theirs as *const sqlite3_io_methods))
    }
}

unsafe extern "C" fn read(file: *mut sqlite3_file, buf: *mut c_void, len: c_int, at: i64) -> c_int {
    unsafe {
        let code = below(file, |methods| methods.xRead.unwrap()(file, buf, len, at));
        let page = slice::from_raw_parts(buf.cast::<u8>(), len as usize);
        let is_wrong = code == 0 && page.len() == PAGE && page[PAGE - RESERVED..] != sum(page);
        if is_wrong { ffi::SQLITE_IOERR_DATA } else { code }
    }
}

/// Like SQLite's own checksum shim, it writes the sum into SQLite's copy.
unsafe extern "C" fn write(file: *mut sqlite3_file, data: *const c_void, len: c_int, at: i64) -> c_int {
    unsafe {
        if len as usize == PAGE {
            let page = slice::from_raw_parts_mut(data.cast_mut().cast::<u8>(), PAGE);
            let sum = sum(page);
            page[PAGE - RESERVED..].copy_from_slice(&sum);
        }
        below(file, |methods| methods.xWrite.unwrap()(file, data, len, at))
    }
}

unsafe extern "C" fn open(
    shim: *mut sqlite3_vfs,
    name: ffi::sqlite3_filename,
    file: *mut sqlite3_file,
    flags: c_int,
    out: *mut c_int,
) -> c_int {
    unsafe {
        let parent = (*shim.add(1)).pAppData.cast::<sqlite3_vfs>();
        let code = (*parent).xOpen.unwrap()(parent, name, file, flags, out);
        if code == 0 && flags & (ffi::SQLITE_OPEN_MAIN_DB | ffi::SQLITE_OPEN_WAL) != 0 {
            let methods = sqlite3_io_methods { xRead: Some(read), xWrite: Some(write), ..*(*file).pMethods };
            let methods = Box::into_raw(Box::new(methods));
            TABLES.lock().unwrap().push(((*file).pMethods as usize, methods as usize));
            (*file).pMethods = methods;
        }
        code
    }
}

fn shim_over(parent: &str) -> String {
    let name = format!("{parent}-summed");
    unsafe {
        let parent = ffi::sqlite3_vfs_find(CString::new(parent).unwrap().as_ptr());
        let shim = sqlite3_vfs {
            zName: CString::new(&*name).unwrap().into_raw(),
            pNext: ptr::null_mut(),
            xOpen: Some(open),
            ..*parent
        };
        // The second one only remembers the parent.
        let pair = Box::leak(Box::new([shim, sqlite3_vfs { pAppData: parent.cast(), ..shim }]));
        assert_eq!(ffi::sqlite3_vfs_register(pair.as_mut_ptr(), 0), 0);
    }
    name
}

#[test]
fn every_page_reads_back_exactly_as_the_shim_wrote_it() {
    let (on_stock, on_walfold) = (shim_over("unix"), shim_over(&vfs(Options::default())));
    for (creator, mode) in
        [(&on_walfold, "WAL"), (&on_walfold, "DELETE"), (&on_stock, "WAL"), (&on_stock, "DELETE")]
    {
        let dir = Dir::new();
        let connection = open_by_name(dir.db(), creator);
        let mut reserved = RESERVED as c_int;
        let (op, arg) = (ffi::SQLITE_FCNTL_RESERVE_BYTES, (&raw mut reserved).cast());
        assert_eq!(unsafe { ffi::sqlite3_file_control(connection.handle(), c"main".as_ptr(), op, arg) }, 0);
        run(&connection, &format!("PRAGMA journal_mode = {mode}; CREATE TABLE t(x, v)"));
        drop(connection);

        let mut expected = Vec::new();
        for name in [&on_walfold, &on_stock, &on_walfold] {
            let (writer, reader) = (open_by_name(dir.db(), name), open_by_name(dir.db(), name));
            run(&writer, &format!("INSERT INTO t SELECT 0, zeroblob(900) FROM {}", series(20)));
            expected.extend([0; 20]);
            assert_eq!(xs(&reader), expected);
            run(&writer, "UPDATE t SET x = 1 WHERE rowid = 1");
            assert_eq!(xs(&reader).last(), Some(&1));
            run(&writer, "UPDATE t SET x = 0 WHERE rowid = 1");
            assert_intact(&reader);
        }
        let stock = open_by_name(dir.db(), &on_stock);
        assert_eq!((xs(&stock), text(&stock, "PRAGMA journal_mode")), (expected, mode.to_lowercase()));
        assert_intact(&stock);
    }
}
