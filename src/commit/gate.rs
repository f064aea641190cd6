//! Where the committers of one epoch sleep. Each epoch has its own, so a flush wakes only those
//! whom it has served, and one thread to flush the next.

use super::sync::Signal;
use crate::metrics::Stopwatch;

#[derive(Debug, Default)]
struct State {
    opened: Option<Stopwatch>,
    promotion: bool,
}

#[derive(Debug, Default)]
pub(super) struct Gate(Signal<State>);

pub(super) enum Wake {
    /// The group is durable or has failed; the watch has run since then.
    Opened(Stopwatch),
    /// The flusher's role is free.
    Promoted,
}

impl Gate {
    pub(super) fn wait(&self) -> Wake {
        self.0.wait_for(|state| match state.opened {
            Some(watch) => Some(Wake::Opened(watch)),
            None => std::mem::take(&mut state.promotion).then_some(Wake::Promoted),
        })
    }

    pub(super) fn open(&self) {
        self.0.change(|state| state.opened = Some(Stopwatch::start()));
        self.0.notify_all();
    }

    /// Wakes one sleeper, even one that is still on its way here.
    pub(super) fn promote(&self) {
        self.0.change(|state| state.promotion = true);
        self.0.notify_one();
    }
}
