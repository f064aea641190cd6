//! [`Schedule`]: the [`Plan`] under its lock, and the thread that carries it out. That starts when a
//! checkpoint is first due, and sleeps while none is.

use std::path::Path;
use std::sync::Weak;

use super::plan::{Demand, Plan, Verdict};
use super::run;
use crate::error::{Error, Result};
use crate::sync::{Condvar, Mutex, join_other, thread};
use crate::wal::Options;
use crate::wal::read::Index;
use crate::wal::shared::Shared;

#[derive(Debug)]
struct State {
    plan: Plan,
    thread: Option<thread::JoinHandle<()>>,
}

#[derive(Debug)]
pub(in crate::wal) struct Schedule {
    state: Mutex<State>,
    wake: Condvar,
    options: Options,
    shared: Weak<Shared>,
}

impl Schedule {
    pub(in crate::wal) fn new(options: Options, shared: Weak<Shared>) -> Schedule {
        let state = Mutex::new(State { plan: Plan::new(options.checkpoint_bytes), thread: None });
        Schedule { state, wake: Condvar::default(), options, shared }
    }

    /// The verdict on `bytes` of frames for the log of `index`, which stays as it is meanwhile.
    pub(in crate::wal) fn admit(&self, index: &Index, bytes: u64) -> Result<Verdict> {
        self.require(|plan| plan.judge(self.demand(index, 0, bytes)).inspect_err(|_| plan.refused()))?
    }

    /// What [`admit`](Self::admit) would say after `ahead` bytes more.
    pub(in crate::wal) fn foresee(&self, index: &Index, ahead: u64, bytes: u64) -> Result<Verdict> {
        let demand = self.demand(index, ahead, bytes);
        // No checkpoint can take out what is not in yet. Those ahead make it due when they enter.
        self.require(|plan| if ahead == 0 { plan.judge(demand) } else { plan.clone().judge(demand) })?
    }

    fn demand(&self, index: &Index, ahead: u64, bytes: u64) -> Demand {
        Demand {
            used: index.log_bytes() + ahead,
            bytes,
            limit: self.options.log_limit(index.header.page_size),
        }
    }

    pub(in crate::wal) fn entered(&self, used: u64) {
        self.tell(|plan| plan.entered(used));
    }

    pub(in crate::wal) fn was_reset(&self, index: &Index) {
        self.tell(|plan| plan.was_reset(index.log_bytes()));
    }

    pub(in crate::wal) fn disk_is_full(&self, len: u64) -> Result<bool> {
        self.require(|plan| plan.disk_is_full(len))
    }

    /// Should the thread not start, the next submitter tries again, and hears why.
    pub(super) fn tell<T>(&self, event: impl FnOnce(&mut Plan) -> T) -> T {
        self.apply(event).0
    }

    fn require<T>(&self, event: impl FnOnce(&mut Plan) -> T) -> Result<T> {
        let (answer, started) = self.apply(event);
        started.map(|()| answer)
    }

    fn apply<T>(&self, event: impl FnOnce(&mut Plan) -> T) -> (T, Result<()>) {
        let mut state = self.state.lock();
        let was_due = state.plan.is_due();
        let answer = event(&mut state.plan);
        if state.plan.is_due() && state.thread.is_none() {
            return (answer, self.start().map(|thread| state.thread = Some(thread)));
        }
        if state.plan.is_due() && !was_due {
            self.wake.notify_one();
        }
        (answer, Ok(()))
    }

    fn start(&self) -> Result<thread::JoinHandle<()>> {
        let shared = self.shared.upgrade().ok_or(Error::Closed)?;
        let work = move || {
            // After any other error the log is poisoned or closing, and its next call says so.
            while shared.schedule.wait_until_due()
                && run::in_background(&shared)
                    .err()
                    .is_none_or(|error| error.is_disk_full() || matches!(error, Error::Timeout { .. }))
            {
            }
        };
        let thread = thread::Builder::new().name("walfold-checkpoint".to_owned());
        thread.spawn(work).map_err(|e| Error::io("start", Path::new("the checkpoint thread"), e))
    }

    /// Returns `false` once the log is closed.
    fn wait_until_due(&self) -> bool {
        let mut state = self.state.lock();
        while !state.plan.is_due() && !state.plan.is_closed() {
            state = self.wake.wait(state, None);
        }
        state.plan.is_due()
    }

    /// Lets a checkpoint that is running end, and starts no other.
    pub(in crate::wal) fn stop(&self) {
        let mut state = self.state.lock();
        state.plan.close();
        let thread = state.thread.take();
        drop(state);
        self.wake.notify_one();
        join_other(thread);
    }
}

/// Changes the plan's sizes while the log is open.
#[cfg(feature = "vfs")]
pub(in crate::wal) fn replan(shared: &Shared, change: impl FnOnce(&mut Plan)) {
    let Ok(space) = shared.appender.space() else { return };
    shared.schedule.tell(|plan| {
        change(plan);
        space.set_soft_limit(plan.kept_bytes());
    });
    shared.coordinator.offer_room();
}
