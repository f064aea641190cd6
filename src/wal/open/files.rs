//! Finding the files, and the page size and header that fit them.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::format::{self, BACKFILL_LEN, BLANK_LEN, Backfill, Header, PageSize, sqlite_page_size};
use crate::log::{Survey, WalFile};
use crate::lsn::Lsn;
use crate::storage::{File, OpenMode, Storage, sibling};
use crate::wal::Options;
use crate::wal::read::{Index, Location};

const LOST_DATABASE: &str = "the database is missing or empty, but its log holds commits that build on it; \
                             put the database back, or move the log away";

pub(super) fn open_database(options: &Options, path: &Path, log_path: &Path) -> Result<File> {
    let storage = &*options.file.storage;
    if options.read_only {
        // Only a writable descriptor can take the lock that keeps SQLite's writers out.
        return File::open(storage, path, OpenMode::ReadWrite)
            .or_else(|_| File::open(storage, path, OpenMode::ReadOnly));
    }
    if let Some(database) = File::open_if_present(storage, path, OpenMode::ReadWrite)? {
        return Ok(database);
    }
    // We create the database before its log, so a log with commits has lost its own.
    if !options.starts_afresh
        && let Some(log) = File::open_if_present(storage, log_path, OpenMode::ReadWrite)?
    {
        let survey = Survey::read(&log.shared_with_writers())?;
        // Unless another opener has made both just now.
        if let Some(database) = File::open_if_present(storage, path, OpenMode::ReadWrite)? {
            return Ok(database);
        }
        if survey.holds_data() {
            return Err(Error::incompatible(path, LOST_DATABASE));
        }
        survey.judge(options.file.recovery, log_path)?;
    }
    options.validate_for(options.file.settle_page_size(None, path)?)?;
    File::open(storage, path, OpenMode::Create)
}

/// SQLite's rule: a journal whose first byte is not zero has a transaction to roll back.
pub(super) fn hot_journal(storage: &dyn Storage, database: &Path) -> Result<Option<PathBuf>> {
    let (path, mut first) = (sibling(database, "-journal"), [0]);
    if let Some(journal) = File::open_if_present(storage, &path, OpenMode::ReadOnly)? {
        journal.read_padded(&mut first, 0)?;
    }
    Ok((first != [0]).then_some(path))
}

pub(in crate::wal) fn refuse_hot_journal(storage: &dyn Storage, database: &Path) -> Result<()> {
    let reason = "it is a hot rollback journal; query the database once with SQLite, which rolls it back";
    hot_journal(storage, database)?.map_or(Ok(()), |journal| Err(Error::incompatible(&journal, reason)))
}

/// What SQLite's index, if one is left at `path`, says of the log that `survey` describes.
pub(super) fn read_visit(storage: &dyn Storage, path: &Path, survey: &Survey) -> Result<Option<Backfill>> {
    let mut bytes = [0; BACKFILL_LEN];
    match File::open_if_present(storage, path, OpenMode::ReadOnly) {
        Ok(None) => return Ok(None),
        Ok(Some(index)) => index.read_padded(&mut bytes, 0)?,
        // It may be another user's.
        Err(error) if error.io_kind() == Some(ErrorKind::PermissionDenied) => {}
        Err(error) => return Err(error),
    }
    Ok(Some(survey.header.map(|log| Backfill::decode(&bytes, &log)).unwrap_or_default()))
}

/// The header that the log will have, and the pages in the database file, of which `len` bytes count.
pub(super) fn choose_header(
    options: &Options,
    database: &File,
    len: u64,
    survey: &Survey,
) -> Result<(Header, u32)> {
    let path = database.path();
    let stated = stated_page_size(database)?.filter(|_| len > 0);
    if let (true, Some(stated), Some(logged)) = (survey.holds_data(), stated, survey.page_size())
        && stated != logged
    {
        let (stated, logged) = (stated.bytes(), logged.bytes());
        let reason = format!(
            "its page size is {stated}, but its log's is {logged}; the log belongs to another database"
        );
        return Err(Error::incompatible(path, reason));
    }

    // An empty log says nothing about a database that has been replaced, or that has no pages yet.
    let has_commits = !survey.scan.commits.is_empty();
    let unborn = !has_commits && len == 0;
    let found = stated.or(survey.page_size().filter(|_| !unborn || options.file.page_size.is_none()));
    let page_size = options.file.settle_page_size(found, path)?;
    let page_count = page_count(database, len, page_size, has_commits)?;
    let fits = |header: &Header| header.page_size == page_size && (header.base() == Lsn::ZERO) == (len == 0);
    if let Some(header) = survey.header.filter(|header| has_commits || fits(header)) {
        return Ok((header, page_count));
    }
    // Pages that were there before any log count as a first commit, which no tail can yield. So an
    // empty follower cannot take the later ones for the whole database.
    let header = WalFile::first_header(&options.file, page_size, path)?;
    Ok((Header::new(page_size, Lsn::new((len > 0).into()), header.database_id()), page_count))
}

/// Whether the file only stands in for an empty database.
pub(in crate::wal) fn is_stand_in(database: &File) -> Result<bool> {
    let mut start = [0; BLANK_LEN];
    database.read_padded(&mut start, 0).map(|()| format::is_stand_in(&start))
}

/// What the file says, if it is a SQLite database.
pub(in crate::wal) fn stated_page_size(database: &File) -> Result<Option<PageSize>> {
    let mut start = [0; 18];
    database.read_padded(&mut start, 0).map(|()| sqlite_page_size(&start))
}

pub(super) fn page_count(
    database: &File,
    len: u64,
    page_size: PageSize,
    log_has_commits: bool,
) -> Result<u32> {
    let path = database.path();
    // A checkpoint that was cut short can leave part of a page, and then the log has the size. SQLite
    // pads such a page with zeros. In any other file it tells of a wrong page size.
    if !log_has_commits && !len.is_multiple_of(page_size.times(1)) && stated_page_size(database)?.is_none() {
        let reason = format!("its {len} bytes are not a whole number of {}-byte pages", page_size.bytes());
        return Err(Error::incompatible(path, reason));
    }
    u32::try_from(len.div_ceil(page_size.times(1)))
        .map_err(|_| Error::incompatible(path, "it has more than 2^32 pages"))
}

pub(super) fn sync_found(file: &File, read_only: bool) -> Result<()> {
    use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
    match file.sync() {
        // Read-only media have nothing to sync, and say so in various ways.
        Err(error)
            if read_only
                && matches!(
                    error.io_kind(),
                    Some(InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported)
                ) =>
        {
            Ok(())
        }
        other => other,
    }
}

/// Refuses a log whose commits need pages from a database file that has none.
pub(super) fn refuse_lost_database(path: &Path, header: Header, survey: &Survey) -> Result<()> {
    let alone = Index::new(header, 0, survey.scan.pages.clone(), survey.scan.commits.clone());
    let from_database = |page: u32| alone.locate(page, alone.last()) == Location::Database;
    let logged = u32::try_from(alone.pages().len() + 1).unwrap_or(u32::MAX);
    if (1..=alone.at(alone.last()).page_count.min(logged)).any(from_database) {
        return Err(Error::incompatible(path, LOST_DATABASE));
    }
    Ok(())
}
