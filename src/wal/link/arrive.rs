//! Opening a database that is shared: as the first, after recovery, or beside others, who have seen to that.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::entry::{Manner, find_the_end, settle};
use super::flush::post_tip;
use super::follow::{announce_identity, follow, show};
use super::mend::{describe, write_index};
use super::{Link, enter, readers};
use crate::error::{Error, Result};
use crate::format::{Binding, Checksum, FRAME_HEADER_LEN, FrameHeader, Header, Lineage, Record, blank_page};
use crate::log::{self, Survey, random_database_id};
use crate::lsn::Lsn;
use crate::share::{Board, Company, Count, Label, Presence, Share, Tip, WalIndex, poll};
use crate::storage::{File, OpenMode, remove_if_present, sibling};
use crate::wal::checkpoint::{Ledger, fingerprint_of_file};
use crate::wal::open::{assemble_empty, is_stand_in, stated_page_size};
use crate::wal::shared::Shared;
use crate::wal::{Options, Wal};

/// How long opening waits for a SQLite that has the file to itself, and for the baton.
const PATIENCE: Duration = Duration::from_secs(5);

/// Comes in, and keeps the door shut. `None` for a reader that may not write, and so cannot share.
pub(in crate::wal) fn arrive(options: &Options, database: &File) -> Result<Option<(Presence, Company)>> {
    // Under SQLite, the busy handler says how long to wait.
    let (storage, patience) =
        (&*options.file.storage, if options.starts_afresh { Duration::ZERO } else { PATIENCE });
    let presence = match Presence::arrive(storage, database.path(), patience) {
        Err(error)
            if options.read_only
                && matches!(
                    error.io_kind(),
                    Some(ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem)
                ) =>
        {
            return Ok(None);
        }
        arrived => arrived?,
    };
    let company = poll(patience, || {
        let (company, mut format) = (presence.company()?, [0; 2]);
        database.read_padded(&mut format, 18)?;
        // In rollback mode SQLite would heed neither a log nor a read mark.
        let is_joinable =
            company != Company::Sqlite || format == [2; 2] || WalIndex::is_in_use(storage, database.path());
        Ok(is_joinable.then_some(company))
    })?;
    match company {
        Some(Company::Peers) if options.renew_database_id => Err(presence.refusal()),
        Some(company) => Ok(Some((presence, company))),
        None => Err(presence.refusal()),
    }
}

/// Lets others in on `wal`, which has been recovered as an exclusive log is.
pub(in crate::wal) fn start(wal: &Wal, presence: Presence) -> Result<()> {
    let shared = wal.shared();
    let (storage, pages, log) = (&*shared.options.file.storage, &shared.pages, shared.appender.lock()?);
    let (database, header, last) = (pages.database(), log.header, log.written_lsn());
    if pages.inspect(|versions| versions.is_unborn()) {
        database.write_all(&blank_page(header.page_size, 0), 0)?;
    }
    shared.appender.mark_database(database, header.page_size)?;
    log.file.unlock();
    // It may be in use for an earlier database of this name.
    drop(remove_if_present(storage, &WalIndex::path_beside(database.path())));
    let share = Share {
        index: WalIndex::open(storage, database.path())?,
        board: Board::open(storage, database.path(), true)?,
    };
    let (listed, end, copied, database_id) = pages.inspect(|versions| {
        let index = &versions.index;
        (
            index.pages().to_vec(),
            index.at(last),
            (versions.copied, index.at(versions.copied).end),
            versions.lineage.current(),
        )
    });
    let label = Label {
        serial: 1,
        salts: header.salts,
        page_size: header.page_size,
        base: header.base(),
        database_id,
        changes_ahead: database_id,
    };
    let changes = database_id.wrapping_add(last.get() as u32);
    let published = describe(&header, (end.end > 0).then_some((end, log::end_of(&log).0)), changes);
    write_index(&share, &published, &listed, copied.1)?;
    share.board.start(&label, last);
    share.board.raise(Count::Synced, last);
    share.board.raise(Count::Copied, copied.0);

    let link = attach(shared, share, presence)?;
    let mut at = link.lock(shared);
    at.state.serial = label.serial;
    show(&mut at, published, last);
    post_tip(&mut at, &log);
    drop((at, log));
    finish(link, shared)
}

