//! One turn as the flusher: gather, flush, hand over, wake.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use super::coordinator::{Coordinator, State};
use super::gather::Awaited;
use crate::batch::Commit;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::sync::wake_all;
use crate::sync::{MutexGuard, now, yield_until};

/// How long `Adaptive` yields before it sleeps. The writers that it expects are runnable, and
/// being woken from a sleep takes a good part of a fast disk's flush time.
const SPIN: Duration = Duration::from_micros(300);

/// How often a flusher counts the line again. Writers that leave it without a commit wake nobody.
const RECOUNT: Duration = Duration::from_millis(1);

/// Less is not worth a write of its own.
const EARLY_WRITE_BYTES: u64 = if cfg!(all(test, walfold_loom)) { 1 } else { 64 << 10 };

impl Coordinator {
    /// Takes the free role and flushes the oldest group. Returns the durable LSN; a failure has
    /// poisoned the log.
    pub(super) fn flush_next<'a>(&'a self, mut state: MutexGuard<'a, State>) -> Lsn {
        state.has_flusher = true;
        let mut state = self.gather(state);
        let Some(group) = state.epochs.start_flush() else { return self.durable_lsn() };
        let (commits, queued, last) =
            (std::mem::take(&mut group.commits), std::mem::take(&mut group.queued), group.last);
        drop(state);

