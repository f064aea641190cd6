//! The log that goes with a copy of a database's pages.

use std::io::Write;
use std::path::Path;

use crate::error::{Error, Result};
use crate::format::{Header, PageSize};
use crate::lsn::Position;

/// Writes a log with no commits, as [`Wal::backup`](crate::Wal::backup) leaves beside its copy. For a file of
/// pages that you have put together yourself: with this as its `-wal`, it opens at `position`, and with that
/// page size. A bare [`Lsn`](crate::Lsn) gets a new identity.
///
/// # Errors
/// [`Error::InvalidOption`] for an impossible page size, [`Error::NotAllowed`] for an impossible LSN, and
/// [`Error::Io`] if `out` fails.
pub fn write_empty_log(mut out: impl Write, page_size: usize, position: impl Into<Position>) -> Result<()> {
    let (position, name) = (position.into(), Path::new("the new log"));
    Error::check_lsn(position.lsn())?;
    let id = position.database_id().map_or_else(|| super::random_database_id(name), Ok)?;
    let header = Header::new(PageSize::new(page_size)?, position.lsn(), id);
    out.write_all(&header.encode()).map_err(|e| Error::io("write", name, e))
}
