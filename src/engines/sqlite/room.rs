//! [`Room`]: where the callers of one group wait. One call to the system wakes all its threads.

use std::mem;
use std::task::{Context, Poll, Waker};

use super::job::Verdict;
use crate::sync::plain::{Condvar, Mutex};
use crate::sync::wake_all;

#[derive(Debug, Default)]
struct State {
    /// By seat, as are the tasks' wakers.
    verdicts: Vec<Option<Verdict>>,
    wakers: Vec<Option<Waker>>,
    needs_leader: bool,
}

#[derive(Debug, Default)]
pub(super) struct Room {
    state: Mutex<State>,
    wake: Condvar,
}

impl State {
    fn take(&mut self, seat: usize) -> Option<Verdict> {
        self.verdicts.get_mut(seat)?.take()
    }
}

impl Room {
    /// `None` if the thread is called to lead.
    pub(super) fn wait(&self, seat: usize) -> Option<Verdict> {
        let mut state = self.state.lock();
        loop {
            let verdict = state.take(seat);
            if verdict.is_some() || mem::take(&mut state.needs_leader) {
                return verdict;
            }
            state = self.wake.wait(state, None);
        }
    }

    pub(super) fn poll(&self, seat: usize, context: &Context<'_>) -> Poll<Verdict> {
        let mut spare = Some(context.waker().clone());
        let state = &mut *self.state.lock();
        let Some(verdict) = state.take(seat) else {
            state.wakers.resize(state.wakers.len().max(seat + 1), None);
            mem::swap(&mut state.wakers[seat], &mut spare);
            return Poll::Pending;
        };
        Poll::Ready(verdict)
    }

    /// Wakes one thread, even one that is still on its way here.
    pub(super) fn call_leader(&self) {
        self.state.lock().needs_leader = true;
        self.wake.notify_one();
    }

    pub(super) fn answer(&self, verdicts: Vec<Verdict>) {
        let mut state = self.state.lock();
        state.verdicts = verdicts.into_iter().map(Some).collect();
        let wakers = mem::take(&mut state.wakers);
        drop(state);
        self.wake.notify_all();
        wake_all(wakers.into_iter().flatten());
    }
}
