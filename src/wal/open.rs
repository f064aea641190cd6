//! Opening a database: lock, look, refuse with nothing changed or else recover.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex};

use super::checkpoint::Reset;
use super::handle::{Owner, Shared};
use super::index::{Index, Location};
use super::state::State;
use super::store::Store;
use super::{Options, Wal};
use crate::commit::Coordinator;
use crate::error::{Error, Result};
use crate::format::{Header, PageSize, sqlite_page_size};
use crate::log::{FramePosition, RecoveryMode, Survey, WalFile, random_database_id};
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::storage::{File, OpenMode, Storage, sibling};

const LOST_DATABASE: &str = "the database is missing or empty, but its log holds commits that build on it; \
                             put the database back, or move the log away";

impl Wal {
    /// Opens or creates the database at `path` and its log at `path` + `-wal`, locks both, and
    /// recovers. Whatever it then shows is durable. The folder must exist. A new database has no pages.
    ///
    /// # Errors
    /// [`Error::InvalidOption`], [`Error::Locked`], [`Error::Damaged`] and [`Error::Incompatible`]
    /// change nothing. [`Error::Io`] loses nothing.
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Wal> {
        options.validate()?;
        let storage = Arc::clone(&options.file.storage);
        let path = storage.resolve(path.as_ref()).map_err(|e| Error::io("open", path.as_ref(), e))?;
        let log_path = sibling(&path, "-wal");
        if storage.resolve(&log_path).is_ok_and(|resolved| resolved != log_path) {
            return Err(Error::incompatible(
                &log_path,
                "it is a symbolic link, which SQLite would not follow",
            ));
        }

        let database = open_database(&options, &path, &log_path)?;
        database.lock()?;
        // Beside an empty database SQLite, too, takes a journal for a leftover.
        let leftover_journal = match database.size()? {
            0 => hot_journal(&*storage, &path)?,
            _ => refuse_hot_journal(&*storage, &path).map(|()| None)?,
        };
        let mode = if options.read_only { OpenMode::ReadOnly } else { OpenMode::ReadWrite };
        let log = File::open_if_present(&*storage, &log_path, mode)?;
        // With no write access we cannot keep SQLite from cutting the log.
        let log = log.map(|log| if options.read_only { log.shared_with_writers() } else { log });
        log.iter().try_for_each(File::lock)?;
        let survey = log.as_ref().map(Survey::read).transpose()?.unwrap_or_default();
        survey.judge(options.file.recovery, &log_path)?;
        let (header, page_count) = choose_header(&options, &database, &survey)?;
        options.validate_for(header.page_size)?;
        if page_count == 0 && header.base() > Lsn::ZERO && options.file.recovery != RecoveryMode::Salvage {
            let alone = Index::new(header, 0, survey.scan.pages.clone(), survey.scan.commits.clone());
            let from_database = |page: u32| alone.locate(page, alone.last()) == Location::Database;
            let logged = u32::try_from(alone.pages().len() + 1).unwrap_or(u32::MAX);
            if (1..=alone.at(alone.last()).page_count.min(logged)).any(from_database) {
                return Err(Error::incompatible(&path, LOST_DATABASE));
            }
        }

        // It would turn hot with our first commit. Recovery syncs the directory.
        if let Some(journal) = leftover_journal.filter(|_| !options.read_only) {
            storage.remove(&journal).map_err(|e| Error::io("remove", &journal, e))?;
        }
        // What we show must survive a power cut, whoever wrote it and however they ended.
        sync_found(&database, options.read_only)?;
        // Salvaged damage stays until the identity has changed, so that no crash can skip that.
        let salvaging = survey.header.is_some() && survey.report().needs_salvage();
        let (writer, log) = if options.read_only {
            log.iter().try_for_each(|log| sync_found(log, true))?;
            (None, log.map(Arc::new))
        } else {
            let create =
                || File::create_like(&*storage, &log_path, &path).and_then(|log| log.lock().map(|()| log));
            let mut writer =
                WalFile::recover(&options.file, log.map_or_else(create, Ok)?, &survey, header, !salvaging)?;
            writer.size_limits = [options.ceiling(), options.max_log_bytes.unwrap_or(u64::MAX)];
            let log = Arc::clone(&writer.file);
            (Some(writer), Some(log))
        };
        let report =
            writer.as_ref().map_or_else(|| survey.report(), |writer| writer.recovery_report().clone());
        let metrics =
            writer.as_ref().map_or_else(ConsolidationMetrics::for_log, |writer| Arc::clone(&writer.metrics));
        let index = Index::new(header, page_count, survey.scan.pages, survey.scan.commits);
        let start =
            (index.last(), index.at(index.last()).page_count, FramePosition(index.pages().len() as u64));
        let store = Arc::new(Store {
            database,
            log,
            writer: Mutex::new(writer),
            state: CachePadded::new(Mutex::new(State::new(index, &options))),
            changed: Condvar::new(),
            turns: Arc::default(),
            moves: AtomicU64::new(0),
            database_is_empty: AtomicBool::new(page_count == 0),
            metrics: Arc::clone(&metrics),
        });
        store.publish_sizes(&store.state.lock());
        if !options.read_only && page_count == 0 && report.commits() > 0 {
            store.mark_database(header.page_size)?;
        }

        static NEXT_ORIGIN: AtomicU64 = AtomicU64::new(0);
        let shared = Shared {
            origin: NEXT_ORIGIN.fetch_add(1, Relaxed),
            coordinator: Coordinator::new(options.group_commit.clone(), store.clone(), metrics, start),
            checkpointing: Mutex::new(false),
            checkpointer: Mutex::new(None),
            store,
            report,
            options,
        };
        if (shared.report.needs_salvage() || shared.options.renew_database_id) && !shared.options.read_only {
            // Acknowledged commits are gone and their LSNs will be used again. Under a new identity,
            // a follower that has the old ones gets a gap error instead of a mix.
            let new_database_id = Some(random_database_id(&path)?);
            shared.reset(Reset { new_database_id, ..Reset::FINAL }, &mut 0)?;
        }
        Ok(Wal(Arc::new(Owner(Arc::new(shared)))))
    }
}

