//! From walfold's errors to SQLite's result codes.

use std::borrow::Cow;
use std::ffi::c_int;
use std::io::ErrorKind;

use super::codes::{BUSY, FULL, IOERR, READONLY};
use crate::Error;

pub(in crate::engines) type Outcome<T = ()> = Result<T, Failure>;

/// For a call that comes after another has failed, or out of order.
pub(super) const FAILED: Failure = Failure::Code(IOERR);

/// Why a call from SQLite failed.
#[derive(Clone, Debug)]
pub(in crate::engines) enum Failure {
    /// An everyday answer, such as `SQLITE_BUSY` for a lock, which needs no message.
    Code(c_int),
    Refused(c_int, Cow<'static, str>),
    Wal(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Wal(error)
    }
}

impl Failure {
    pub(super) const fn refused(code: c_int, reason: &'static str) -> Failure {
        Failure::Refused(code, Cow::Borrowed(reason))
    }

    /// Its code, where `fallback` says that the call in hand failed.
    pub(in crate::engines) fn code(&self, fallback: c_int) -> c_int {
        match self {
            Failure::Code(code) | Failure::Refused(code, _) => *code,
            Failure::Wal(Error::LogFull { .. } | Error::TransactionTooLarge { .. }) => FULL,
            Failure::Wal(Error::Locked { .. } | Error::Timeout { .. }) => BUSY,
            Failure::Wal(Error::NotAllowed { .. }) => READONLY,
            Failure::Wal(error) => match error.io_kind() {
                Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => FULL,
                _ => fallback,
            },
        }
    }

    pub(super) fn is_busy(&self) -> bool {
        self.code(IOERR) == BUSY
    }

    pub(in crate::engines) fn message(&self) -> Option<String> {
        match self {
            Failure::Code(_) => None,
            Failure::Refused(_, reason) => Some(reason.to_string()),
            Failure::Wal(error) => Some(error.to_string()),
        }
    }
}
