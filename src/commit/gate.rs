//! Where the committers of one epoch wait. Each epoch has its own, so a flush wakes only those
//! whom it has served, and one thread to flush the next.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::batch::Commit;
use crate::metrics::Stopwatch;
use crate::sync::{AtomicBool, Signal, cores, crowd, yield_until};

#[derive(Debug, Default)]
struct State {
    opened: Option<Stopwatch>,
    /// Each thread that leaves wakes another.
    in_turn: bool,
    promotion: bool,
    /// Dropped with the gate, by the last thread to leave.
    spent: Vec<Commit>,
}

#[derive(Debug, Default)]
pub(super) struct Gate {
    state: Signal<State>,
    /// A hint for threads that yield instead of sleeping: `state` has something for them.
    signalled: AtomicBool,
}

pub(super) enum Wake {
    /// The group is durable or has failed; the watch has run since then.
    Opened(Stopwatch),
    /// The flusher's role is free.
    Promoted,
}

impl Gate {
    /// Stays runnable until `awake_until`, and then sleeps.
    pub(super) fn wait(&self, awake_until: Option<Instant>) -> Wake {
        if let Some(until) = awake_until {
            yield_until(|| self.signalled.load(Relaxed), until);
        }
        let (wake, in_turn) = self.state.wait_for(|state| match state.opened {
            Some(watch) => Some((Wake::Opened(watch), state.in_turn)),
            None => std::mem::take(&mut state.promotion).then(|| {
                self.signalled.store(false, Relaxed);
                (Wake::Promoted, false)
            }),
        });
        if in_turn {
            self.state.notify_one();
        }
        wake
    }

    pub(super) fn open(&self, sleepers: usize, is_run: bool) {
        // Woken all at once, a crowd would queue for the cores in front of the next flusher, and the
        // disk and the cores would stand idle by turns. In a run that is so for any group.
        let in_turn = sleepers > crowd() || is_run;
        self.signal(|state| (state.opened, state.in_turn) = (Some(Stopwatch::start()), in_turn));
        if in_turn {
            (0..cores()).for_each(|_| self.state.notify_one());
        } else {
            self.state.notify_all();
        }
    }

    /// Has a sleeper free the group's buffers, so that the flusher can go on to the next group.
    pub(super) fn leave_to_free(&self, commits: Vec<Commit>) {
        self.state.change(|state| state.spent = commits);
    }

    /// Wakes one sleeper, even one that is still on its way here.
    pub(super) fn promote(&self) {
        self.signal(|state| state.promotion = true);
        self.state.notify_one();
    }

    fn signal(&self, change: impl FnOnce(&mut State)) {
        self.state.change(|state| {
            change(state);
            self.signalled.store(true, Relaxed);
        });
    }
}
