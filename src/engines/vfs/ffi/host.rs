//! What a file can learn about the connection that has it open.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::{self, null_mut};

use crc32c::crc32c;

use super::Api;
use super::api::text;
use super::types::{Connection, Statement};
use crate::engines::vfs::codes::FCNTL_RESERVE_BYTES;

type BusyHandler = unsafe extern "C" fn(*mut c_void) -> c_int;

/// The most that the statements under way on a connection do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::engines::vfs) enum Running {
    Nothing,
    Read,
    Write,
    WriteWithRows,
}

/// Lives in a file, and is used only while SQLite calls that file: the connection is then open,
/// and this thread's.
#[derive(Clone, Copy, Debug)]
pub(in crate::engines::vfs) struct Host {
    api: &'static Api,
    /// Where SQLite notes the connection that is using the file.
    connection: *const Connection,
    busy_handler: Option<(BusyHandler, *mut c_void)>,
}

impl Host {
    pub(super) fn new(api: &'static Api) -> Host {
        Host { api, connection: ptr::null(), busy_handler: None }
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
    pub(in crate::engines::vfs) fn call_busy_handler(&self) -> bool {
        // SAFETY: SQLite gave us the pair to call while it waits for a lock.
        self.busy_handler.is_some_and(|(call, context)| unsafe { call(context) } != 0)
    }

    pub(in crate::engines::vfs) fn is_autocommit(&self) -> bool {
        // SAFETY: an open connection.
        self.connection().is_none_or(|db| unsafe { (self.api.get_autocommit)(db) } != 0)
    }

    /// Whether the main database is to keep bytes at the end of each page, as a VFS above ours may want.
    pub(in crate::engines::vfs) fn reserves_bytes(&self) -> bool {
        let mut bytes: c_int = -1;
        // SAFETY: an open connection, and a negative number only asks.
        self.connection().map(|db| unsafe {
            (self.api.file_control)(db, c"main".as_ptr(), FCNTL_RESERVE_BYTES, (&raw mut bytes).cast())
        });
        bytes > 0
    }

    pub(in crate::engines::vfs) fn running(&self) -> Running {
        // SAFETY: a statement of an open connection.
        let kind = |statement| unsafe {
            match statement {
                _ if (self.api.stmt_readonly)(statement) != 0 => Running::Read,
                _ if (self.api.column_count)(statement) == 0 => Running::Write,
                _ => Running::WriteWithRows,
            }
        };
        self.statements().map(kind).max().unwrap_or(Running::Nothing)
    }

    /// A sum of the text of the statement that is under way, if there is just one.
    pub(in crate::engines::vfs) fn sole_statement(&self) -> Option<u32> {
        let mut statements = self.statements();
        let statement = statements.next().filter(|_| statements.next().is_none())?;
        // SAFETY: a statement of an open connection, whose text lives as long as it does.
        let sql = unsafe { (self.api.sql)(statement).as_ref().map(|sql| CStr::from_ptr(sql)) };
        sql.map(|sql| crc32c(sql.to_bytes()))
    }

    /// Whether `VACUUM` seems to be rewriting a database in place.
    pub(in crate::engines::vfs) fn is_vacuuming(&self) -> bool {
        let has = |sql: &str, word: &str| {
            sql.split(|c: char| !c.is_alphanumeric() && c != '_').any(|each| each == word)
        };
        self.texts().any(|sql| has(&sql, "vacuum") && !has(&sql, "into"))
    }

    /// Whether `VACUUM INTO` is opening its target, which it does by a statement of its own.
    pub(super) fn is_opening_a_copy(&self) -> bool {
        let is_its_name = |name: &str| {
            name.strip_prefix("vacuum_").is_some_and(|rest| {
                rest == "db" || rest.len() == 16 && rest.bytes().all(|c| c.is_ascii_hexdigit())
            })
        };
        self.texts().any(|sql| sql.starts_with("attach '") && sql.rsplit(' ').next().is_some_and(is_its_name))
    }

    /// In lower case.
    fn texts(&self) -> impl Iterator<Item = String> {
        // SAFETY: a statement of an open connection.
        self.statements().map(|statement| unsafe { text((self.api.sql)(statement)) }.to_ascii_lowercase())
    }

    /// Those that are under way.
    fn statements(&self) -> impl Iterator<Item = Statement> {
        let after = |last: Statement| {
            // SAFETY: an open connection, whose statements nobody finalizes meanwhile.
            Some(unsafe { (self.api.next_stmt)(self.connection()?, last) }).filter(|next| !next.is_null())
        };
        std::iter::successors(after(null_mut()), move |last| after(*last))
            // SAFETY: likewise.
            .filter(|statement| unsafe { (self.api.stmt_busy)(*statement) } != 0)
    }

    fn connection(&self) -> Option<Connection> {
        // SAFETY: the place belongs to the b-tree, which outlives its file.
        unsafe { self.connection.as_ref() }.copied().filter(|db| !db.is_null())
    }
}
