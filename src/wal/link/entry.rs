//! [`Entry`]: a share in the baton, which a commit needs until it has its LSN.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::flush::{post_tip, write_out};
use super::follow::{adopt, follow, lock_publishing, next_label, own_header, read_commits, stated_header};
use super::{At, Link, readers};
use crate::error::{Error, Result};
use crate::format::{Header, IndexHeader, blank_page};
use crate::log::{self, WalFile};
use crate::lsn::Lsn;
use crate::share::{Count, Hold, Label, Tip, Wait, poll};
use crate::wal::shared::Shared;

/// A caller stands back for others at least this long, however little time it has.
const STANDS_BACK: Duration = Duration::from_millis(500);
/// How often to look whether this process's other writers are done.
const DRAINING: Wait = Wait::StandBack(Duration::from_micros(50));

/// Who is asking.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::wal) enum Manner {
    /// A thread that may write the log.
    Thread,
    /// A task, which leaves that to others.
    Task,
    /// A checkpoint or the like. It may be at the desk, so it wakes nobody, and the writers that it would
    /// stand back for may be waiting for it.
    Errand,
}

/// While one lives, no other process gives out an LSN.
#[derive(Debug)]
#[must_use]
pub(in crate::wal) struct Entry {
    shared: Arc<Shared>,
    manner: Manner,
}

/// Waits for the baton until `deadline`, if there is one.
pub(in crate::wal) fn enter(
    link: &Link,
    shared: &Shared,
    manner: Manner,
    deadline: Option<Instant>,
) -> Result<Entry> {
    let (mut is_waiter, mut patient_until) = (false, None);
    let entered = loop {
        let passes = link.share.board.passes();
        let wait = match try_enter(link, shared, manner) {
            Ok(Err(wait)) => wait,
            Ok(Ok(entry)) => break Ok(entry),
            Err(error) => break Err(error),
        };
        let now = Instant::now();
        let deadline = match wait {
            Wait::Peer | Wait::Busy(_) => deadline,
            Wait::StandBack(_) => {
                deadline.map(|deadline| deadline.max(*patient_until.get_or_insert(now + STANDS_BACK)))
            }
        };
        let left = deadline.map_or(Duration::MAX, |deadline| deadline.saturating_duration_since(now));
        if left.is_zero() {
            break Err(Error::Timeout { waiting_for: "the writer's turn, which another process has" });
        }
        let mut state = link.state.lock();
        is_waiter = is_waiter || !std::mem::replace(&mut state.has_waiter, true);
        if is_waiter || manner == Manner::Errand {
            drop(state);
            wait.sleep(&link.share, passes, left);
        } else {
            drop(link.baton_news.wait(state, deadline));
        }
    };
    if is_waiter {
        link.state.lock().has_waiter = false;
        link.baton_news.notify_all();
    }
    entered
}

/// `None` where [`enter`] would wait.
pub(in crate::wal) fn enter_at_once(link: &Link, shared: &Shared) -> Result<Option<Entry>> {
    let entered = try_enter(link, shared, Manner::Task)?;
    if matches!(entered, Err(Wait::Peer | Wait::Busy(_))) {
        link.share.board.want();
    }
    Ok(entered.ok())
}

/// As [`enter`], with the keeper to do the waiting.
pub(in crate::wal) fn poll_enter(link: &Link, shared: &Shared, context: &Context<'_>) -> Poll<Result<Entry>> {
    if let Ok(entry) = try_enter(link, shared, Manner::Task)? {
        return Poll::Ready(Ok(entry));
    }
    let waker = context.waker().clone();
    let mut state = link.state.lock();
    state.tasks.push(waker);
    let is_first = state.tasks.len() == 1;
    drop(state);
    if is_first {
        link.keeper.rouse(&link.share);
    }
    // The keeper may have woken its last.
    shared.coordinator.check_open().map_or_else(|error| Poll::Ready(Err(error)), |()| Poll::Pending)
}

fn try_enter(link: &Link, shared: &Shared, manner: Manner) -> Result<Result<Entry, Wait>> {
    match manner {
        Manner::Errand => shared.coordinator.check_unpoisoned()?,
        _ => shared.coordinator.check_open().and_then(|()| link.check_leader())?,
    }
    let entry = link.shared()?;
    let mut admitted = admit(&mut link.lock(shared), manner)?;
    if admitted.is_none() {
        let taken = take(link, shared, manner);
        if manner != Manner::Errand {
            link.announce(shared);
        }
        admitted = Some(taken?);
    }
    Ok(admitted.unwrap_or(Err(DRAINING)).map(|()| Entry { shared: entry, manner }))
}

