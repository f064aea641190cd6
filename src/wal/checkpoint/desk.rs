//! [`Desk`]: the right to change the database file, the side file or the log's header, for one at a time.

use std::sync::Arc;

use super::Ledger;
use crate::commit::Coordinator;
use crate::error::{Error, Result};
use crate::sync::Mutex;

#[derive(Debug)]
struct State {
    /// `None` if read-only, or the files have been let go.
    ledger: Option<Ledger>,
    /// Work has failed, or is under way and may yet panic. The next at the desk must not go on in the
    /// moment before the log is poisoned.
    failure: Option<Error>,
}

#[derive(Debug)]
pub(in crate::wal) struct Desk(Mutex<State>);

impl Desk {
    pub(in crate::wal) fn new(ledger: Option<Ledger>) -> Desk {
        Desk(Mutex::new(State { ledger, failure: None }))
    }

    /// Runs `work`, which must wait for no reader and no commit. A failure poisons the log, unless it is
    /// a full disk: the database may have lost writes that a later sync would claim, or the log has
    /// damage that recovery would stop at, and commits behind that must not be acknowledged.
    pub(in crate::wal) fn work<T>(
        &self,
        coordinator: &Coordinator,
        work: impl FnOnce(&mut Ledger) -> Result<T>,
    ) -> Result<T> {
        coordinator.check_unpoisoned()?;
        coordinator.poison_unless_full(|| {
            let State { ledger, failure } = &mut *self.0.lock();
            coordinator.check_unpoisoned()?;
            let ledger = ledger.as_mut().ok_or(Error::Closed)?;
            if let Some(cause) = failure {
                return Err(Error::Poisoned { cause: Arc::new(cause.clone()) });
            }
            *failure = Some(Error::Panicked);
            let result = work(ledger);
            *failure = result.as_ref().err().filter(|error| error.poisons()).cloned();
            result
        })
    }

    /// Waits for whoever is at work, and runs `release` before anybody else can ask.
    pub(in crate::wal) fn close(&self, release: impl FnOnce()) {
        let mut state = self.0.lock();
        release();
        let ledger = state.ledger.take();
        drop((state, ledger));
    }
}
