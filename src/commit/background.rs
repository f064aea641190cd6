//! The thread that flushes what no blocked committer will: futures, dropped tickets, deferred
//! commits, and everything if it is dedicated. It starts when first needed, and sleeps while idle.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::coordinator::{Coordinator, State};
use crate::error::Error;
use crate::lsn::Lsn;
use crate::sync::{now, thread};

impl State {
    pub(super) fn on_background_thread(&self) -> bool {
        self.background.as_ref().is_some_and(|background| background.thread().id() == thread::current().id())
    }
}

impl Coordinator {
    /// Has commits up to `lsn` flushed though the caller will not do it. The caller also starts
    /// the thread, once it has let go of the lock.
    pub(super) fn demand(&self, state: &mut State, lsn: Lsn) {
        if lsn > state.demand {
            state.demand = lsn;
            // Otherwise the flusher sees the demand as it hands over.
            if !state.has_flusher {
                self.background_wake.notify_one();
            }
        }
    }

    /// Has commits up to `lsn` flushed at once, and does not wait.
    pub(crate) fn demand_flush(self: &Arc<Self>, lsn: Lsn) {
        let mut state = self.state.lock();
        self.hurry(&mut state, lsn);
        self.demand(&mut state, lsn);
        drop(state);
        self.start_background();
    }

    /// As [`offer_room`](Self::offer_room), for a caller who holds a lock. Whoever waits for room has started
    /// the thread, or is about to.
    pub(crate) fn offer_room_soon(&self) {
        let mut state = self.state.lock();
        if state.awaiting_room.len() > 0 {
            state.has_room_to_offer = true;
            self.background_wake.notify_one();
        }
    }

    pub(super) fn start_background(self: &Arc<Self>) {
        if let Err(error) = self.try_start_background() {
            self.poison(Error::io("start", Path::new("the flusher thread"), error));
        }
    }

    pub(super) fn try_start_background(self: &Arc<Self>) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.background.is_none() && !state.stopped {
            let (me, thread) = (Arc::clone(self), thread::Builder::new().name("walfold-flush".to_owned()));
            state.background = Some(thread.spawn(move || me.run_background())?);
        }
        Ok(())
    }

    fn run_background(&self) {
        let mut state = self.state.lock();
        while !state.stopped {
            if let Some(now) = state.alarm.map(|_| now()).filter(|now| state.alarm <= Some(*now)) {
                let unhurried = || state.epochs.groups_after(state.urgent.min(state.demand));
                let timed = || unhurried().filter_map(|group| Some((group.due?, group.last)));
                let overdue = timed().take_while(|(due, _)| *due <= now).last();
                let next = timed().map(|(due, _)| due).find(|due| *due > now);
                state.alarm = next;
                if let Some((_, lsn)) = overdue {
                    self.hurry(&mut state, lsn);
                    state.demand = state.demand.max(lsn);
                }
            }
            if state.awaiting_room.lapses_at().is_some_and(|at| at <= now()) {
                state.awaiting_room.lapse(now());
                state.has_room_to_offer = true;
            }
            if std::mem::take(&mut state.has_room_to_offer) {
                drop(state);
                self.offer_room();
                state = self.state.lock();
            } else if state.demand > state.epochs.completed_lsn && !state.has_flusher {
                self.flush_next(state);
                state = self.state.lock();
            } else {
                let alarm = state.alarm.into_iter().chain(state.awaiting_room.lapses_at()).min();
                state = self.background_wake.wait(state, alarm);
            }
        }
    }
}
