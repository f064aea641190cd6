//! Opening a database: lock, look, refuse with nothing changed or else recover.

mod continuity;
mod files;
mod orphan;

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use continuity::Found;
use files::{
    choose_header, hot_journal, open_database, page_count, read_visit, refuse_lost_database, sync_found,
};
pub(super) use files::{is_stand_in, refuse_hot_journal, stated_page_size};

use super::checkpoint::{self, Desk, Ledger, Schedule, Watch};
use super::link;
use super::read::{Index, Pages};
use super::replicate::Tails;
use super::shared::{Parts, Shared};
use super::write::{Appender, Turns};
use super::{CheckpointMode, Options, Wal};
use crate::commit::Coordinator;
use crate::error::{Error, Result};
use crate::format::{Header, Lineage, PageSize, Record};
use crate::log::{
    FramePosition, RecoveryMode, RecoveryReport, SizeLimits, Survey, WalFile, random_database_id, secure,
};
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::share::{Board, Company, WalIndex};
use crate::storage::{File, OpenMode, sibling, sync_parent};

impl Wal {
    /// Opens or creates the database at `path` and its log at `path` + `-wal`, locks both, and
    /// recovers. Whatever it then shows is durable. The folder must exist. A new database has no pages.
    ///
    /// # Errors
    /// [`Error::InvalidOption`], [`Error::Locked`], [`Error::Damaged`] and [`Error::Incompatible`]
    /// change nothing. [`Error::Io`] loses nothing.
    pub fn open(path: impl AsRef<Path>, mut options: Options) -> Result<Wal> {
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
        let arrival = if options.multi_process { link::arrive(&options, &database)? } else { None };
        options.multi_process = arrival.is_some();
        match arrival {
            None => database.lock().and_then(|()| Wal::recover(options, database)),
            Some((presence, Company::Nobody)) => {
                Wal::recover(options, database).and_then(|wal| link::start(&wal, presence).map(|()| wal))
            }
            Some(arrival) => link::join(options, database, arrival),
        }
    }

    /// Nobody else has `database` open.
    fn recover(mut options: Options, database: File) -> Result<Wal> {
        let (storage, path) = (Arc::clone(&options.file.storage), database.path().to_owned());
        let (log_path, read_only) = (sibling(&path, "-wal"), options.writes_nothing());
        if options.starts_afresh && !options.read_only && orphan::set_aside(&options, &database, &log_path)? {
            // The history that is gone may have had this identity.
            options.file.database_id = None;
        }
        // Beside an empty database SQLite, too, takes a journal for a leftover.
        let leftover_journal = match database.size()? {
            0 => hot_journal(&*storage, &path)?,
            _ => refuse_hot_journal(&*storage, &path).map(|()| None)?,
        };
        let mode = if read_only { OpenMode::ReadOnly } else { OpenMode::ReadWrite };
        let log = File::open_if_present(&*storage, &log_path, mode)?;
        // With no write access, or once it is shared, we cannot keep SQLite from cutting the log.
        let guard =
            |log: File| if read_only || options.multi_process { log.shared_with_writers() } else { log };
        let log = log.map(guard);
        log.iter().try_for_each(File::lock)?;
        let mut survey = log.as_ref().map(Survey::read).transpose()?.unwrap_or_default();
        let (mut record, index_path) = (Ledger::read(&*storage, &path)?, WalIndex::path_beside(&path));
        let visit = read_visit(&*storage, &index_path, &survey)?;
        let was_shared = record.as_ref().is_some_and(|record| record.is_shared);
        survey.is_shared = was_shared || options.multi_process && visit.is_some();
        survey.judge(options.file.recovery, &log_path)?;
        if record.take_if(|record| survey.header.is_some_and(|log| record.has_lost_track_of(&log))).is_some()
        {
            options.renew_database_id = true;
        }
        let (header, record, page_count) = decide(
            &Found { options: &options, database: &database, log: log.as_ref(), record, visit },
            &mut survey,
        )?;

        // It would turn hot with our first commit. The directory is synced below.
        if let Some(journal) = leftover_journal.filter(|_| !read_only) {
            storage.remove(&journal).map_err(|e| Error::io("remove", &journal, e))?;
        }
        if page_count == 0
            && database.size()? > 0
            && !read_only
            && (survey.header != Some(header) || survey.scan.commits.is_empty())
        {
            database.set_size(0)?;
        }
        // What we show must survive a power cut, whoever wrote it and however they ended.
        sync_found(&database, read_only)?;
        let (lineage, renews) = (record.lineage.clone(), survey.needs_salvage() || options.renew_database_id);
        if read_only {
            log.iter().try_for_each(|log| sync_found(log, true))?;
            let (report, files) = (survey.report(), (database, log.map(Arc::new)));
            let recovered = Recovered { files, index: index_of(survey, header, page_count), lineage, report };
            return Ok(Wal::owning(assemble(options, recovered, None)));
        }

        let create =
            || File::create_like(&*storage, &log_path, &path).and_then(|log| log.lock().map(|()| log));
        let log = log.map_or_else(create, Ok)?;
        let log = if options.multi_process { log.shared_with_writers() } else { log };
        let report = secure(&options.file, &log, &survey, &header)?;
        // What says that commits were dropped is cut only once the side file has their new identity.
        let mut ledger = Ledger::new(Arc::clone(&storage), &path, record);
        ledger.save()?;
        if visit.is_some() {
            // If it has to stay, the worst is a needless new identity after a crash.
            drop(storage.remove(&index_path));
        }
        if was_shared {
            drop(storage.remove(&Board::path_beside(&path)));
        }
        // The log, or the database beside it, may be new, or left so by a process that was killed.
        sync_parent(&*storage, &path)?;
        let mut log = WalFile::resume(log, &survey, header, report.clone(), size_limits(&options));
        log.database_id = lineage.current();
        let (files, has_frames) = ((database, Some(Arc::clone(&log.file))), log.frames > 0);
        let recovered = Recovered { files, index: index_of(survey, header, page_count), lineage, report };
        let shared = assemble(options, recovered, Some((log, ledger)));

        if has_frames {
            shared.appender.mark_database(shared.pages.database(), header.page_size)?;
        }
        if renews {
            // Into the header, where it cannot be lost.
            checkpoint::fold(&shared)?;
        }
        shared.appender.lock()?.cut_and_fill()?;
        let wal = Wal::owning(shared);
        if visit.is_some_and(|visit| visit.copied > 0) {
            // So that the side file knows what SQLite has put in the database.
            checkpoint::checkpoint(wal.shared(), CheckpointMode::Passive)
                .err()
                .filter(Error::poisons)
                .map_or(Ok(()), Err)?;
        }
        Ok(wal)
    }
}

