//! [`Hold`]: the one read mark that stands for all of a process's readers.
//!
//! A mark from 1 on keeps the log from being reset, and frames past its value from being copied. Mark 0
//! keeps anything from being copied, and so also from a reset, unless all is copied already.

use std::ops::Range;

use super::board::Time;
use super::index::{MARKS, UNUSED, mark_bytes};
use super::{Share, clock};
use crate::error::Result;
use crate::storage::Lock;

/// The last is left to SQLite, so that it can always show that it is there.
const USED: Range<usize> = 1..MARKS - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Hold {
    #[default]
    None,
    Zero,
    /// A mark, and its value.
    At(usize, u32),
}

fn set_mark(share: &Share, mark: usize, frames: u32) {
    if share.board.note_mark(mark, frames) != share.index.mark(mark) {
        share.board.set_time(Time::SqliteSeen, clock());
    }
    share.index.set_mark(mark, frames);
}

/// Raises the marks below `frames` that nobody holds. Returns the most that the others let be copied.
pub(crate) fn clear_marks(share: &Share, frames: u32) -> Result<u32> {
    (1..MARKS).try_fold(frames, |safe, mark| {
        let value = share.index.mark(mark);
        if value >= safe {
            return Ok(safe);
        }
        let Some(_locked) = share.index.try_lock_marks(mark..mark + 1)? else { return Ok(value) };
        // A reader that may not write needs one that is in use.
        set_mark(share, mark, if mark == 1 { safe } else { UNUSED });
        Ok(safe)
    })
}

impl Hold {
    /// Call with all marks but 0 locked, for a log that starts afresh.
    pub(crate) fn reset_marks(share: &Share) {
        (1..MARKS).for_each(|mark| set_mark(share, mark, if mark == 1 { 0 } else { UNUSED }));
    }

    /// Gives those that nobody holds sound values, for a log of `frames`.
    pub(crate) fn mend_marks(share: &Share, frames: u32) -> Result<()> {
        share.index.set_mark(0, 0);
        for mark in 1..MARKS {
            if let Some(_locked) = share.index.try_lock_marks(mark..mark + 1)? {
                set_mark(share, mark, if mark == 1 { frames } else { UNUSED });
            }
        }
        Ok(())
    }

    fn mark(self) -> Option<usize> {
        match self {
            Hold::None => None,
            Hold::Zero => Some(0),
            Hold::At(mark, _) => Some(mark),
        }
    }

    /// Whether nobody has scribbled on its value.
    pub(crate) fn is_intact(self, share: &Share) -> bool {
        !matches!(self, Hold::At(mark, frames) if share.index.mark(mark) != frames)
    }

    /// As one word, to be looked at with no lock.
    pub(crate) fn pack(self) -> u64 {
        if let Hold::At(mark, frames) = self { (mark as u64) << 32 | u64::from(frames) } else { 0 }
    }

    pub(crate) fn unpack(word: u64) -> Hold {
        if word == 0 { Hold::Zero } else { Hold::At((word >> 32) as usize, word as u32) }
    }

    /// Takes `next` in place of this one, with no moment between the two.
    fn replace_with(&mut self, share: &Share, next: Hold) {
        if let Some(mark) = self.mark().filter(|mark| Some(*mark) != next.mark()) {
            share.index.reader().unlock(mark_bytes(mark..mark + 1));
        }
        *self = next;
    }

    pub(crate) fn release(&mut self, share: &Share) {
        self.replace_with(share, Hold::None);
    }

    /// Fails while a checkpoint copies.
    pub(crate) fn try_zero(&mut self, share: &Share) -> Result<bool> {
        let is_taken =
            *self == Hold::Zero || share.index.reader().try_lock(mark_bytes(0..1), Lock::Shared)?;
        if is_taken {
            self.replace_with(share, Hold::Zero);
        }
        Ok(is_taken)
    }

    /// Takes the highest mark within `frames`, if one is to be had. `may_leave` is asked while both the old
    /// and the new are held.
    pub(crate) fn try_within(
        &mut self,
        share: &Share,
        frames: Range<u32>,
        may_leave: impl Fn() -> bool,
    ) -> Result<bool> {
        let mut marks: [_; USED.end - USED.start] =
            std::array::from_fn(|at| (share.index.mark(USED.start + at), USED.start + at));
        marks.sort_unstable();
        for (value, mark) in marks.into_iter().rev().filter(|(value, _)| frames.contains(value)) {
            let (reader, bytes) = (share.index.reader(), mark_bytes(mark..mark + 1));
            if self.mark() != Some(mark) && reader.try_lock(bytes.clone(), Lock::Shared)? {
                if share.index.mark(mark) == value && may_leave() {
                    self.replace_with(share, Hold::At(mark, value));
                    return Ok(true);
                }
                reader.unlock(bytes);
            }
        }
        Ok(false)
    }

    /// Takes a mark of exactly `frames`: one that has that value, or one that nobody else holds.
    pub(crate) fn try_at(
        &mut self,
        share: &Share,
        frames: u32,
        may_leave: impl Fn() -> bool,
    ) -> Result<bool> {
        if matches!(*self, Hold::At(_, held) if held == frames) && self.is_intact(share) {
            return Ok(true);
        }
        self.try_another_at(share, frames, may_leave)
    }

    /// As [`try_at`](Self::try_at), but not the mark that it has.
    pub(crate) fn try_another_at(
        &mut self,
        share: &Share,
        frames: u32,
        may_leave: impl Fn() -> bool,
    ) -> Result<bool> {
        if self.try_within(share, frames..frames.saturating_add(1), &may_leave)? {
            return Ok(true);
        }
        let own = self.mark();
        // Never its own: a checkpoint of SQLite's may be waiting for that to come free.
        for mark in USED.filter(|mark| own != Some(*mark)) {
            let (reader, bytes) = (share.index.reader(), mark_bytes(mark..mark + 1));
            if reader.try_lock(bytes.clone(), Lock::Exclusive)? {
                set_mark(share, mark, frames);
                if !may_leave() {
                    reader.unlock(bytes);
                    return Ok(false);
                }
                self.replace_with(share, Hold::At(mark, frames));
                return reader.try_lock(bytes, Lock::Shared);
            }
        }
        Ok(false)
    }
}
