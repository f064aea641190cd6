//! The background checkpoint thread. It starts when first wanted, and sleeps while it is not.

use std::sync::Arc;
use std::thread;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::CheckpointMode;
use super::handle::Shared;
use super::state::State;
use crate::error::{Error, Result};
use crate::lsn::Lsn;

impl Shared {
    pub(super) fn want_checkpoint(self: &Arc<Self>, state: &mut State) -> Result<()> {
        if state.checkpoint_wanted {
            return Ok(());
        }
        let mut checkpointer = self.checkpointer.lock();
        if checkpointer.is_none() {
            let me = Arc::clone(self);
            let spawned = thread::Builder::new()
                .name("walfold-checkpoint".to_owned())
                .spawn(move || me.run_checkpointer());
            let action = "start the checkpoint thread of";
            *checkpointer = Some(spawned.map_err(|e| Error::io(action, self.store.database.path(), e))?);
        }
        state.checkpoint_wanted = true;
        self.store.changed.notify_all();
        Ok(())
    }

    fn run_checkpointer(&self) {
        let mut state = self.store.state.lock();
        while !state.closing {
            // A stalled checkpoint keeps its goal. Were it to aim at the present each time, long
            // readers that always overlap would never let it arrive.
            let goal = state.stalled_at;
            if !state.checkpoint_wanted {
                self.store.changed.wait(&mut state);
            } else if let Some(goal) = goal.filter(|goal| state.holder(*goal).is_some()) {
                self.watch_readers(&mut state, goal, None);
            } else if MutexGuard::unlocked(&mut state, || self.checkpoint(CheckpointMode::Restart, goal))
                .is_err()
            {
                // The log is poisoned or closing, and its next call says so.
                return;
            }
        }
    }

    /// Sleeps until the readers older than `goal` may have left, or `deadline`.
    pub(super) fn watch_readers(
        &self,
        state: &mut MutexGuard<'_, State>,
        goal: Lsn,
        deadline: Option<Instant>,
    ) {
        state.watched.push(goal);
        match deadline {
            Some(deadline) => drop(self.store.changed.wait_until(state, deadline)),
            None => self.store.changed.wait(state),
        }
        if let Some(at) = state.watched.iter().position(|watched| *watched == goal) {
            state.watched.swap_remove(at);
        }
    }

    pub(super) fn stop_checkpointer(&self) {
        self.store.state.lock().closing = true;
        self.store.changed.notify_all();
        let checkpointer = self.checkpointer.lock().take();
        // If it panicked, that has poisoned the log.
        if let Some(thread) = checkpointer.filter(|thread| thread.thread().id() != thread::current().id()) {
            drop(thread.join());
        }
    }
}
