//! The process's read mark: taken for its first reader, let go after its last, and moved up in between.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use super::follow::follow;
use super::{At, Link};
use crate::error::{Error, Result};
use crate::format::IndexHeader;
use crate::lsn::Lsn;
use crate::share::{Count, Hold, Label, WalIndex};
use crate::wal::read::Start;
use crate::wal::shared::Shared;

/// Readers that follow each other this closely keep the mark between them, until the keeper finds it unused.
const HOT: Duration = Duration::from_micros(60);
/// How often a new mark is given a value of its own, which costs a system call more.
const MARK_EVERY: Duration = Duration::from_millis(1);

/// In the count: the process has a hold.
const HELD: u64 = 1 << 63;

/// What a reader may ask with no lock.
#[derive(Debug, Default)]
pub(super) struct Readers {
    /// Snapshots, transactions and tails, and one for the write lock.
    count: AtomicU64,
    lingers: AtomicBool,
    /// Somebody has read since the keeper last asked.
    was_used: AtomicBool,
    /// Mirror the state's header and hold.
    stamp: AtomicU64,
    generation: AtomicU64,
    hold: AtomicU64,
}

impl Readers {
    /// Returns whether there was a hold.
    pub(super) fn add(&self) -> bool {
        self.count.fetch_add(1, SeqCst) & HELD != 0
    }

    /// Returns whether that was the last.
    pub(super) fn remove(&self) -> bool {
        self.count.fetch_sub(1, SeqCst) & !HELD == 1
    }

    pub(super) fn is_held(&self) -> bool {
        self.count.load(SeqCst) & HELD != 0
    }

    /// Returns whether the hold still lingers.
    pub(super) fn end_unused_lingering(&self) -> bool {
        let was_used = self.was_used.swap(false, SeqCst);
        self.lingers.fetch_and(was_used, SeqCst) && was_used
    }

    /// Whether something has been published that the index may lack.
    pub(super) fn is_behind(&self, index: &WalIndex) -> bool {
        self.stamp.load(SeqCst) != index.stamp()
    }

    pub(super) fn note_header(&self, header: &IndexHeader) {
        self.stamp.store(WalIndex::stamp_of(header), SeqCst);
        self.generation.store(WalIndex::generation_of(header), SeqCst);
    }
}

/// Counts a reader, which may then pin any LSN from the visible one on. It must [`release`].
pub(in crate::wal) fn lease(link: &Link, shared: &Shared) -> Result<()> {
    let readers = &link.readers;
    if readers.add() && !readers.is_behind(&link.share.index) && !link.share.board.has_failed() {
        if !readers.was_used.load(SeqCst) {
            readers.was_used.store(true, SeqCst);
        }
        return Ok(());
    }
    let mut at = link.lock(shared);
    let followed = shared.coordinator.check_open().and_then(|()| follow(&mut at));
    let resetting = at.share.board.get(Count::Resetting);
    if followed.is_ok()
        && shared.pages.inspect(|versions| resetting > versions.index.base() && resetting == versions.copied)
    {
        // It may fail, and the checkpoint then does without its reset.
        drop(retire(&mut at));
    }
    drop(at);
    link.announce(shared);
    followed.inspect_err(|_| release(link, shared))
}

pub(in crate::wal) fn release(link: &Link, shared: &Shared) {
    if link.readers.remove() && !link.readers.lingers.load(SeqCst) {
        let_go_if_unused(&mut link.lock(shared));
    }
}

pub(super) fn let_go_if_unused(at: &mut At<'_>) {
    let readers = &at.link.readers;
    if !readers.lingers.load(SeqCst) && readers.count.compare_exchange(HELD, 0, SeqCst, SeqCst).is_ok() {
        at.state.hold.release(at.share);
    }
}

/// For a log that will read no more.
pub(super) fn let_go(at: &mut At<'_>) {
    at.link.readers.count.fetch_and(!HELD, SeqCst);
    at.state.hold.release(at.share);
}

/// The one that the page index is of.
pub(in crate::wal) fn generation(link: &Link) -> u64 {
    link.readers.generation.load(SeqCst)
}

/// Whether what a reader at `lsn` has just read from the files was still there. If not, it must read again.
/// `generation` is from before the read.
pub(in crate::wal) fn vouch(link: &Link, shared: &Shared, lsn: Lsn, generation: u64) -> Result<bool> {
    let readers = &link.readers;
    let is_sound = generation == link.share.index.generation()
        && Hold::unpack(readers.hold.load(SeqCst)).is_intact(&link.share);
    if !is_sound {
        let mut at = link.lock(shared);
        shared.coordinator.check_open().and_then(|()| follow(&mut at))?;
    }
    if lsn.get() < link.condemned.load(SeqCst) {
        return Err(Error::incompatible(
            link.share.index.path(),
            "it was overwritten under this snapshot; take another",
        ));
    }
    Ok(is_sound)
}