/// `None` if the baton must be got, or first be passed on.
fn admit(at: &mut At<'_>, manner: Manner) -> Result<Option<Result<(), Wait>>> {
    let state = &mut *at.state;
    if !state.is_ours {
        return Ok(None);
    }
    let is_exempt = manner == Manner::Errand || manner == Manner::Task && state.is_inviting;
    if is_exempt || !state.baton.is_owed(at.share, &at.link.presence)? {
        state.entries += 1;
        return Ok(Some(Ok(())));
    }
    Ok((state.entries > 0).then_some(Err(DRAINING)))
}

fn take(link: &Link, shared: &Shared, manner: Manner) -> Result<Result<(), Wait>> {
    // A checkpoint keeps the appender for long.
    let log = if manner == Manner::Task { shared.appender.try_lock() } else { Some(shared.appender.lock()?) };
    let Some(mut log) = log else { return Ok(Err(DRAINING)) };
    if manner == Manner::Thread {
        write_out(link, shared, &mut log)?;
    }
    let mut at = link.lock(shared);
    if let Some(admitted) = admit(&mut at, manner)? {
        return Ok(admitted);
    }
    if at.state.is_ours && !pass_on_if_written(&mut at) {
        return Ok(Err(DRAINING));
    }
    let had_lock = at.state.baton.keeps_sqlite_out();
    let taken = at.state.baton.try_take(at.share, &link.presence);
    if !had_lock && at.state.baton.keeps_sqlite_out() {
        link.readers.add();
    }
    let ready =
        taken.and_then(|taken| taken.map_or_else(|wait| Ok(Err(wait)), |()| find_the_end(&mut at, &mut log)));
    if matches!(ready, Ok(Ok(()))) {
        at.state.entries += 1;
    } else {
        log.space.suspend();
        at.state.baton.pass_on(at.share);
        settle(&mut at, false);
    }
    ready
}

/// With the baton: reads what others have written, and brings `log` to its end.
pub(super) fn find_the_end(at: &mut At<'_>, log: &mut WalFile) -> Result<Result<(), Wait>> {
    follow(at)?;
    let (link, pages, published) = (at.link, &at.shared.pages, at.state.published);
    let (mut label, mut tip) = (at.share.board.label()?, at.share.board.tip()?);
    if at.share.index.copied() > published.frames {
        at.share.index.set_copied(0);
    }
    // A reader that may not write needs a mark that is set.
    if !at.share.index.has_mark_within(published.frames) {
        Hold::mend_marks(at.share, published.frames)?;
    }
    // Until a tip of this generation is posted, its header may not be synced.
    let needs_header = published.frames == 0
        && (tip.serial != label.serial
            || published.salts != own_header(&label).salts
            || stated_header(at.shared)? != Some(own_header(&label)));
    let (known, header) =
        pages.inspect(|versions| (versions.index.pages().len() as u32, versions.index.header));
    let mut is_orphaned = false;
    if tip.serial == label.serial && tip.frames > known {
        // If no other has the write lock, they are what a dead process left, and SQLite may have been here.
        let may_be_orphaned = known == published.frames && at.share.board.has_been_quiet();
        is_orphaned = may_be_orphaned && at.state.baton.try_take_alone(at.share)?;
        match (!needs_header).then(|| read_commits(at, &header, known, (tip.frames, tip.checksum))) {
            Some(Ok(commits)) => adopt(at, commits),
            Some(Err(error)) if known > published.frames || !matches!(error, Error::CorruptFrame { .. }) => {
                return Err(error);
            }
            _ if at.state.baton.try_take_alone(at.share)? => is_orphaned = false,
            _ => return Ok(Err(Wait::Busy(Duration::from_millis(1)))),
        }
    }
    if needs_header {
        label = begin_own_generation(at, &label)?;
    }
    let (lsn, end, header) = pages.inspect(|versions| {
        let index = &versions.index;
        (index.last(), index.at(index.last()), index.header)
    });
    if needs_header
        || (tip.serial, tip.frames) != (label.serial, end.end)
        || end.end == published.frames && end.end > 0 && tip.checksum != published.checksum
    {
        let ground = log::changed_ground(tip.ground, pages.log()?.size()?, tip.serial != label.serial);
        let checksum = if end.end == 0 { header.checksum() } else { published.checksum };
        tip = Tip { serial: label.serial, frames: end.end, checksum, lsn, ground };
    }
    log::take_over(log, header, (lsn, end, tip.checksum), tip.ground);
    if header.salts == [label.base.get() as u32, header.salts[1]] {
        log.database_id = label.database_id;
    }
    if needs_header {
        // SQLite may have reset the log with no sync of the database.
        link.or_fail_all(|| log.guarded(|log| pages.database().sync().and_then(|()| log.restart(header))))?;
    } else if is_orphaned {
        link.or_fail_all(|| log::write_again(log, published.frames))?;
    }
    // Should the disk be full, that shows when the log has to grow.
    drop(link.reserve(header.page_size.frames_in(tip.ground[0])));
    at.state.is_ours = true;
    post_tip(at, log);
    Ok(Ok(()))
}