/// Opens a database that others have open.
pub(in crate::wal) fn join(
    options: Options,
    database: File,
    (presence, company): (Presence, Company),
) -> Result<Wal> {
    let (storage, path) = (Arc::clone(&options.file.storage), database.path().to_owned());
    let log_path = sibling(&path, "-wal");
    let log = match File::open_if_present(&*storage, &log_path, OpenMode::ReadWrite)? {
        Some(log) => log,
        None => File::create_like(&*storage, &log_path, &path)
            .or_else(|_| File::open(&*storage, &log_path, OpenMode::ReadWrite))?,
    };
    let (log, record) = (log.shared_with_writers(), Ledger::read(&*storage, &path)?);
    let share = Share {
        index: WalIndex::open(&*storage, &path)?,
        board: Board::open(&*storage, &path, company == Company::Sqlite)?,
    };
    let ledger = if company == Company::Sqlite {
        let (label, record) = first_label(&options, (&database, &log), &share, record)?;
        share.board.start(&label, record.reached);
        let mut ledger = Ledger::new(Arc::clone(&storage), &path, record);
        ledger.save().map(|()| ledger)?
    } else {
        let label = share.board.label()?;
        Ledger::new(Arc::clone(&storage), &path, record.map_or_else(|| new_record(&database, &label), Ok)?)
    };
    let (label, wanted) = (share.board.label()?, options.file.settle_page_size(None, &path)?);
    let may_redefine = share.board.get(Count::Published) == Lsn::ZERO
        && options.file.page_size.is_some()
        && wanted != label.page_size;
    if !may_redefine {
        options.file.settle_page_size(Some(label.page_size), &path)?;
    }
    options.validate_for(label.page_size)?;
    let shared = assemble_empty(options, (database, log), label.page_size, ledger)?;
    let link = attach(&shared, share, presence)?;
    let wal = Wal::owning(Arc::clone(&shared));
    if link.share.board.has_failed() {
        recover(link, &shared).inspect_err(|error| shared.coordinator.poison(error.clone()))?;
    }
    finish(link, &shared)?;
    if may_redefine && !wal.redefine_if_empty(wanted, None)? {
        shared.options.file.settle_page_size(Some(label.page_size), &path)?;
    }
    Ok(wal)
}

fn attach(shared: &Arc<Shared>, share: Share, mut presence: Presence) -> Result<&Link> {
    presence.claim_log(&*shared.options.file.storage, shared.pages.log()?.path())?;
    shared.appender.space()?.suspend();
    Ok(shared.link.get_or_init(|| Link::new(shared, share, presence)))
}

fn finish(link: &Link, shared: &Arc<Shared>) -> Result<()> {
    let finished = (|| {
        link.keeper.start(shared)?;
        if shared.options.follower {
            become_follower(link, shared)?;
        }
        link.presence.open_door();
        readers::lease(link, shared).map(|()| readers::release(link, shared))
    })();
    // It is not for an opening that has failed to tidy up.
    finished.inspect_err(|error| shared.coordinator.poison(error.clone()))
}

/// The label of a log that only SQLite has open, and the side file's record. Its history goes on if the
/// log still starts with all that the last walfold left in it.
fn first_label(
    options: &Options,
    (database, log): (&File, &File),
    share: &Share,
    record: Option<Record>,
) -> Result<(Label, Record)> {
    let page_size =
        stated_page_size(database)?.ok_or_else(|| Error::Locked { path: database.path().to_owned() })?;
    options.file.settle_page_size(Some(page_size), database.path())?;
    let (published, survey) = (share.index.header(), Survey::read(log)?);
    // With an empty log, the `-shm` can have any salts.
    let salts = published
        .filter(|_| survey.scan.commits.is_empty())
        .map(|header| header.salts)
        .or(survey.header.map(|log| log.salts));
    let (salts, changes) = (salts.unwrap_or_default(), published.map_or(0, |header| header.changes));
    let frames = published.map_or(0, |header| header.frames);
    let commits = survey.scan.commits.partition_point(|commit| commit.end <= frames) as u64;
    let label = |base: Lsn, database_id| Label {
        serial: 1,
        salts,
        page_size,
        base,
        database_id,
        changes_ahead: changes.wrapping_sub(base.plus(commits).get() as u32),
    };
    if let Some(record) = record.as_ref().filter(|record| !record.in_use && !options.renew_database_id)
        && let Some((binding, header)) = record.binding.zip(survey.header)
        && binding_of(log, &header, &survey, binding.commits)? == Some(binding)
        && (binding.commits > 0
            || !survey.scan.commits.is_empty()
            || record
                .fingerprint
                .is_of(|page, buf| database.read_padded(buf, page_size.times(page - 1)), page_size)?)
    {
        let base = Lsn::new(record.reached.get().saturating_sub(binding.commits.into()));
        return Ok((
            label(base, record.lineage.current()),
            Record { in_use: true, is_shared: true, binding: None, ..record.clone() },
        ));
    }
    let base = if is_stand_in(database)? {
        Lsn::ZERO
    } else {
        record.map_or(Lsn::ZERO, |record| record.reached).plus(1)
    };
    let label = label(base, random_database_id(database.path())?);
    Ok((label, new_record(database, &label)?))
}

