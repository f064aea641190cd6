//! [`Baton`]: one process's share of the right to append.
//!
//! It is SQLite's write lock held exclusively, or else that lock held shared together with a byte of the
//! board. The first is cheaper, and is what a process takes while no other has been writing.

use std::time::Duration;

use super::board::Time;
use super::{Presence, Share, clock, pace, since};
use crate::error::Result;
use crate::storage::Lock;
use crate::sync::spin_until;

/// How long a process may keep the baton, or keep taking it, while another wants it.
const QUANTUM: Duration = Duration::from_millis(1);
/// How long it then stands back, and how often it looks meanwhile.
const COURTESY: (Duration, Duration) = (Duration::from_millis(2), Duration::from_micros(200));
/// After this many turns in a row, a process takes itself to be alone.
const ALONE_AFTER: u32 = 8;
/// A peer wakes us, unless it dies. SQLite never does.
const POLL_PEER: Duration = Duration::from_millis(10);
const POLL_SQLITE: Duration = Duration::from_micros(400);
/// How long a process keeps its core before it sleeps: about a short transaction with cold caches.
const SPIN: Duration = Duration::from_micros(100);

/// Why the baton is not to be had.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Wait {
    /// Another walfold process has it, and says when it passes it on.
    Peer,
    /// Somebody who says nothing is in the way. Try again after this time.
    Busy(Duration),
    /// We are leaving it to others who may not come. That is no reason to refuse a caller.
    StandBack(Duration),
}

impl Wait {
    /// `passes` is from before the attempt.
    pub(crate) fn sleep(self, share: &Share, passes: u32, most: Duration) {
        let board = &share.board;
        let time = match self {
            Wait::Peer if spin_until(SPIN.min(most), || board.passes() != passes) => return,
            Wait::Peer => POLL_PEER,
            Wait::Busy(time) => time,
            Wait::StandBack(time) => return std::thread::sleep(time),
        };
        board.want();
        board.wait_for_pass(passes, time.min(most));
    }
}

#[derive(Debug, Default)]
pub(crate) struct Baton {
    write: Lock,
    has_byte: bool,
    /// Since when, and how often, it has been ours and no other's.
    streak: (u64, u32),
    stands_back_since: Option<u64>,
}

impl Baton {
    pub(crate) fn is_held(&self) -> bool {
        self.is_alone() || self.has_byte
    }

    /// Whether nobody else can write, publish or repair.
    pub(crate) fn is_alone(&self) -> bool {
        self.write == Lock::Exclusive
    }

    pub(crate) fn keeps_sqlite_out(&self) -> bool {
        self.write != Lock::None
    }

    /// Takes it, if it is this process's turn.
    pub(crate) fn try_take(&mut self, share: &Share, presence: &Presence) -> Result<Result<(), Wait>> {
        let (board, now) = (&share.board, clock());
        if let Some(rest) = pace::rest_of_gap(share, now)? {
            return Ok(Err(Wait::StandBack(rest)));
        }
        let was_ours = board.was_last_holder();
        if was_ours && self.has_outstayed(share, now) {
            self.stands_back_since.get_or_insert(now);
        }
        if let Some(began) = self.stands_back_since {
            if was_ours && since(began, now) < COURTESY.0 {
                return Ok(Err(Wait::StandBack(COURTESY.1)));
            }
            (self.stands_back_since, self.streak.0) = (None, now);
        }
        let is_alone = was_ours && self.streak.1 >= ALONE_AFTER && !board.is_wanted();
        if !(is_alone && self.write == Lock::None && self.try_take_alone(share)?)
            && let Err(wait) = self.try_take_at_once(share)?
        {
            return Ok(Err(wait));
        }
        self.streak =
            if board.was_last_holder() { (self.streak.0, self.streak.1.saturating_add(1)) } else { (now, 0) };
        board.set_last_holder();
        pace::count_idle_time(share, now)?;
        if pace::is_gap_due(share, presence, now)? {
            self.pass_on(share);
            return Ok(Err(Wait::StandBack(Duration::ZERO)));
        }
        Ok(Ok(()))
    }

    /// Takes it whoever's turn it is.
    pub(crate) fn try_take_at_once(&mut self, share: &Share) -> Result<Result<(), Wait>> {
        if self.is_held() {
            return Ok(Ok(()));
        }
        if !share.board.try_lock_baton(Lock::Exclusive)? {
            return Ok(Err(Wait::Peer));
        }
        let locked =
            if self.write == Lock::None { share.index.try_lock_write(Lock::Shared) } else { Ok(true) };
        if !matches!(locked, Ok(true)) {
            // Were we stopped while we wait, nobody could write.
            share.board.try_lock_baton(Lock::None)?;
            return locked.map(|_| Err(Wait::Busy(POLL_SQLITE)));
        }
        (self.has_byte, self.write) = (true, Lock::Shared);
        Ok(Ok(()))
    }

    /// Fails while any other process has an unpublished frame.
    pub(crate) fn try_take_alone(&mut self, share: &Share) -> Result<bool> {
        if !self.is_alone() && share.index.try_lock_write(Lock::Exclusive)? {
            self.write = Lock::Exclusive;
        }
        Ok(self.is_alone())
    }

    fn has_outstayed(&self, share: &Share, now: u64) -> bool {
        share.board.is_wanted() && self.streak.1 > 0 && since(self.streak.0, now) > QUANTUM
    }

    /// Whether its holder must pass it on before another transaction begins.
    pub(crate) fn is_owed(&mut self, share: &Share, presence: &Presence) -> Result<bool> {
        let now = clock();
        self.streak.1 = self.streak.1.saturating_add(1);
        if self.has_outstayed(share, now) {
            self.stands_back_since = Some(now);
        }
        Ok(self.stands_back_since.is_some() || pace::is_gap_due(share, presence, now)?)
    }

    /// Lets the next append. SQLite stays out.
    pub(crate) fn pass_on(&mut self, share: &Share) {
        if !self.is_held() {
            return;
        }
        // Neither can fail but in a process whose locks are gone.
        if self.is_alone() {
            drop(share.index.try_lock_write(Lock::Shared));
            self.write = Lock::Shared;
        }
        if std::mem::take(&mut self.has_byte) {
            drop(share.board.try_lock_baton(Lock::None));
        }
        share.board.set_time(Time::LetGo, clock());
        share.board.announce_pass();
    }

    /// Gives everything up.
    pub(crate) fn release(&mut self, share: &Share) {
        let was_held = self.is_held();
        if std::mem::take(&mut self.has_byte) {
            drop(share.board.try_lock_baton(Lock::None));
        }
        if std::mem::take(&mut self.write) != Lock::None {
            drop(share.index.try_lock_write(Lock::None));
            share.board.set_time(Time::LetGo, clock());
        }
        if was_held {
            share.board.announce_pass();
        }
    }
}
