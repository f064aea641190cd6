//! Folding the log into the database.
//!
//! 1. Flush, so that all that was submitted is synced in the log. That LSN is the goal.
//! 2. Wait a little for readers older than the goal, but never while submitters wait for us.
//! 3. Copy up to the oldest reader and sync the database, while commits go on.
//! 4. Pause flushing. Carry what the remaining readers need into memory, copy the rest, sync the database,
//!    and only then write and sync the log's new header.
//!
//! Step 4 reads the durable LSN *after* it has paused flushing, so no commit can slip in between
//! the last copy and the reset. Until the new header is durable, recovery replays the whole log over
//! whatever mix of old and new pages the database holds.

use std::time::Instant;

use super::handle::Shared;
use crate::error::Result;
use crate::format::Header;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};

/// With no more than this left to copy, another round beside the commits gains nothing.
const SMALL_REST_BYTES: u64 = 1 << 20;

/// By the last of these the log is at its ceiling, if it has one, and readers can catch up.
const RESET_ATTEMPTS: usize = 4;

/// How far a checkpoint goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CheckpointMode {
    /// Copies what no reader is in the way of. It waits for none, and does not reset the log.
    Passive,
    /// Copies everything and resets the log, keeping its space for reuse.
    Restart,
    /// As `Restart`, and cuts the log down to its header.
    Truncate,
}

/// What a checkpoint achieved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct CheckpointResult {
    lsn: Lsn,
    pages_copied: u64,
    was_reset: bool,
    held_by: Option<Lsn>,
}

impl CheckpointResult {
    /// The database file now holds every commit up to this one.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// The pages that it wrote to the database.
    pub fn pages_copied(&self) -> u64 {
        self.pages_copied
    }

    /// Whether the log starts afresh.
    pub fn was_reset(&self) -> bool {
        self.was_reset
    }

    /// The LSN of the snapshot, transaction or tail that kept it from going further.
    pub fn held_by(&self) -> Option<Lsn> {
        self.held_by
    }
}

/// A reader in a checkpoint's way, and the LSN that it must reach.
#[derive(Clone, Copy, Debug)]
pub(super) struct Held {
    by: Lsn,
    goal: Lsn,
}

/// The last step of a checkpoint.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reset {
    /// The length to which a longer log file is cut.
    pub(super) keep_bytes: u64,
    /// Resets whatever the readers need. Only for a log whose snapshots are over.
    pub(super) forced: bool,
    pub(super) new_database_id: Option<u32>,
}

impl Reset {
    pub(super) const FINAL: Reset = Reset { keep_bytes: 0, forced: true, new_database_id: None };
}

impl Shared {
    /// Checkpoints up to at least `goal`, or all that is submitted. A failure poisons the log: the
    /// database may have lost writes that a later sync would claim, or the log has damage that
    /// recovery would stop at, and commits behind that must not be acknowledged.
    pub(super) fn checkpoint(&self, mode: CheckpointMode, goal: Option<Lsn>) -> Result<CheckpointResult> {
        let flushed = self.coordinator.force_flush()?;
        let one_at_a_time = self.checkpointing.lock();
        self.coordinator.check_open()?;
        let result =
            self.coordinator.poison_on_failure(|| self.run_checkpoint(mode, goal.unwrap_or(flushed)));
        drop(one_at_a_time);
        self.coordinator.wake_submitters();
        result
    }

    fn run_checkpoint(&self, mode: CheckpointMode, goal: Lsn) -> Result<CheckpointResult> {
        let mut pages_copied = 0;
        let held = if mode == CheckpointMode::Passive {
            let holder = self.store.state.lock().readers.oldest_pin().filter(|pin| *pin < goal);
            pages_copied = self.copy_beside_commits(false)?;
            holder.map(|by| Held { by, goal })
        } else {
            let keep_bytes = if mode == CheckpointMode::Truncate { 0 } else { self.options.ceiling() };
            self.copy_and_reset(
                goal,
                Reset { keep_bytes, forced: false, new_database_id: None },
                &mut pages_copied,
            )?
        };
        let was_reset = mode != CheckpointMode::Passive && held.is_none();
        let mut state = self.store.state.lock();
        // A reader that was carried over is named too, since it is the next to hold the log back.
        let waited_for = state.patient_since.map(|(goal, _)| goal);
        state.missed_goal = held.map(|held| held.goal).or(waited_for).or(state.missed_goal);
        self.store.readers_changed(&mut state);
        self.store.metrics.record_checkpoint(pages_copied, was_reset);
        Ok(CheckpointResult { lsn: state.copied, pages_copied, was_reset, held_by: held.map(|held| held.by) })
    }

