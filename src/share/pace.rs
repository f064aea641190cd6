//! Gaps in which SQLite can get the write lock.
//!
//! walfold processes pass that lock among themselves, and a waiting SQLite only polls for it, at up to
//! 100 ms. So while SQLite is active and we are never idle, we leave short gaps, one of which it will
//! probably hit, and now and then one that it cannot miss.

use std::time::Duration;

use super::board::Time;
use super::index::MARKS;
use super::{Count, Presence, Share, since};
use crate::error::Result;

const WINDOW: Duration = Duration::from_millis(30);
const SHORT_GAP: Duration = Duration::from_millis(3);
const LONG_GAP: Duration = Duration::from_millis(120);
const BETWEEN_LONG_GAPS: Duration = Duration::from_secs(2);
/// Longer than any pause of a SQLite that waits.
const SQLITE_STAYS_ACTIVE: Duration = Duration::from_millis(400);
/// How often to ask whether the commits before a gap are published, and for how long.
const DRAINING: (Duration, Duration) = (Duration::from_micros(300), Duration::from_millis(200));

/// Whether a gap is due. Call with the baton.
pub(super) fn is_gap_due(share: &Share, presence: &Presence, now: u64) -> Result<bool> {
    let board = &share.board;
    let window = since(board.time(Time::WindowBegan), now);
    if window < WINDOW {
        return Ok(board.time(Time::Gap) != 0);
    }
    board.set_time(Time::WindowBegan, now);
    let idle = Duration::from_micros(board.set_time(Time::IdleInWindow, 0));
    let gap = if idle >= window / 2 || !is_sqlite_active(share, presence, now)? {
        board.set_time(Time::BusySince, now);
        Duration::ZERO
    } else if since(board.time(Time::BusySince), now) >= BETWEEN_LONG_GAPS {
        board.set_time(Time::BusySince, now);
        LONG_GAP
    } else if idle < window / 5 {
        SHORT_GAP
    } else {
        Duration::ZERO
    };
    board.set_time(Time::Gap, gap.as_micros() as u64);
    Ok(!gap.is_zero())
}

/// A writer begins each of its tries as a reader, and so moves a mark. A checkpoint has its lock.
fn is_sqlite_active(share: &Share, presence: &Presence, now: u64) -> Result<bool> {
    let Share { index, board } = share;
    if !presence.has_sqlite()? {
        return Ok(false);
    }
    let moved =
        (1..MARKS).filter(|mark| board.note_mark(*mark, index.mark(*mark)) != index.mark(*mark)).count();
    if moved > 0
        || index.reader().is_locked(super::index::mark_bytes(MARKS - 1..MARKS))?
        || index.is_checkpointing()? && !board.is_checkpointing()?
    {
        board.set_time(Time::SqliteSeen, now);
    }
    Ok(since(board.time(Time::SqliteSeen), now) < SQLITE_STAYS_ACTIVE)
}

/// What is left of a gap. It begins once all is published.
pub(super) fn rest_of_gap(share: &Share, now: u64) -> Result<Option<Duration>> {
    let board = &share.board;
    let gap = Duration::from_micros(board.time(Time::Gap)).min(LONG_GAP);
    if gap.is_zero() {
        return Ok(None);
    }
    let idle = since(board.time(Time::LetGo), now);
    if idle < DRAINING.1 && !is_all_published(share)? {
        return Ok(Some(DRAINING.0));
    }
    if idle >= gap {
        board.set_time(Time::Gap, 0);
    }
    Ok(gap.checked_sub(idle).filter(|rest| !rest.is_zero()))
}

/// Call when the baton has been taken.
pub(super) fn count_idle_time(share: &Share, now: u64) -> Result<()> {
    if is_all_published(share)? {
        let (board, idle) = (&share.board, now.saturating_sub(share.board.time(Time::LetGo)));
        board.set_time(Time::IdleInWindow, board.time(Time::IdleInWindow).saturating_add(idle));
    }
    Ok(())
}

fn is_all_published(share: &Share) -> Result<bool> {
    Ok(share.board.tip()?.lsn <= share.board.get(Count::Published))
}