/// Refuses, or returns the log's header, the side file's record and the pages in the database file.
fn decide(found: &Found<'_>, survey: &mut Survey) -> Result<(Header, Record, u32)> {
    let Found { options, database, .. } = *found;
    let path = database.path();
    let (mut header, page_count) = if let Some(header) = found.overtaken(survey)? {
        options.file.settle_page_size(Some(header.page_size), path)?;
        (header, page_count(database, database.size()?, header.page_size, false)?)
    } else {
        let len = if found.is_only_marked(survey)? { 0 } else { database.size()? };
        let (mut header, page_count) = choose_header(options, database, len, survey)?;
        if survey.header != Some(header) && found.has_used(survey, header.database_id()) {
            header = Header::new(header.page_size, header.base(), random_database_id(path)?);
        }
        let builds_on_nothing = header.base() == Lsn::ZERO && is_stand_in(database)?;
        (header, if builds_on_nothing { 0 } else { page_count })
    };
    options.validate_for(header.page_size)?;
    if page_count == 0 && header.base() > Lsn::ZERO && options.file.recovery != RecoveryMode::Salvage {
        refuse_lost_database(path, header, survey)?;
    }
    let commits = if survey.header == Some(header) { survey.scan.commits.len() } else { 0 };
    let mut record = found.carry_on(survey, &header, header.base().plus(commits as u64), page_count)?;
    // A log with no frames can take a new identity at once.
    if commits == 0 && !record.lineage.contains(header.database_id()) {
        record.log_id = record.lineage.current();
        header = Header::new(header.page_size, header.base(), record.log_id);
    }
    Ok((header, record, page_count))
}

fn size_limits(options: &Options) -> SizeLimits {
    SizeLimits { soft: options.ceiling(), hard: options.max_log_bytes.unwrap_or(u64::MAX) }
}

/// For a process that has yet to read a log that others have open.
pub(super) fn assemble_empty(
    options: Options,
    (database, log): (File, File),
    page_size: PageSize,
    ledger: Ledger,
) -> Result<Arc<Shared>> {
    let (lineage, survey) = (ledger.record.lineage.clone(), Survey::unread(log.size()?.max(1)));
    let (header, report) = (Header::new(page_size, Lsn::ZERO, lineage.current()), survey.report());
    let log = WalFile::resume(log, &survey, header, report.clone(), size_limits(&options));
    let recovered = Recovered {
        files: (database, Some(Arc::clone(&log.file))),
        index: index_of(survey, header, 0),
        lineage,
        report,
    };
    let shared = assemble(options, recovered, Some((log, ledger)));
    shared.appender.note_database_is_marked();
    Ok(shared)
}

fn index_of(survey: Survey, header: Header, page_count: u32) -> Index {
    let scan = if survey.header == Some(header) { survey.scan } else { Default::default() };
    Index::new(header, page_count, scan.pages, scan.commits)
}

struct Recovered {
    files: (File, Option<Arc<File>>),
    index: Index,
    lineage: Lineage,
    report: RecoveryReport,
}

/// `writer` is `None` for a read-only database.
fn assemble(options: Options, recovered: Recovered, writer: Option<(WalFile, Ledger)>) -> Arc<Shared> {
    static NEXT_ORIGIN: AtomicU64 = AtomicU64::new(0);
    let (Recovered { files, index, lineage, report }, (log, ledger)) = (recovered, writer.unzip());
    let metrics = log.as_ref().map_or_else(ConsolidationMetrics::for_log, |log| Arc::clone(&log.metrics));
    let start = (index.last(), index.at(index.last()).page_count, FramePosition(index.pages().len() as u64));
    let overflow = options.overflow(files.0.path());
    Arc::new_cyclic(|shared| {
        let parts = Arc::new(Parts {
            origin: NEXT_ORIGIN.fetch_add(1, Relaxed),
            appender: Appender::new(log, index.at(index.base()).page_count == 0),
            pages: Pages::new(files, index, lineage, Arc::clone(&metrics), overflow, options.cache_bytes()),
            turns: Turns::new(),
            tails: Tails::new(&options),
            schedule: Schedule::new(options.clone(), shared.clone()),
            watch: Watch::default(),
            desk: Desk::new(ledger),
            link: OnceLock::new(),
            metrics: Arc::clone(&metrics),
            report,
            options,
        });
        let coordinator = Coordinator::new(parts.options.group_commit.clone(), parts.clone(), metrics, start);
        Shared { coordinator, parts }
    })
}
