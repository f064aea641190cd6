//! When a background checkpoint is due, and who waits for it. It has no I/O, lock or clock.
//!
//! ```text
//!            log reaches threshold            a commit cannot go on without it
//!    Idle ──────────────────────────▶ Due ───────────────────────────────────▶ Urgent
//!     ▲                                │                                         │
//!     │ reset, from any state          │ a tail is too far behind     no room on │ the disk
//!     │                                ▼                                         ▼
//!  CatchingUp ◀─── it moves up ────── Held          Postponed ◀── reported ─── Failed
//!     ▲                                                 │
//!     └──────────────── the log has grown further ──────┘
//! ```
//!
//! Submitters wait only in the states in which the checkpoint is running, and a running checkpoint
//! waits for no reader. So no commit waits for a reader. `Urgent` can end in `Held` too, and `Due` and
//! `CatchingUp` in `Postponed`.

use crate::error::{Error, Result};
use crate::format::HEADER_LEN;
use crate::lsn::Lsn;

/// A full disk lowers the threshold no further than this.
const LEAST_THRESHOLD: u64 = 256 << 10;

#[derive(Clone, Debug)]
enum State {
    Idle,
    /// Submitters wait at the ceiling.
    Due,
    /// As `Due`, and so do those for whom the file would have to grow.
    Urgent,
    /// The tail at this LSN needs the log, which grows.
    Held(Lsn),
    /// Due, for a log that was allowed past its ceiling. Stopping the writers now would be a stall.
    CatchingUp,
    /// An urgent checkpoint found no room. The commit that waited for it is to hear so.
    Failed {
        cause: Error,
        retry_at: u64,
    },
    /// The log grows, until it is this long.
    Postponed {
        retry_at: u64,
    },
    Closed,
}

/// What becomes of a commit that is not refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::wal) enum Verdict {
    /// It goes in if the file is long enough, or may grow.
    Enter { may_grow: bool },
    /// A checkpoint is running, and will make room.
    Wait,
}

/// A commit at the door, in bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    /// The log's length before it.
    pub(super) used: u64,
    pub(super) bytes: u64,
    /// The most that the log may ever be.
    pub(super) limit: u64,
}

#[derive(Clone, Debug)]
pub(in crate::wal) struct Plan {
    state: State,
    /// `None` if checkpoints are manual.
    configured: Option<u64>,
    /// Less than that for a while after the disk was full.
    threshold: u64,
    /// The most that a reset leaves of the file, whatever the threshold.
    most_kept: u64,
    /// While a long copy paces the commits, they wait with the log longer than this.
    pace: Option<u64>,
}

impl Plan {
    pub(super) fn new(threshold: Option<u64>) -> Plan {
        let (configured, threshold) = (threshold, threshold.unwrap_or(u64::MAX));
        Plan { state: State::Idle, configured, threshold, most_kept: u64::MAX, pace: None }
    }

    /// It takes effect with the next commit.
    #[cfg(feature = "vfs")]
    pub(in crate::wal) fn set_threshold(&mut self, threshold: Option<u64>) {
        if threshold != self.configured {
            (self.configured, self.threshold) = (threshold, threshold.unwrap_or(u64::MAX));
        }
    }

    #[cfg(feature = "vfs")]
    pub(in crate::wal) fn set_kept_bytes(&mut self, bytes: Option<u64>) {
        self.most_kept = bytes.unwrap_or(u64::MAX);
    }

    pub(super) fn set_pace(&mut self, pace: Option<u64>) {
        self.pace = pace;
    }

    pub(super) fn is_due(&self) -> bool {
        matches!(self.state, State::Due | State::Urgent | State::CatchingUp)
    }

