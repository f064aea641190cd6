//! Getting other processes out of a checkpoint's way. walfold's carry their readers when asked, and
//! SQLite's are waited for only briefly.

use std::time::{Duration, Instant};

use super::entry::Manner;
use super::flush::{post_tip, sync_up_to};
use super::follow::{follow, lock_publishing, next_label, own_header, show, switch};
use super::{Entry, Link, enter, readers};
use crate::error::{Error, Result};
use crate::format::IndexHeader;
use crate::log::WalFile;
use crate::lsn::Lsn;
use crate::share::{Count, Hold, Label, Locked, clear_marks, poll};
use crate::wal::checkpoint::Backlog;
use crate::wal::read::Start;
use crate::wal::shared::Shared;

/// How long readers get to move on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::wal) enum Pace {
    /// Long enough for a keeper that has little to carry.
    Passive = 5,
    /// Commits are waiting.
    Paused = 40,
    Patient = 100,
}

impl Pace {
    fn patience(self) -> Duration {
        Duration::from_millis(self as u64)
    }
}

/// How long it waits for the baton.
const BATON_PATIENCE: Duration = Duration::from_millis(500);

/// SQLite's checkpoint lock.
#[derive(Debug)]
pub(in crate::wal) struct Checkpointing<'a> {
    link: &'a Link,
    shared: &'a Shared,
    _lock: Locked<'a>,
}

/// `None` if another process is at it.
pub(in crate::wal) fn begin_checkpoint<'a>(
    link: &'a Link,
    shared: &'a Shared,
    patience: Duration,
) -> Result<Option<Checkpointing<'a>>> {
    if link.share.board.has_follower() && !shared.options.follower {
        return Ok(None);
    }
    let Some(theirs) = poll(patience, || link.share.index.try_lock_checkpoint())? else { return Ok(None) };
    link.readers.add();
    let checkpointing = Checkpointing { link, shared, _lock: theirs };
    link.share.board.set_checkpointing(true)?;
    checkpointing.catch_up()?;
    take_in_copies(link, shared).map(|()| Some(checkpointing))
}

impl Checkpointing<'_> {
    /// Takes in what has been published since, and makes it durable.
    pub(in crate::wal) fn catch_up(&self) -> Result<()> {
        sync_published(self.link, self.shared)
    }

    /// `None` if another process keeps the baton.
    pub(in crate::wal) fn enter(&self) -> Result<Option<Entry>> {
        match enter(self.link, self.shared, Manner::Errand, Some(Instant::now() + BATON_PATIENCE)) {
            Err(Error::Timeout { .. }) => Ok(None),
            entered => entered.map(Some),
        }
    }
}

impl Drop for Checkpointing<'_> {
    fn drop(&mut self) {
        drop(self.link.share.board.set_checkpointing(false));
        readers::release(self.link, self.shared);
    }
}

fn sync_published(link: &Link, shared: &Shared) -> Result<()> {
    follow(&mut link.lock(shared))?;
    sync_up_to(link, shared, shared.pages.inspect(|versions| versions.visible))?;
    follow(&mut link.lock(shared))
}

/// Believes that SQLite has copied the whole log, if the `-shm` says so and the database bears it out.
pub(super) fn take_in_copies(link: &Link, shared: &Shared) -> Result<()> {
    let (index, pages) = (&link.share.index, &shared.pages);
    let frames = link.state.lock().published.frames;
    let target =
        pages.inspect(|versions| versions.index.ending_at(frames).filter(|lsn| *lsn > versions.copied));
    let Some(target) = target.filter(|_| index.copied() == frames) else { return Ok(()) };
    sync_up_to(link, shared, target)?;
    if let Some(backlog) = pages.inspect(|versions| Backlog::up_to(versions, target)) {
        if backlog.is_in(pages.log()?, pages.database())? {
            // After a failure the pages may be in the cache alone, and must be copied again.
            link.or_fail_all(|| pages.database().sync_beside_others().inspect_err(|_| index.set_copied(0)))?;
            link.share.board.raise(Count::Copied, target);
        } else {
            index.set_copied(0);
        }
    }
    follow(&mut link.lock(shared))
}