fn open_database(options: &Options, path: &Path, log_path: &Path) -> Result<File> {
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
    if let Some(log) = File::open_if_present(storage, log_path, OpenMode::ReadWrite)? {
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
fn hot_journal(storage: &dyn Storage, database: &Path) -> Result<Option<PathBuf>> {
    let (path, mut first) = (sibling(database, "-journal"), [0]);
    if let Some(journal) = File::open_if_present(storage, &path, OpenMode::ReadOnly)? {
        journal.read_padded(&mut first, 0)?;
    }
    Ok((first != [0]).then_some(path))
}

pub(super) fn refuse_hot_journal(storage: &dyn Storage, database: &Path) -> Result<()> {
    let reason = "it is a hot rollback journal; query the database once with SQLite, which rolls it back";
    hot_journal(storage, database)?.map_or(Ok(()), |journal| Err(Error::incompatible(&journal, reason)))
}

/// The header that the log will have, and the pages in the database file.
fn choose_header(options: &Options, database: &File, survey: &Survey) -> Result<(Header, u32)> {
    let (path, len) = (database.path(), database.size()?);
    let mut start = [0; 18];
    database.read_padded(&mut start, 0)?;
    let stated = sqlite_page_size(&start);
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
    let page_count = page_count(path, len, page_size, has_commits)?;
    let fits = |header: &Header| header.page_size == page_size && (header.base() == Lsn::ZERO) == (len == 0);
    if let Some(header) = survey.header.filter(|header| has_commits || fits(header)) {
        return Ok((header, page_count));
    }
    // Pages that were there before any log count as a first commit, which no tail can yield. So an
    // empty follower cannot take the later ones for the whole database.
    let header = WalFile::first_header(&options.file, page_size, path)?;
    Ok((Header::new(page_size, Lsn::new((len > 0).into()), header.database_id()), page_count))
}

fn page_count(path: &Path, len: u64, page_size: PageSize, log_has_commits: bool) -> Result<u32> {
    // Only a checkpoint that was cut short can leave part of a page, and then the log has the size.
    if !log_has_commits && !len.is_multiple_of(page_size.times(1)) {
        let reason = format!("its {len} bytes are not a whole number of {}-byte pages", page_size.bytes());
        return Err(Error::incompatible(path, reason));
    }
    u32::try_from(len.div_ceil(page_size.times(1)))
        .map_err(|_| Error::incompatible(path, "it has more than 2^32 pages"))
}

fn sync_found(file: &File, read_only: bool) -> Result<()> {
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