/// That of the first so many `commits` of `log`, if it has them.
fn binding_of(log: &File, header: &Header, survey: &Survey, commits: u32) -> Result<Option<Binding>> {
    let frames =
        commits.checked_sub(1).map_or(Some(0), |last| Some(survey.scan.commits.get(last as usize)?.end));
    frames.map(|frames| Ok(Binding::new(header, commits, checksum_after(log, header, frames)?))).transpose()
}

pub(super) fn checksum_after(log: &File, header: &Header, frames: u32) -> Result<Checksum> {
    let Some(last) = frames.checked_sub(1) else { return Ok(header.checksum()) };
    let mut frame = [0; FRAME_HEADER_LEN];
    log.read_padded(&mut frame, header.page_size.frame_offset(last.into()))
        .map(|()| FrameHeader::decode(&frame).checksum)
}

fn new_record(database: &File, label: &Label) -> Result<Record> {
    let Label { page_size, base, database_id, .. } = *label;
    let page_count = if base == Lsn::ZERO { 0 } else { (database.size()? / page_size.times(1)) as u32 };
    Ok(Record {
        page_size,
        log_id: database_id,
        copied: base,
        complete: true,
        fingerprint: fingerprint_of_file(database, page_size, page_count)?,
        reached: base,
        in_use: true,
        lineage: Lineage::new(database_id),
        is_shared: true,
        binding: None,
    })
}

/// After a failed write or sync: drops what was not published, and writes again what may not have arrived.
fn recover(link: &Link, shared: &Shared) -> Result<()> {
    let (mut log, mut at, board) = (shared.appender.lock()?, link.lock(shared), &link.share.board);
    // The processes that were here let go as soon as they notice.
    poll(PATIENCE, || Ok(at.state.baton.try_take_alone(at.share)?.then_some(())))?
        .ok_or_else(|| link.presence.refusal())?;
    link.readers.add();
    board.recover();
    board.set_tip(&Tip::default());
    link.or_fail_all(|| {
        find_the_end(&mut at, &mut log)?.map_err(|_| link.presence.refusal())?;
        let synced = shared.pages.inspect(|versions| versions.index.at(versions.durable).end);
        log::write_again(&mut log, synced).and_then(|()| log::seal_end(&mut log))
    })?;
    board.raise(Count::Synced, log.written_lsn());
    follow(&mut at)?;
    settle(&mut at, false);
    Ok(())
}

/// Keeps the baton for good.
fn become_follower(link: &Link, shared: &Shared) -> Result<()> {
    let path: &Path = shared.pages.database().path();
    let _entry =
        enter(link, shared, Manner::Errand, Some(Instant::now() + PATIENCE / 5)).map_err(|error| {
            if matches!(error, Error::Timeout { .. }) { link.presence.refusal() } else { error }
        })?;
    let mut at = link.lock(shared);
    at.state.entries += 1;
    at.state.baton.try_take_alone(at.share)?;
    at.share.board.set_follower();
    let has_foreign_commits = at.state.tip.lsn > at.share.board.get(Count::Followed);
    drop(at);
    if !has_foreign_commits {
        return Ok(());
    }
    // They have used up LSNs of the leader's.
    let lineage = Lineage::new(random_database_id(path)?);
    shared.desk.work(&shared.coordinator, |ledger| {
        (ledger.record.log_id, ledger.record.lineage) = (lineage.current(), lineage.clone());
        ledger.save()
    })?;
    announce_identity(link, lineage.current())?;
    shared.pages.set_lineage(lineage);
    Ok(())
}
