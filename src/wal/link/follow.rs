//! Bringing the page index up to the log's published end. Frames count only once the log itself has
//! borne them out.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;

use super::mend::mend;
use super::{At, Link, PATIENCE, readers};
use crate::error::{Error, Result};
use crate::format::{
    Checksum, CommitMark, FrameHeader, HEADER_LEN, Header, IndexHeader, Lineage, MAX_FRAMES,
};
use crate::log::read_verified;
use crate::lsn::Lsn;
use crate::share::{Count, Label, Locked, poll};
use crate::wal::checkpoint::Ledger;
use crate::wal::read::Start;
use crate::wal::shared::Shared;

/// How one look at the `-shm` has ended.
enum Look {
    Done,
    /// Something has changed meanwhile, or has been put right.
    Again,
    /// The header is torn, or else is this one and cannot be true.
    Wrong(Option<IndexHeader>),
}

/// Leaves the process with a hold, and an index that has all that was published before the call.
pub(super) fn follow(at: &mut At<'_>) -> Result<()> {
    let attempt = || {
        at.link.check()?;
        for _ in 0..4 {
            let generation = at.share.index.generation();
            match look(at) {
                Ok(Look::Done) => return Ok(Some(())),
                Ok(Look::Again) => {}
                Ok(Look::Wrong(header)) => mend(at, header)?,
                // Mark 0 does not hold up a reset that is under way.
                Err(Error::CorruptFrame { .. }) if at.share.index.generation() != generation => {}
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    };
    poll(PATIENCE, attempt)?.ok_or(Error::Timeout { waiting_for: "another process to finish with the -shm" })
}

fn look(at: &mut At<'_>) -> Result<Look> {
    let (board, pages) = (&at.share.board, &at.shared.pages);
    // In this order, so that the header is the newest of the three.
    let (seen, label) = (board.get(Count::Published), board.label()?);
    let Some(header) = (0..64).find_map(|_| at.share.index.header()) else { return Ok(Look::Wrong(None)) };
    if !readers::secure(at, &header, &label)? {
        return Ok(Look::Again);
    }
    if header.salts != label.salts {
        return relabel(at, header, label);
    }
    if label.serial != at.state.serial {
        begin_generation(at, &label)?;
    }
    adopt_identity(at, &label)?;
    let known = pages.inspect(|versions| versions.index.pages().len() as u32);
    if header.frames > known {
        let stated = if known == 0 {
            stated_header(at.shared)?
        } else {
            Some(pages.inspect(|versions| versions.index.header))
        };
        let Some(log) = stated.filter(|log| header.fits(log) && log.page_size == label.page_size) else {
            return Ok(Look::Wrong(Some(header)));
        };
        let log = log.labelled(label.base, label.database_id);
        if known == 0 {
            switch(at, log, Start::Afresh);
        }
        read_commits(at, &log, known, (header.frames, header.checksum)).map(|read| adopt(at, read))?;
    }
    let Some(lsn) =
        pages.inspect(|versions| versions.index.ending_at(header.frames)).filter(|lsn| *lsn >= seen)
    else {
        return Ok(Look::Wrong(Some(header)));
    };
    let changes_ahead = header.changes.wrapping_sub(lsn.get() as u32);
    if changes_ahead != label.changes_ahead {
        // SQLite has recovered the log, or has padded a commit with copies of its last frame.
        change_label(at, &label, |_| Ok(Some(Label { changes_ahead, ..label })))?;
    }
    show(at, header, lsn);
    Ok(Look::Done)
}

/// Lets readers see the commits up to `lsn`, which `header` has published.
pub(super) fn show(at: &mut At<'_>, header: IndexHeader, lsn: Lsn) {
    let board = &at.share.board;
    board.raise(Count::Published, lsn);
    at.shared.pages.catch_up(lsn, board.get(Count::Synced).min(lsn), board.get(Count::Copied).min(lsn));
    at.state.published = header;
    if std::mem::take(&mut at.state.doubts_readers) {
        at.link.condemned.fetch_max(lsn.get(), SeqCst);
    }
    at.link.readers.note_header(&header);
}

/// The header that is in the log, if any.
pub(super) fn stated_header(shared: &Shared) -> Result<Option<Header>> {
    let mut bytes = [0; HEADER_LEN];
    shared.pages.log()?.read_padded(&mut bytes, 0).map(|()| Header::decode(&bytes).ok())
}

/// The header that walfold gives an empty generation.
pub(super) fn own_header(label: &Label) -> Header {
    Header::new(label.page_size, label.base, label.database_id)
}

/// The page of each frame, and the commits that they make.
pub(super) type Commits = (Vec<u32>, Vec<CommitMark>);

/// Reads the frames from `first` up to `end`, which must be a commit with that checksum.
pub(super) fn read_commits(
    at: &mut At<'_>,
    log: &Header,
    first: u32,
    (end, checksum): (u32, Checksum),
) -> Result<Commits> {
    let (file, (mut pages, mut commits), mut last) = (at.shared.pages.log()?, Commits::default(), None);
    let corrupt = || Error::CorruptFrame {
        path: file.path().to_owned(),
        offset: log.page_size.frame_offset(end.into()),
    };
    let visit = |frame: &FrameHeader, _: &[u8]| {
        pages.push(frame.page);
        last = (frame.commit != 0).then_some(frame.checksum);
        commits
            .extend(last.map(|_| CommitMark { end: first + pages.len() as u32, page_count: frame.commit }));
        Ok::<(), Error>(())
    };
    match read_verified(file, log, first.into()..MAX_FRAMES.min(end.into()), &mut at.state.buffer, visit) {
        Err(error) if error.io_kind() == Some(std::io::ErrorKind::UnexpectedEof) => return Err(corrupt()),
        read => read?,
    }
    at.state.buffer.truncate(128 << 10);
    at.state.buffer.shrink_to(128 << 10);
    if last == Some(checksum) { Ok((pages, commits)) } else { Err(corrupt()) }
}

/// Gives other processes' commits the next LSNs.
pub(super) fn adopt(at: &At<'_>, (pages, commits): Commits) {
    let (last, page_count) = at.shared.pages.adopt(&pages, &commits);
    at.shared.coordinator.adopt(last, page_count);
}

/// SQLite has reset the log, perhaps more than once. Its count of changes tells how many commits we missed.
fn relabel(at: &mut At<'_>, header: IndexHeader, label: Label) -> Result<Look> {
    let mut commits = 0;
    if header.frames > 0 {
        let Some(log) = stated_header(at.shared)?.filter(|log| header.fits(log)) else {
            return Ok(Look::Wrong(Some(header)));
        };
        commits = read_commits(at, &log, 0, (header.frames, header.checksum))?.1.len() as u32;
    }
    let mut is_wrong = false;
    change_label(at, &label, |seen| {
        let missed = header
            .changes
            .wrapping_sub(label.changes_ahead)
            .wrapping_sub(seen.get() as u32)
            .wrapping_sub(commits);
        // A commit in between may have drawn new salts.
        let is_reset = (1..1 << 20).contains(&header.salts[0].wrapping_sub(label.salts[0]))
            || (1..1 << 20).contains(&missed)
            || header.salts == own_header(&Label { base: seen, ..label }).salts;
        // Of a log that is empty nothing else says that the database has all its commits.
        is_wrong = commits == 0 && !(is_reset && missed < 1 << 31);
        // Skipping an LSN says that there may have been commits.
        let base = seen.plus(if missed < 1 << 31 { missed.into() } else { 1 });
        Ok((!is_wrong).then(|| next_label(&label, &header, base, commits.into())))
    })?;
    Ok(if is_wrong { Look::Wrong(Some(header)) } else { Look::Again })
}

/// For the generation of `header`, which has so many `commits` after `base`.
pub(super) fn next_label(label: &Label, header: &IndexHeader, base: Lsn, commits: u64) -> Label {
    let changes_ahead = header.changes.wrapping_sub(base.plus(commits).get() as u32);
    Label { serial: label.serial.wrapping_add(1).max(1), salts: header.salts, base, changes_ahead, ..*label }
}

pub(super) fn lock_publishing(link: &Link) -> Result<Locked<'_>> {
    link.share
        .board
        .lock_publishing(PATIENCE)?
        .ok_or(Error::Timeout { waiting_for: "a process that has been stopped while it published" })
}

/// Does nothing if another has been first. `change` gets the last LSN that any of us has seen.
fn change_label(at: &At<'_>, label: &Label, change: impl FnOnce(Lsn) -> Result<Option<Label>>) -> Result<()> {
    let (_publishing, board) = (lock_publishing(at.link)?, &at.share.board);
    if board.label()? == *label {
        change(board.get(Count::Published).max(label.base))?.iter().for_each(|label| board.set_label(label));
    }
    Ok(())
}

/// Tells the others of the identity that the side file has just got.
pub(in crate::wal) fn announce_identity(link: &Link, database_id: u32) -> Result<()> {
    let (_state, _publishing) = (link.state.lock(), lock_publishing(link)?);
    link.share.board.label().map(|label| link.share.board.set_label(&Label { database_id, ..label }))
}

fn adopt_identity(at: &At<'_>, label: &Label) -> Result<()> {
    let pages = &at.shared.pages;
    // A follower is the one that changes it.
    if !at.state.is_ours && pages.inspect(|versions| versions.lineage.current()) != label.database_id {
        let record = Ledger::read(&*at.shared.options.file.storage, pages.database().path())?;
        let stored =
            record.map(|record| record.lineage).filter(|lineage| lineage.current() == label.database_id);
        pages.set_lineage(stored.unwrap_or_else(|| Lineage::new(label.database_id)));
    }
    Ok(())
}

/// The database has all that went before `label`, whether or not we have seen it.
fn begin_generation(at: &mut At<'_>, label: &Label) -> Result<()> {
    let Shared { coordinator, parts } = at.shared;
    let (last, needed_log, page_size) = parts.pages.inspect(|versions| {
        (
            versions.index.last(),
            versions.index.last() > versions.index.base(),
            versions.index.header.page_size,
        )
    });
    if last > label.base {
        let error = Error::incompatible(at.share.index.path(), "it has let the log be reset under a commit");
        return at.link.or_fail_all(|| Err(error));
    }
    if needed_log {
        // No reader is left, unless its mark has been got past.
        at.link.condemned.fetch_max(label.base.get(), SeqCst);
    }
    let start = if (last, page_size) == (label.base, label.page_size) {
        parts.pages.catch_up(last, last, last);
        Start::Afresh
    } else {
        let page_count = parts.pages.database().size()?.div_ceil(label.page_size.times(1));
        let page_count =
            if label.base == Lsn::ZERO { 0 } else { u32::try_from(page_count).unwrap_or(u32::MAX) };
        coordinator.adopt(label.base, page_count);
        Start::Beyond { page_count }
    };
    switch(at, own_header(label), start);
    parts.pages.inspect(|versions| parts.schedule.was_reset(&versions.index));
    at.link.has_new_room.store(true, SeqCst);
    at.state.serial = label.serial;
    Ok(())
}

/// For an index from which tails need nothing but what has been carried for them.
pub(super) fn switch(at: &At<'_>, header: Header, start: Start) {
    let (tails, pages) = (&at.shared.tails, &at.shared.pages);
    let commits = match start {
        Start::Beyond { .. } => VecDeque::new(),
        _ => tails.gather(pages, true).ok().and_then(Result::ok).unwrap_or_default(),
    };
    tails.carry(commits, header.base(), || pages.begin_generation(header, start, |_| {}));
}