        let started = now();
        self.metrics.record_each_since(&queued, Phase::Queue);
        drop(self.poison_on_failure(|| {
            self.sink.flush(&commits, last, &|| self.raise_durable(last))?;
            self.complete(started, commits);
            Ok(())
        }));
        self.durable_lsn()
    }

    fn complete(&self, started: Instant, commits: Vec<Commit>) {
        let ended = now();
        let mut wakers = Vec::new();
        let mut state = self.state.lock();
        let Some(group) = state.epochs.complete_flush() else { return };
        state.has_flusher = false;
        state.writers -= group.writers;
        let queued = state.writers;
        state.gatherer.flush_completed(group.writers, queued, started, ended);
        let is_followed = state.epochs.unflushed() > 0;
        state.gatherer.note_group(group.frames, is_followed);
        state.awaiting_lsn.take_up_to(group.last, &mut wakers);
        self.grant_room(&mut state, &mut wakers);
        let served = if self.leaves_flushing_to_background(&state) { state.demand } else { Lsn::ZERO };
        let next = state
            .epochs
            .first_with_sleepers()
            .filter(|group| group.last > served && !self.config.dedicated_flusher);
        let next = next.map(|group| Arc::clone(&group.gate));
        let more_is_due = state.demand > group.last;
        let is_run = state.gatherer.is_in_a_run(&self.config);
        self.publish_queue(&state);
        drop(state);

        // The next flusher first, so that the disk works while the others wake.
        if let Some(gate) = next {
            gate.promote();
        } else if more_is_due {
            self.background_wake.notify_one();
        }
        if group.sleepers > 0 {
            if more_is_due {
                group.gate.leave_to_free(commits);
            }
            group.gate.open(group.sleepers, is_run);
        }
        wake_all(wakers);
    }

    /// In a run, passing the role on would leave the disk idle each time, until the next thread had a core.
    pub(super) fn leaves_flushing_to_background(&self, state: &State) -> bool {
        self.config.dedicated_flusher
            || state.background.is_some() && state.gatherer.is_in_a_run(&self.config)
    }

    /// In a run, a thread that is about to sleep writes what it can of the next group, during this one's sync.
    /// That pays only if it has a core to spare.
    pub(super) fn early_write(&self, state: &mut State) -> Option<Lsn> {
        let may_write = !self.config.dedicated_flusher
            && state.gatherer.is_in_a_run(&self.config)
            && state.gatherer.are_most_back();
        may_write.then(|| state.epochs.claim_early_write(EARLY_WRITE_BYTES))?
    }

    /// Notes commits that another process has written.
    pub(crate) fn adopt(&self, last: Lsn, page_count: u32) {
        let mut state = self.state.lock();
        if last > state.epochs.submitted {
            state.epochs.adopt(last, page_count);
        }
    }

    /// Notes that the commits up to `lsn` have become durable with no flush of ours. While threads are
    /// blocked, it leaves that to the flush that they wait for. Call it under no lock.
    pub(crate) fn confirm(&self, lsn: Lsn) {
        if lsn > self.durable_lsn() {
            self.complete_up_to(lsn);
        }
    }

    /// The commits up to `lsn` are synced. It wakes nobody: their flush does, or [`complete_up_to`](Self::complete_up_to).
    pub(crate) fn raise_durable(&self, lsn: Lsn) {
        self.durable.fetch_max(lsn.get(), Release);
    }

    /// As [`confirm`](Self::confirm), though the durable LSN be there already.
    pub(crate) fn complete_up_to(&self, lsn: Lsn) {
        let (mut state, mut wakers, mut done) = (self.state.lock(), Vec::new(), Vec::new());
        if state.has_flusher || state.writers > 0 || state.stopped {
            return;
        }
        self.raise_durable(lsn);
        while state.epochs.groups().next().is_some_and(|group| group.last <= lsn) {
            done.extend(state.epochs.complete_flush());
        }
        state.awaiting_lsn.take_up_to(lsn, &mut wakers);
        self.grant_room(&mut state, &mut wakers);
        self.publish_queue(&state);
        drop((state, done));
        wake_all(wakers);
    }

    fn gather<'a>(&'a self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        let Some(awaited) = self.awaited(&state) else { return state };
        let (started, watch, writers) = (now(), Stopwatch::start(), state.writers);
        let Some(deadline) = state.gatherer.deadline(&self.config, awaited, writers, started) else {
            return state;
        };
        self.metrics.record_gather();
        state.gathering = Some(awaited);
        if awaited == Awaited::LastGroup {
            self.gathered.store(false, Relaxed);
            drop(state);
            yield_until(|| self.gathered.load(Relaxed), deadline.min(started + SPIN));
            state = self.state.lock();
        }
        while self.awaited(&state) == Some(awaited) {
            // The background thread cannot answer its own alarm while it is the one that gathers.
            let due = state.epochs.groups().next().and_then(|group| group.due);
            let (now, end) = (now(), due.map_or(deadline, |due| due.min(deadline)));
            if now >= end {
                break;
            }
            let until = if awaited == Awaited::Line { end.min(now + RECOUNT) } else { end };
            state = self.gather_wake.wait(state, Some(until));
        }
        let arrivals = state.writers.saturating_sub(writers);
        state.gatherer.wait_ended(&self.config, awaited, arrivals, now() < deadline);
        state.gathering = None;
        self.metrics.record_since(watch, Phase::Gather);
        state
    }

    /// Whom the oldest group should still wait for.
    fn awaited(&self, state: &State) -> Option<Awaited> {
        let group = state.epochs.groups().next()?;
        let full = group.frames >= self.config.max_group_size || state.epochs.unflushed() > 1;
        if full || state.urgent > state.epochs.completed_lsn {
            return None;
        }
        state.gatherer.awaited(self.config.policy, group.commits.len(), || self.sink.writers_in_line())
    }

    /// Call after any change that a gathering flusher may be waiting for.
    pub(super) fn end_gather_if_over(&self, state: &State) {
        if state.gathering.is_some() && self.awaited(state) != state.gathering {
            self.gathered.store(true, Relaxed);
            self.gather_wake.notify_one();
        }
    }

    /// No more gathering for commits up to `lsn`.
    pub(super) fn hurry(&self, state: &mut State, lsn: Lsn) {
        state.urgent = state.urgent.max(lsn.min(state.epochs.submitted));
        self.end_gather_if_over(state);
    }
}