/// Gives an empty log the salts that state its LSN and identity, in the `-shm` first, as SQLite does.
fn begin_own_generation(at: &mut At<'_>, label: &Label) -> Result<Label> {
    let header = IndexHeader::new(&own_header(label), at.state.published.changes);
    let next = next_label(label, &header, label.base, 0);
    let publishing = lock_publishing(at.link)?;
    at.share.index.publish(&header, false)?;
    at.share.board.set_label(&next);
    drop(publishing);
    follow(at).map(|()| next)
}

/// Gives a database with no pages and no history another header, in every process. Call it with the
/// baton. Returns `false` if SQLite has the file open.
pub(in crate::wal) fn redefine(
    link: &Link,
    shared: &Shared,
    log: &mut WalFile,
    header: Header,
) -> Result<bool> {
    let (mut at, database) = (link.lock(shared), shared.pages.database());
    let label =
        Label { page_size: header.page_size, database_id: header.database_id(), ..at.share.board.label()? };
    if !shared.pages.inspect(|versions| versions.is_unborn()) {
        return Ok(false);
    }
    if header.page_size != log.header.page_size {
        if poll(Duration::from_millis(20), || Ok(link.presence.keep_sqlite_out()?.then_some(())))?.is_none() {
            return Ok(false);
        }
        let written = database
            .write_all(&blank_page(header.page_size, 0), 0)
            .and_then(|()| database.set_size(header.page_size.times(1)));
        link.presence.let_sqlite_in();
        link.or_fail_all(|| written)?;
    }
    shared.pages.redefine(header);
    link.or_fail_all(|| {
        begin_own_generation(&mut at, &Label { base: Lsn::ZERO, ..label })?;
        find_the_end(&mut at, log).map(|found| found.is_ok())
    })
}

fn pass_on_if_written(at: &mut At<'_>) -> bool {
    let is_written = at.shared.pages.inspect(|versions| versions.index.last()) <= at.state.tip.lsn;
    if is_written {
        stop_appending(at);
        at.state.baton.pass_on(at.share);
    }
    is_written
}

fn stop_appending(at: &mut At<'_>) {
    if std::mem::take(&mut at.state.is_ours)
        && let Ok(len) = at.shared.appender.space().map(|space| space.suspend())
        && std::mem::replace(&mut at.state.tip.ground[0], len) != len
    {
        at.share.board.set_tip(&at.state.tip);
    }
}

/// Lets go of whatever is no longer needed. With `is_awaited`, a writer here is about to enter.
pub(super) fn settle(at: &mut At<'_>, is_awaited: bool) {
    if !at.state.baton.keeps_sqlite_out() || at.state.entries > 0 || at.state.is_ours && is_awaited {
        return;
    }
    let last = at.shared.pages.inspect(|versions| versions.index.last());
    if at.state.publishers == 0 && last <= at.share.board.get(Count::Published) {
        stop_appending(at);
        at.state.baton.release(at.share);
        at.link.readers.remove();
        readers::let_go_if_unused(at);
    } else if at.state.is_ours && (!at.state.baton.is_alone() || at.share.board.is_wanted()) {
        pass_on_if_written(at);
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let shared = &*self.shared;
        let Some(link) = shared.link() else { return };
        let is_awaited = shared.turns.waiting() > 0;
        // Otherwise the flusher writes it, together with whatever follows.
        if self.manner == Manner::Thread && !is_awaited && link.share.board.is_wanted() {
            let written =
                shared.appender.try_lock().map_or(Ok(None), |mut log| write_out(link, shared, &mut log));
            written.err().into_iter().for_each(|error| shared.coordinator.poison(error));
        }
        let mut at = link.lock(shared);
        at.state.entries -= 1;
        settle(&mut at, is_awaited);
    }
}
