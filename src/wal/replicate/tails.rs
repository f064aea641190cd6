//! [`Tails`]: where the live tails are, and the commits that a reset has kept in memory for them.

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use crate::batch::Commit;
use crate::error::Result;
use crate::lsn::Lsn;
use crate::sync::{Mutex, now};
use crate::wal::Options;
use crate::wal::read::{Pages, Versions};

/// The most that is carried over a reset. For a tail further behind, or one that stays behind for
/// longer than `reader_patience`, the log is kept.
const CARRY_BYTES: u64 = 32 << 20;

/// The last commit that a tail has yielded, and a number that tells it from the others.
pub(super) type Cursor = (Lsn, u64);

#[derive(Debug, Default)]
struct State {
    all: BTreeSet<Cursor>,
    /// Those that have not been found past their bound since they last moved.
    claiming: BTreeSet<Cursor>,
    next_id: u64,
    /// The last commits before this generation.
    carried: VecDeque<Commit>,
    carried_bytes: u64,
    /// Since when resets have been carrying a tail that is before this LSN.
    carrying_since: Option<(Lsn, Instant)>,
}

#[derive(Debug)]
pub(in crate::wal) struct Tails {
    state: Mutex<State>,
    max_lag_bytes: u64,
    ceiling: u64,
    patience: Duration,
}

impl State {
    /// The oldest position from which a tail can still go on.
    fn floor(&self, versions: &Versions) -> Lsn {
        Lsn::new(versions.index.base().get() - self.carried.len() as u64)
    }

    /// The log bytes that a tail has yet to read, taking all carried commits for its own if any are.
    fn lag(&self, versions: &Versions, after: Lsn) -> u64 {
        let carried = if after < versions.index.base() { self.carried_bytes } else { 0 };
        carried + versions.index.bytes_between(after, versions.durable)
    }

    fn insert(&mut self, cursor: Cursor) {
        self.all.insert(cursor);
        self.claiming.insert(cursor);
    }
}

impl Tails {
    pub(in crate::wal) fn new(options: &Options) -> Tails {
        Tails {
            state: Mutex::default(),
            max_lag_bytes: options.max_tail_lag_bytes,
            ceiling: options.ceiling(),
            patience: options.reader_patience,
        }
    }

    pub(in crate::wal) fn exist(&self) -> bool {
        !self.state.lock().all.is_empty()
    }

    /// Starts a tail where `choose`, given the oldest position that is left, says.
    pub(super) fn add(
        &self,
        pages: &Pages,
        choose: impl FnOnce(&Versions, Lsn) -> Result<Lsn>,
    ) -> Result<Cursor> {
        let mut state = self.state.lock();
        let cursor = (pages.inspect(|versions| choose(versions, state.floor(versions)))?, state.next_id);
        state.next_id += 1;
        state.insert(cursor);
        Ok(cursor)
    }

    /// Moves a tail, or takes it out, and frees the commits that all have passed.
    pub(super) fn shift(&self, pages: &Pages, from: Cursor, to: Option<Cursor>) {
        let mut state = self.state.lock();
        state.all.remove(&from);
        state.claiming.remove(&from);
        to.into_iter().for_each(|to| state.insert(to));
        if !state.carried.is_empty() {
            let (floor, base) = pages.inspect(|versions| (state.floor(versions), versions.index.base()));
            let oldest = state.all.range((floor, 0)..).next().map_or(base, |(after, _)| base.min(*after));
            let passed: u64 = state
                .carried
                .drain(..oldest.since(floor) as usize)
                .map(|commit| commit.frames.log_bytes())
                .sum();
            state.carried_bytes -= passed;
        }
    }

    /// The durable commit `lsn`, verified; `None` if it is gone.
    pub(super) fn read(&self, pages: &Pages, lsn: Lsn) -> Result<Option<Commit>> {
        Ok(pages.read_commit(lsn)?.or_else(|| {
            let state = self.state.lock();
            let slot = lsn.since(pages.inspect(|versions| state.floor(versions))).checked_sub(1)?;
            state.carried.get(slot as usize).cloned()
        }))
    }

    /// The oldest tail that is within its bound, and so has a claim on the log.
    pub(in crate::wal) fn oldest(&self, pages: &Pages) -> Option<Lsn> {
        self.oldest_with_lag(pages).map(|(after, _)| after)
    }

    /// That tail, if the log must be kept for it.
    pub(in crate::wal) fn too_far_to_carry(&self, pages: &Pages) -> Option<Lsn> {
        let (after, lag) = self.oldest_with_lag(pages)?;
        let since = self.state.lock().carrying_since.filter(|(goal, _)| after < *goal);
        let has_outstayed =
            since.is_some_and(|(_, since)| now().saturating_duration_since(since) >= self.patience);
        (lag > CARRY_BYTES || has_outstayed).then_some(after)
    }

    fn oldest_with_lag(&self, pages: &Pages) -> Option<(Lsn, u64)> {
        let mut state = self.state.lock();
        loop {
            let (after, _) = *state.claiming.first()?;
            let claim = pages.inspect(|versions @ Versions { index, durable, .. }| {
                // The commit that it is reading does not count, or any huge one would shake off every tail.
                let (lag, next) =
                    (state.lag(versions, after), index.bytes_between(after, after.plus(1).min(*durable)));
                // One that keeps its distance, too far to be carried, would let the log grow for ever.
                let growth = index.bytes_between(index.base(), *durable).saturating_sub(self.ceiling);
                let cost = if lag > CARRY_BYTES { lag.max(growth) } else { lag };
                (after >= state.floor(versions) && cost - next <= self.max_lag_bytes).then_some((after, lag))
            });
            if claim.is_some() {
                return claim;
            }
            state.claiming.pop_first();
        }
    }

    /// With flushing paused: the commits that tails have yet to read. Or else the tail that needs too
    /// much, unless the log is reset `regardless`.
    pub(in crate::wal) fn gather(
        &self,
        pages: &Pages,
        regardless: bool,
    ) -> Result<Result<VecDeque<Commit>, Lsn>> {
        if let Some(tail) = self.too_far_to_carry(pages).filter(|_| !regardless) {
            return Ok(Err(tail));
        }
        let (mut commits, durable) = (VecDeque::new(), pages.inspect(|versions| versions.durable));
        let oldest = self.oldest_with_lag(pages).filter(|(_, lag)| *lag <= CARRY_BYTES);
        for lsn in oldest.map_or(durable, |(after, _)| after).get()..durable.get() {
            match self.read(pages, Lsn::new(lsn + 1))? {
                Some(commit) => commits.push_back(commit),
                // Carried by the last reset, and since passed by its tail.
                None => commits.clear(),
            }
        }
        Ok(Ok(commits))
    }

    /// Keeps what [`gather`](Self::gather) gave, from the instant at which `reset` starts the log
    /// afresh after `base`.
    pub(in crate::wal) fn carry(&self, commits: VecDeque<Commit>, base: Lsn, reset: impl FnOnce()) {
        let mut state = self.state.lock();
        reset();
        let oldest = Lsn::new(base.get() - commits.len() as u64);
        let earlier = state.carrying_since.filter(|(goal, _)| oldest < *goal);
        state.carrying_since = earlier.or_else(|| (!commits.is_empty()).then(|| (base, now())));
        state.carried_bytes = commits.iter().map(|commit| commit.frames.log_bytes()).sum();
        let passed = std::mem::replace(&mut state.carried, commits);
        drop((state, passed));
    }
}
