//! From walfold's errors to SQLite's result codes.

use std::ffi::c_int;
use std::io::ErrorKind;

use rusqlite::ffi::{SQLITE_BUSY, SQLITE_FULL};

use crate::Error;

pub(super) type Outcome<T = ()> = Result<T, Failure>;

/// Why a call from SQLite failed.
#[derive(Debug)]
pub(super) enum Failure {
    /// An everyday answer, such as `SQLITE_BUSY` for a lock, which needs no message.
    Code(c_int),
    Refused(c_int, &'static str),
    Wal(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Wal(error)
    }
}

impl Failure {
    /// Its code, where `fallback` says that the call in hand failed.
    pub(super) fn code(&self, fallback: c_int) -> c_int {
        match self {
            Failure::Code(code) | Failure::Refused(code, _) => *code,
            Failure::Wal(Error::LogFull { .. } | Error::TransactionTooLarge { .. }) => SQLITE_FULL,
            Failure::Wal(Error::Locked { .. }) => SQLITE_BUSY,
            Failure::Wal(error) => match error.io_kind() {
                Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => SQLITE_FULL,
                _ => fallback,
            },
        }
    }

    pub(super) fn message(&self) -> Option<String> {
        match self {
            Failure::Code(_) => None,
            Failure::Refused(_, reason) => Some((*reason).to_owned()),
            Failure::Wal(error) => Some(error.to_string()),
        }
    }

    /// Returns its code. A VFS can pass on no message, so that goes to SQLite's error log.
    pub(super) fn report(&self, fallback: c_int) -> c_int {
        let code = self.code(fallback);
        self.message().inspect(|message| super::ffi::log(code, message));
        code
    }
}
