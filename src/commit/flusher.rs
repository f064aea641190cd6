//! One turn as the flusher: gather, flush, hand over, wake.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::time::{Duration, Instant};

use super::GatherPolicy;
use super::coordinator::{Coordinator, State};
use super::sync::{MutexGuard, now, thread};
use super::wake_all;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};

/// How long `Adaptive` yields before it sleeps. The writers that it expects are runnable, and
/// being woken from a sleep takes a good part of a fast disk's flush time.
const SPIN: Duration = Duration::from_micros(300);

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
            self.sink.flush(&commits, &|| self.durable.store(last.get(), Release))?;
            self.complete(started);
            Ok(())
        }));
        self.durable_lsn()
    }

    fn complete(&self, started: Instant) {
        let ended = now();
        let mut wakers = Vec::new();
        let mut state = self.state.lock();
        let Some(group) = state.epochs.complete_flush() else { return };
        state.has_flusher = false;
        state.writers -= group.writers;
        state.gatherer.flush_completed(group.writers, started, ended);
        state.awaiting_lsn.take_up_to(group.last, &mut wakers);
        state.awaiting_room.take_all(&mut wakers);
        let next = state.epochs.groups().find(|group| group.sleepers > 0 && !self.config.dedicated_flusher);
        let next = next.map(|group| Arc::clone(&group.gate));
        let background = next.is_none() && state.demand > group.last;
        self.publish_queue(&state);
        drop(state);

        // The next flusher first, so that the disk works while the others wake.
        if let Some(gate) = next {
            gate.promote();
        } else if background {
            self.background_wake.notify_one();
        }
        if group.sleepers > 0 {
            group.gate.open();
        }
        wake_all(wakers);
    }

    fn gather<'a>(&'a self, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        if self.gather_is_over(&state) {
            return state;
        }
        let (started, watch) = (now(), Stopwatch::start());
        let Some(deadline) = state.gatherer.deadline(&self.config, state.writers, started) else {
            return state;
        };
        self.metrics.record_gather();
        state.gathering = true;
        if self.config.policy == GatherPolicy::Adaptive {
            self.gathered.store(false, Relaxed);
            drop(state);
            let until = deadline.min(started + SPIN);
            while !self.gathered.load(Relaxed) && now() < until {
                thread::yield_now();
            }
            state = self.state.lock();
        }
        while !self.gather_is_over(&state) {
            if now() >= deadline {
                state.gatherer.waited_in_vain();
                break;
            }
            state = self.gather_wake.wait(state, Some(deadline));
        }
        state.gathering = false;
        self.metrics.record_since(watch, Phase::Gather);
        state
    }

    fn gather_is_over(&self, state: &State) -> bool {
        let full =
            state.epochs.groups().next().is_none_or(|group| group.frames >= self.config.max_group_size);
        full || state.epochs.unflushed() > 1
            || state.urgent > state.epochs.completed_lsn
            || state.gatherer.is_satisfied(self.config.policy)
    }

    /// Call after any change that a gathering flusher may be waiting for.
    pub(super) fn end_gather_if_over(&self, state: &State) {
        if state.gathering && self.gather_is_over(state) {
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
