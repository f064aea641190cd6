//! What a file can learn about the connection that has it open.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::{self, null_mut};

use rusqlite::ffi::{self, sqlite3, sqlite3_file};

type BusyHandler = unsafe extern "C" fn(*mut c_void) -> c_int;

/// The most that the statements under way on a connection do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engines::sqlite) enum Running {
    Nothing,
    Read,
    Write,
    WriteWithRows,
}

/// Lives in a file, and is used only while SQLite calls that file: the connection is then open,
/// and this thread's.
#[derive(Debug)]
pub(in crate::engines::sqlite) struct Host {
    file: *mut sqlite3_file,
    /// Where SQLite notes the connection that is using the file.
    connection: *const *mut sqlite3,
    busy_handler: Option<(BusyHandler, *mut c_void)>,
    /// The pager's place for its journal, once it has been looked up.
    journal: *mut sqlite3_file,
}

impl Host {
    pub(super) fn new(file: *mut sqlite3_file) -> Host {
        Host { file, connection: ptr::null(), busy_handler: None, journal: null_mut() }
    }

    /// # Safety
    /// `arg` is that of `SQLITE_FCNTL_PDB`.
    pub(super) unsafe fn set_connection(&mut self, arg: *mut c_void) {
        self.connection = arg.cast();
    }

    /// # Safety
    /// `arg` is that of `SQLITE_FCNTL_BUSYHANDLER`.
    pub(super) unsafe fn set_busy_handler(&mut self, arg: *mut c_void) {
        // SAFETY: it points to a function and then its argument.
        let (call, context) =
            unsafe { (arg.cast::<Option<BusyHandler>>().read(), arg.cast::<*mut c_void>().add(1).read()) };
        self.busy_handler = call.map(|call| (call, context));
    }

    /// Whether the connection wants to go on waiting.
    pub(in crate::engines::sqlite) fn call_busy_handler(&self) -> bool {
        // SAFETY: SQLite gave us the pair to call while it waits for a lock.
        self.busy_handler.is_some_and(|(call, context)| unsafe { call(context) } != 0)
    }

    pub(in crate::engines::sqlite) fn is_autocommit(&self) -> bool {
        // SAFETY: an open connection.
        self.connection().is_none_or(|db| unsafe { ffi::sqlite3_get_autocommit(db) } != 0)
    }

    pub(in crate::engines::sqlite) fn running(&self) -> Running {
        let Some(db) = self.connection() else { return Running::Nothing };
        let (mut most, mut statement) = (Running::Nothing, null_mut());
        loop {
            // SAFETY: an open connection, whose statements nobody finalizes meanwhile.
            most = most.max(unsafe {
                statement = ffi::sqlite3_next_stmt(db, statement);
                match statement {
                    _ if statement.is_null() => return most,
                    _ if ffi::sqlite3_stmt_busy(statement) == 0 => Running::Nothing,
                    _ if ffi::sqlite3_stmt_readonly(statement) != 0 => Running::Read,
                    _ if ffi::sqlite3_column_count(statement) == 0 => Running::Write,
                    _ => Running::WriteWithRows,
                }
            });
        }
    }

    /// Whether SQLite has a journal open for this file. Ask in a transaction that has changed a page.
    pub(in crate::engines::sqlite) fn has_journal(&mut self) -> bool {
        if self.journal.is_null()
            && let Some((db, name)) = self.schema()
        {
            // SAFETY: an open connection.
            self.journal = unsafe { file_of(db, name, ffi::SQLITE_FCNTL_JOURNAL_POINTER) };
        }
        // SAFETY: the pager allocates the place together with our file, and frees them together.
        self.journal.is_null() || unsafe { !(*self.journal).pMethods.is_null() }
    }

    /// Whether the connection is in a transaction on this file, not counting one that it is beginning.
    pub(in crate::engines::sqlite) fn is_in_transaction(&self) -> bool {
        // SAFETY: an open connection, and one of its schemas.
        self.schema().is_some_and(
            |(db, name)| unsafe { ffi::sqlite3_txn_state(db, name.as_ptr()) } != ffi::SQLITE_TXN_NONE,
        )
    }

    /// The connection, and its name for this file.
    fn schema(&self) -> Option<(*mut sqlite3, &CStr)> {
        let db = self.connection()?;
        // SAFETY: an open connection, whose names stay valid while nothing is detached.
        unsafe {
            (0..)
                .map(|index| ffi::sqlite3_db_name(db, index))
                .take_while(|name| !name.is_null())
                .map(|name| (db, CStr::from_ptr(name)))
                .find(|(_, name)| file_of(db, name, ffi::SQLITE_FCNTL_FILE_POINTER) == self.file)
        }
    }

    fn connection(&self) -> Option<*mut sqlite3> {
        // SAFETY: the place belongs to the b-tree, which outlives its file.
        unsafe { self.connection.as_ref() }.copied().filter(|db| !db.is_null())
    }
}

/// The database file or the journal of the schema `name`, or null.
///
/// # Safety
/// `db` is open and this thread's, and `op` asks for a file pointer.
pub(super) unsafe fn file_of(db: *mut sqlite3, name: &CStr, op: c_int) -> *mut sqlite3_file {
    let mut file: *mut sqlite3_file = null_mut();
    // SAFETY: the caller's promise. SQLite answers these itself, without calling the file.
    unsafe { ffi::sqlite3_file_control(db, name.as_ptr(), op, (&raw mut file).cast()) };
    file
}