/// The right to copy up to `target`.
#[derive(Debug)]
pub(in crate::wal) struct Way<'a> {
    pub(in crate::wal) target: Lsn,
    /// The frames that SQLite's readers may be finding in the database already.
    pub(in crate::wal) copied_before: u32,
    link: &'a Link,
    frames: u32,
    _zero: Locked<'a>,
}

/// Gets as near to `target` as readers allow. `None` if that is no further than the database is.
pub(in crate::wal) fn clear_way<'a>(
    link: &'a Link,
    shared: &Shared,
    target: Lsn,
    pace: Pace,
) -> Result<Option<Way<'a>>> {
    let (share, pages) = (&link.share, &shared.pages);
    let wanted = pages.inspect(|versions| versions.index.at(target).end);
    share.board.raise(Count::Asked, target);
    share.board.ring();
    readers::carry(link, shared, target)?;
    let attempt = |least: u32| {
        readers::move_up(&mut link.lock(shared))?;
        let safe = clear_marks(share, wanted)?;
        Ok(if safe >= least { share.index.try_lock_to_copy()?.map(|zero| (safe, zero)) } else { None })
    };
    let cleared = poll(pace.patience(), || attempt(wanted))?;
    let Some((safe, zero)) = cleared.map_or_else(|| attempt(0), |cleared| Ok(Some(cleared)))? else {
        return Ok(None);
    };
    let (target, frames, copied) = pages.inspect(|versions| {
        let target = versions.index.within(safe);
        (target, versions.index.at(target).end, versions.copied)
    });
    let copied_before = Some(share.index.copied())
        .filter(|copied| *copied <= link.state.lock().published.frames)
        .unwrap_or(0);
    if target <= copied || frames < copied_before {
        return Ok(None);
    }
    share.index.set_attempted(frames);
    Ok(Some(Way { target, copied_before, link, frames, _zero: zero }))
}

impl Way<'_> {
    /// The database has it all, and is synced.
    pub(in crate::wal) fn finish(self) {
        self.link.share.index.set_copied(self.frames);
        self.link.share.board.raise(Count::Copied, self.target);
    }
}

/// Starts the log afresh and cuts it to `kept_bytes`. Call it with the baton, and all that is written
/// copied. Returns the LSN of a tail or a reader that is in the way.
pub(in crate::wal) fn reset(
    link: &Link,
    shared: &Shared,
    log: &mut WalFile,
    kept_bytes: u64,
) -> Result<Option<Lsn>> {
    let (share, last) = (&link.share, log.written_lsn());
    if log.frames > 0 {
        if let Some(tail) = readers::retire(&mut link.lock(shared))? {
            return Ok(Some(tail));
        }
        share.board.raise(Count::Resetting, last);
        share.board.ring();
        let Some(marks) = poll(Pace::Paused.patience(), || share.index.try_lock_to_reset())? else {
            return Ok(Some(last));
        };
        let mut at = link.lock(shared);
        let (publishing, label) = (lock_publishing(link)?, share.board.label()?);
        let header = own_header(&Label { base: last, ..label });
        let published = IndexHeader::new(&header, at.state.published.changes);
        let label = next_label(&label, &published, last, 0);
        // The `-shm` before the log. Were we to die in between, the next writer would write the header.
        share.index.set_copied(0);
        share.index.set_attempted(0);
        share.index.publish(&published, false)?;
        Hold::reset_marks(share);
        share.board.set_label(&label);
        drop((publishing, marks));

        at.state.serial = label.serial;
        log.release_frames();
        switch(&at, header, Start::Afresh);
        shared.pages.inspect(|versions| shared.schedule.was_reset(&versions.index));
        show(&mut at, published, last);
        drop(at);
        link.or_fail_all(|| log.guarded(|log| log.restart(header)))?;
    }
    log.trim(kept_bytes)?;
    post_tip(&mut link.lock(shared), log);
    Ok(None)
}
