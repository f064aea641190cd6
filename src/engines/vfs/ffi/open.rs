//! Opening files, and what follows the opening of a connection.

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, c_char, c_int};
use std::ptr::{null, null_mut};
use std::sync::Arc;

use super::api::c_string;
use super::database_file::DatabaseFile;
use super::methods::{self, served, with};
use super::names::{Kind, Names};
use super::own_file::OwnFile;
use super::parent::check;
use super::types::{Connection, FilePointer, Text, VfsPointer};
use super::vfs::Vfs;
use super::{Api, guarded};
use crate::engines::vfs::codes::*;
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::shared::Shared;
use crate::engines::vfs::spool::Spool;
use crate::storage::Overflow;

const SQLITE_DEFAULT_PAGE_SIZE: usize = 4096;

// Whoever opens a connection and `xOpen` talk past SQLite, which calls the one from the other.
thread_local! {
    /// The log that the next main database is to use.
    pub(in crate::engines) static CHOSEN: Cell<Option<Arc<Shared>>> = const { Cell::new(None) };
    /// Why the last one could not be opened.
    pub(in crate::engines) static MESSAGE: Cell<Option<String>> = const { Cell::new(None) };
}

fn remember(failure: &Failure) {
    // A connection may be opened while its thread's locals are being destroyed.
    let _ = MESSAGE.try_with(|message| message.set(failure.message()));
}

pub(super) unsafe extern "C" fn open(
    vfs: VfsPointer,
    name: Text,
    file: FilePointer,
    mut flags: c_int,
    out_flags: *mut c_int,
) -> c_int {
    // SAFETY: SQLite passes our VFS, room for a file of ours or of the parent, a name that is null or, for
    // a main database, carries its URI parameters, and null or a place for the flags.
    unsafe {
        let vfs = Vfs::of(vfs);
        (*file).methods = null();
        guarded(vfs.api, CANTOPEN, || {
            let is_set = |option: &CStr| (vfs.api.uri_boolean)(name, option.as_ptr(), 0) != 0;
            let is_main = flags & OPEN_MAIN_DB != 0 && !name.is_null();
            let own = (flags & (OPEN_MAIN_JOURNAL | OPEN_WAL) != 0).then(|| Names::find(name)).flatten();
            let journal =
                |overflow| OwnFile::Journal(vfs.api, RefCell::new(Spool::new(overflow))).install(file);
            match own {
                Some((Kind::Journal, database)) => check(served(database, CANTOPEN, |database| {
                    journal(database.shared.wal().overflow().clone());
                    Ok(())
                }))?,
                Some((Kind::Log, database)) => {
                    check(served(database, CANTOPEN, |database| {
                        flags |= if database.open_log()? { 0 } else { OPEN_READONLY };
                        Ok(())
                    }))?;
                    OwnFile::Log(database).install(file);
                }
                None if flags & OPEN_SUPER_JOURNAL != 0 && !vfs.options.is_local() => {
                    journal(Overflow::Nowhere)
                }
                // With no locks, SQLite would not say where its transactions begin and end.
                None if is_main && !is_set(c"nolock") && !is_set(c"immutable") => {
                    let chosen = CHOSEN.try_with(Cell::take).ok().flatten();
                    let database =
                        DatabaseFile::open((vfs, name, file), &mut flags, chosen).inspect_err(remember)?;
                    methods::install(file, database);
                }
                None if is_main && !vfs.options.is_local() => return Err(NEEDS_LOCKS).inspect_err(remember),
                None => return check(((*vfs.parent).open)(vfs.parent, name, file, flags, out_flags)),
            }
            out_flags.as_mut().into_iter().for_each(|out| *out = flags);
            Ok(())
        })
    }
}

const NEEDS_LOCKS: Failure = Failure::refused(
    CANTOPEN,
    "`nolock` and `immutable` leave a file to SQLite, which cannot reach this storage",
);

/// Opens the log of the main database of `db`, if that is to have one, and returns it.
///
/// # Safety
/// `db` is an open connection of `api`, and this thread's.
pub(in crate::engines) unsafe fn main_database(api: &Api, db: Connection) -> Outcome<Option<Arc<Shared>>> {
    let mut outcome = Ok(None);
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(file) = main_file(api, db) {
            check(with(file, CANTOPEN, |database| {
                outcome = database.settle().map(|()| database.shared().cloned());
                Ok(())
            }))?;
        }
    }
    outcome
}

/// Runs `call` on the main database of `db`, which we serve.
///
/// # Safety
/// Likewise.
#[cfg(feature = "sqlite")]
pub(in crate::engines) unsafe fn with_main_file<T>(
    api: &Api,
    db: Connection,
    call: impl FnOnce(&mut crate::engines::vfs::file::File) -> Outcome<T>,
) -> Outcome<T> {
    let mut outcome = Err(Failure::Code(IOERR));
    let call = |file: &mut _| {
        outcome = call(file);
        Ok(())
    };
    // SAFETY: the caller's promise.
    unsafe { main_file(api, db).map(|file| served(file, IOERR, call)) };
    outcome
}

/// `None` unless it is ours.
///
/// # Safety
/// Likewise.
unsafe fn main_file(api: &Api, db: Connection) -> Option<FilePointer> {
    let mut file: FilePointer = null_mut();
    // SAFETY: the caller's promise. SQLite answers this itself, without calling the file.
    unsafe {
        (api.file_control)(db, c"main".as_ptr(), FCNTL_FILE_POINTER, (&raw mut file).cast());
        methods::is_ours(file).then_some(file)
    }
}

/// As [`main_database`], for a new connection. It also gives an empty database the page size of its options.
///
/// # Safety
/// Likewise.
pub(in crate::engines) unsafe fn start(api: &Api, db: Connection) -> Outcome {
    // SAFETY: the caller's promise.
    let Some(shared) = unsafe { main_database(api, db) }.inspect_err(remember)? else { return Ok(()) };
    let wal = shared.wal();
    if wal.page_size() == SQLITE_DEFAULT_PAGE_SIZE || wal.snapshot().page_count() > 0 {
        return Ok(());
    }
    let sql = c_string(&format!("PRAGMA page_size = {}", wal.page_size()));
    // SAFETY: the caller's promise, and a C string.
    check(unsafe { (api.exec)(db, sql.as_ptr(), null(), null_mut(), null_mut()) })
}

/// SQLite calls this as an automatic extension, for each new connection on any VFS. It is the only place
/// from which an opening can fail with a message.
///
/// # Safety
/// As [`main_database`], and `message` is a place for a string.
pub(super) unsafe fn on_connect(api: &Api, db: Connection, message: *mut *mut c_char) -> c_int {
    // SAFETY: the caller's promise.
    guarded(api, CANTOPEN, || unsafe {
        match start(api, db) {
            // The application has yet to say how long it would wait.
            Err(failure) if failure.is_busy() => Ok(()),
            outcome => outcome.inspect_err(|failure| {
                message.write(api.string(&format!("walfold: {}", failure.message().unwrap_or_default())));
            }),
        }
    })
}