    fn copy_and_reset(&self, mut goal: Lsn, reset: Reset, pages: &mut u64) -> Result<Option<Held>> {
        let mut held = None;
        for attempt in 0..RESET_ATTEMPTS {
            // Readers that need too much to be carried must be waited for, with the log's size held.
            held = self.wait_for_readers(goal, attempt > 0);
            if held.is_some() {
                break;
            }
            *pages += self.copy_beside_commits(true)?;
            held = self.reset(reset, pages)?;
            let Some(held) = held else { return Ok(None) };
            let mut state = self.store.state.lock();
            (goal, state.stalled_at, state.patient_since) = (held.goal, None, None);
        }
        let mut state = self.store.state.lock();
        (state.stalled_at, state.submitters_wait) = (held.map(|held| held.goal), false);
        drop(state);
        // Submitters need not sit out a copy that will not make room.
        self.coordinator.wake_submitters();
        *pages += self.copy_beside_commits(false)?;
        Ok(held)
    }

    /// Step 2. Returns the reader that has outstayed the patience, if any.
    fn wait_for_readers(&self, goal: Lsn, insist: bool) -> Option<Held> {
        let mut state = self.store.state.lock();
        // The clock runs on for a reader that an earlier checkpoint has waited for, or carried over.
        let still_there = state.patient_since.filter(|(earlier, _)| state.holder(*earlier).is_some());
        let (goal, since) =
            *state.patient_since.insert(still_there.unwrap_or_else(|| (goal, Instant::now())));
        let deadline = since.checked_add(self.options.reader_patience);
        while let Some(holder) = state.holder(goal) {
            if state.closing || deadline.is_some_and(|deadline| Instant::now() >= deadline) {
                return Some(Held { by: holder, goal });
            }
            if state.submitters_wait && !insist {
                break;
            }
            self.watch_readers(&mut state, goal, deadline);
        }
        None
    }

    /// Copies up to the oldest pin; to `catch_up`, again while that leaves much less each time.
    fn copy_beside_commits(&self, catch_up: bool) -> Result<u64> {
        let (mut total, mut last) = (0, u64::MAX);
        loop {
            let state = self.store.state.lock();
            let target = state.readers.oldest_pin().map_or(state.durable, |pin| pin.min(state.durable));
            let rest = state.index.bytes_between(state.copied, target);
            drop(state);
            if last != u64::MAX && (!catch_up || rest <= SMALL_REST_BYTES || rest > last / 2) {
                return Ok(total);
            }
            total += self.copy_up_to(target)?;
            last = rest;
        }
    }

    /// Step 4. Adds the pages that it copies to `pages`, or names a reader that needs too much to
    /// be carried over.
    pub(super) fn reset(&self, reset: Reset, pages: &mut u64) -> Result<Option<Held>> {
        let mut log = self.store.writer()?;
        let pause = Stopwatch::start();
        let mut forgotten = Vec::new();
        // Guarded as a whole: a flusher is probably waiting for the lock, and after a failure it must
        // not acknowledge anything in the moment before the log is poisoned.
        let held = log.guarded(|log| {
            let durable = log.durable_lsn();
            let commits = match self.carry(durable, reset.forced)? {
                Ok(commits) => commits,
                Err(by) => return Ok(Some(Held { by, goal: durable })),
            };
            *pages += self.copy_up_to(durable)?;

            let id = reset.new_database_id.unwrap_or(log.header.database_id());
            let is_new = log.frames > 0 || id != log.header.database_id();
            let header = if is_new { Header::new(log.header.page_size, durable, id) } else { log.header };
            let mut state = self.store.state.lock();
            // Readers move to the database before the first old frame can be overwritten or cut.
            self.store.announce_move(&state);
            forgotten = state.begin_generation(header);
            state.carried.set_commits(commits);
            self.store.publish_sizes(&state);
            drop(state);
            if is_new {
                log.restart(header)?;
            }
            log.trim(reset.keep_bytes).map(|()| None)
        });
        drop(log);
        self.store.metrics.record_since(pause, Phase::CheckpointPause);
        held
    }
}