    pub(super) fn is_held(&self) -> bool {
        matches!(self.state, State::Held(_))
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed)
    }

    /// The length to which a reset cuts the file.
    pub(super) fn kept_bytes(&self) -> u64 {
        self.ceiling().min(self.most_kept)
    }

    /// The length at which submitters wait.
    fn ceiling(&self) -> u64 {
        self.threshold.saturating_mul(2)
    }

    /// Whoever is told to wait has made the checkpoint due, or is being paced by one.
    pub(super) fn judge(&mut self, Demand { used, bytes, limit }: Demand) -> Result<Verdict> {
        if used + bytes > limit {
            return match &self.state {
                State::Held(tail) => Err(Error::LogFull { limit, held_by: Some(*tail) }),
                State::Failed { cause, .. } => Err(cause.clone()),
                _ if self.configured.is_none() || HEADER_LEN as u64 + bytes > limit => {
                    Err(Error::LogFull { limit, held_by: None })
                }
                _ => Ok(self.wait_in(State::Urgent)),
            };
        }
        // Below the threshold anything goes in, or a huge batch would never find room.
        let is_over = used >= self.threshold && used > HEADER_LEN as u64;
        let must_wait = is_over && used + bytes > self.ceiling();
        Ok(match self.state {
            State::Idle | State::Due if must_wait => self.wait_in(State::Due),
            State::Urgent if must_wait => Verdict::Wait,
            _ if self.pace.is_some_and(|pace| used > pace) => Verdict::Wait,
            _ => Verdict::Enter { may_grow: !matches!(self.state, State::Urgent) },
        })
    }

    fn wait_in(&mut self, state: State) -> Verdict {
        self.change(state);
        Verdict::Wait
    }

    fn change(&mut self, state: State) {
        if !self.is_closed() {
            self.state = state;
        }
    }

    /// A commit has been refused, so the next one may have the checkpoint tried again.
    pub(super) fn refused(&mut self) {
        if let State::Failed { retry_at, .. } = self.state {
            self.state = State::Postponed { retry_at };
        }
    }

    /// A commit has made the log `used` bytes long.
    pub(super) fn entered(&mut self, used: u64) {
        match self.state {
            State::Idle if used >= self.threshold && used > HEADER_LEN as u64 => self.state = State::Due,
            State::Failed { retry_at, .. } | State::Postponed { retry_at } => {
                self.state = if used >= retry_at { State::CatchingUp } else { State::Postponed { retry_at } };
            }
            _ => {}
        }
    }

    /// A log that has frames cannot grow past `len`. Returns whether a checkpoint will see to that.
    pub(super) fn disk_is_full(&mut self, len: u64) -> bool {
        if self.configured.is_none()
            || matches!(self.state, State::Held(_) | State::Failed { .. } | State::Closed)
        {
            self.refused();
            return false;
        }
        // So that the log leaves half of what it has taken.
        self.threshold = self.threshold.min((len / 4).max(LEAST_THRESHOLD));
        self.state = State::Urgent;
        true
    }

    /// The log has been reset, by anybody, and queued commits make it `used` bytes long.
    pub(super) fn was_reset(&mut self, used: u64) {
        if let Some(configured) = self.configured.filter(|_| !matches!(self.state, State::Urgent)) {
            self.threshold = configured.min(self.threshold.saturating_add(self.threshold / 8));
        }
        self.change(State::Idle);
        self.entered(used);
    }

    /// The background checkpoint cannot carry the tail at `tail`.
    pub(super) fn was_held(&mut self, tail: Lsn) {
        self.change(State::Held(tail));
    }

    /// The oldest tail that is too far behind is now `tail`.
    pub(super) fn tails_moved(&mut self, tail: Option<Lsn>) {
        if self.is_held() {
            self.state = tail.map_or(State::CatchingUp, State::Held);
        }
    }

    /// The background checkpoint of a log of `used` bytes found the disk full, or another process in its way.
    pub(super) fn found_no_room(&mut self, cause: Error, used: u64) {
        let retry_at = used.saturating_add(self.threshold / 4);
        self.change(match self.state {
            State::Urgent => State::Failed { cause, retry_at },
            _ => State::Postponed { retry_at },
        });
    }

    pub(super) fn close(&mut self) {
        self.state = State::Closed;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const ENTER: Verdict = Verdict::Enter { may_grow: true };

    fn judge(plan: &mut Plan, used: u64, bytes: u64) -> Result<Verdict> {
        plan.judge(Demand { used, bytes, limit: 100 * MIB })
    }

    fn due() -> Plan {
        let mut plan = Plan::new(Some(8 * MIB));
        plan.entered(8 * MIB - 1);
        assert!(!plan.is_due());
        plan.entered(8 * MIB);
        assert!(plan.is_due());
        plan
    }

    #[test]
    fn submitters_wait_at_twice_the_threshold_but_anything_enters_below_the_threshold() {
        let mut plan = due();
        assert_eq!(judge(&mut plan, 14 * MIB, MIB).unwrap(), ENTER);
        assert_eq!(judge(&mut plan, 15 * MIB + 1, MIB).unwrap(), Verdict::Wait);
        plan.was_reset(MIB);
        assert_eq!((judge(&mut plan, MIB, 50 * MIB).unwrap(), plan.is_due()), (ENTER, false));
    }

    #[test]
    fn nobody_waits_for_a_tail_nor_for_the_backlog_that_it_leaves() {
        let (mut plan, tail) = (due(), Lsn::new(5));
        plan.was_held(tail);
        assert_eq!((judge(&mut plan, 50 * MIB, MIB).unwrap(), plan.is_due()), (ENTER, false));
        let refusal = judge(&mut plan, 100 * MIB, MIB);
        assert!(matches!(refusal, Err(Error::LogFull { held_by, .. }) if held_by == Some(tail)));
        assert!(!plan.disk_is_full(50 * MIB));
        plan.tails_moved(None);
        assert_eq!((judge(&mut plan, 50 * MIB, MIB).unwrap(), plan.is_due()), (ENTER, true));
    }

    #[test]
    fn on_a_full_disk_each_commit_gets_one_checkpoint_and_then_its_answer() {
        let mut plan = Plan::new(Some(64 * MIB));
        for _ in 0..3 {
            assert!(plan.disk_is_full(8 * MIB) && plan.is_due());
            assert_eq!(judge(&mut plan, MIB, MIB).unwrap(), Verdict::Enter { may_grow: false });
            plan.found_no_room(Error::Panicked, MIB);
            assert!(!plan.disk_is_full(8 * MIB) && !plan.is_due());
        }
        plan.entered(2 * MIB);
        assert!(plan.is_due());
    }

    #[test]
    fn a_full_disk_lowers_the_threshold_for_a_while() {
        let mut plan = Plan::new(Some(64 * MIB));
        plan.disk_is_full(32 * MIB);
        plan.was_reset(0);
        assert_eq!(plan.ceiling(), 16 * MIB);
        (0..20).for_each(|_| plan.was_reset(0));
        assert_eq!(plan.ceiling(), 128 * MIB);
    }

    #[test]
    fn whoever_is_told_to_wait_has_a_checkpoint_that_is_due() {
        let mut rng = fastrand::Rng::with_seed(1);
        for threshold in [None, Some(1), Some(8 * MIB), Some(500 * MIB)] {
            let mut plan = Plan::new(threshold);
            for _ in 0..20_000 {
                let used = rng.u64(32..100 * MIB);
                match rng.u8(..8) {
                    0 => plan.was_reset(used),
                    1 if plan.is_due() => plan.was_held(Lsn::ZERO),
                    2 => plan.tails_moved(rng.bool().then_some(Lsn::ZERO)),
                    3 if plan.is_due() => plan.found_no_room(Error::Panicked, used),
                    4 => assert!(!plan.disk_is_full(used) || plan.is_due()),
                    5 => plan.entered(used),
                    _ => {
                        let waits =
                            judge(&mut plan, used, rng.u64(..30 * MIB)).is_ok_and(|verdict| verdict != ENTER);
                        assert!(!waits || plan.is_due(), "{plan:?}");
                    }
                }
                assert!(threshold.is_some() || !plan.is_due());
            }
        }
    }
}