/// Whether the process has a hold under which it may read up to `header`. If not, it tries to get one,
/// and the header must be read again.
pub(super) fn secure(at: &mut At<'_>, header: &IndexHeader, label: &Label) -> Result<bool> {
    let (share, readers, hold) = (at.share, &at.link.readers, at.state.hold);
    // Then mark 0 is enough, though the log be reset under it.
    let needs_no_frame = || {
        header.frames == 0
            || (header.salts, at.state.serial) == (label.salts, label.serial)
                && at.shared.pages.inspect(|versions| versions.index.at(Lsn::ZERO).end) == header.frames
    };
    let is_valid = match hold {
        Hold::None => false,
        Hold::At(_, frames) => hold.is_intact(share) && frames <= header.frames,
        Hold::Zero => readers.is_held() || share.index.copied() < header.frames || needs_no_frame(),
    };
    if is_valid {
        if !readers.is_held() {
            readers.hold.store(hold.pack(), SeqCst);
            readers.stamp.store(0, SeqCst);
            readers.count.fetch_or(HELD, SeqCst);
            at.link.keeper.attend(share, readers.lingers.load(SeqCst));
        }
        return Ok(true);
    }
    let (needs_no_frame, now) = (needs_no_frame(), Instant::now());
    if readers.is_held() {
        // Its value has been scribbled on, so a checkpoint may have passed any reader but the newest.
        at.state.doubts_readers = true;
        readers.generation.store(!WalIndex::generation_of(header), SeqCst);
    }
    let_go(at);
    let state = &mut *at.state;
    readers.lingers.store(state.held_at.replace(now).is_some_and(|then| now - then < HOT), SeqCst);
    if !(needs_no_frame && state.hold.try_zero(share)?) {
        let is_due = state.marked_at.is_none_or(|then| now - then >= MARK_EVERY);
        if is_due || !state.hold.try_within(share, 0..header.frames.saturating_add(1), || true)? {
            state.marked_at = Some(now);
            if !state.hold.try_at(share, header.frames, || true)?
                && !state.hold.try_within(share, 0..header.frames.saturating_add(1), || true)?
            {
                state.hold.try_zero(share)?;
            }
        }
    }
    Ok(false)
}

/// Saves the pages that older readers see, so that all up to `target` may be copied.
pub(super) fn carry(link: &Link, shared: &Shared, target: Lsn) -> Result<()> {
    let _carrying = link.carrying.lock();
    if link.state.lock().carried_to < target {
        shared.pages.carry(&*shared.options.file.storage, target)?;
        link.state.lock().carried_to = target;
    }
    Ok(())
}

/// Moves the mark up to the oldest state that is still read from the files. Returns `false` if it is
/// still in a checkpoint's way.
pub(super) fn move_up(at: &mut At<'_>) -> Result<bool> {
    let (share, pages, state) = (at.share, &at.shared.pages, &mut *at.state);
    let visible = pages.inspect(|versions| versions.visible);
    let oldest = pages.oldest_pin().map_or(visible, |pin| pin.max(state.carried_to).min(visible));
    let (frames, first) =
        pages.inspect(|versions| (versions.index.at(oldest).end, versions.index.at(Lsn::ZERO).end));
    let is_there = match state.hold {
        Hold::None => true,
        _ if state.published.frames == first => state.hold.try_zero(share)?,
        Hold::At(_, held) if held >= frames => true,
        hold => {
            let asked = share.board.get(Count::Asked);
            let wanted = pages.inspect(|versions| versions.index.at(asked).end);
            // A checkpoint looks at the marks one by one, and could miss both the old and the new.
            let may_leave = || {
                share.index.header().is_some_and(|header| header.frames <= frames)
                    || share.index.is_checkpointing().is_ok_and(|is_running| !is_running)
                    || asked <= oldest
                        && share.board.is_checkpointing().unwrap_or(false)
                        && share.board.get(Count::Asked) == asked
            };
            let is_in_the_way = asked <= oldest && !matches!(hold, Hold::At(_, held) if held >= wanted);
            let is_moved = state.hold.try_at(share, frames, may_leave)?
                || is_in_the_way && state.hold.try_within(share, wanted..frames, may_leave)?;
            if !is_moved && (is_in_the_way || frames == state.published.frames) {
                // Others may be waiting for this very mark to come free.
                state.hold.try_zero(share)?;
            }
            is_moved || !is_in_the_way
        }
    };
    at.link.readers.hold.store(state.hold.pack(), SeqCst);
    Ok(is_there)
}

/// SQLite's checkpoint waits for a mark that it once found too low, whatever its value has become. So while
/// one runs, a process keeps changing marks.
pub(super) fn step_aside(at: &mut At<'_>) -> Result<()> {
    let share = at.share;
    if let Hold::At(_, held) = at.state.hold
        && held > share.index.copied()
        && share.index.is_checkpointing()?
        && !share.board.is_checkpointing()?
    {
        let is_at_the_end = || share.index.header().is_some_and(|header| header.frames == held);
        if is_at_the_end() {
            at.state.hold.try_another_at(share, held, is_at_the_end)?;
            at.link.readers.hold.store(at.state.hold.pack(), SeqCst);
        }
    }
    Ok(())
}

/// Stops reading the log, if the database has all of it, so that anybody may reset it. Otherwise, or if a
/// tail is too far behind, it changes nothing. Returns that tail.
pub(super) fn retire(at: &mut At<'_>) -> Result<Option<Lsn>> {
    let (tails, pages) = (&at.shared.tails, &at.shared.pages);
    let written = at.state.is_ours.then_some(at.state.tip.lsn);
    let header = pages.inspect(|versions| {
        let (index, copied) = (&versions.index, versions.copied);
        (copied > index.base() && copied == written.unwrap_or(index.last()) && copied == versions.durable)
            .then(|| index.header.labelled(copied, index.header.database_id()))
    });
    if let Some(header) = header {
        match tails.gather(pages, false)? {
            Ok(commits) => {
                tails.carry(commits, header.base(), || pages.begin_generation(header, Start::InPlace, |_| {}))
            }
            Err(tail) => return Ok(Some(tail)),
        }
    }
    move_up(at).map(|_| None)
}
