//! Applying a leader's commits.

use super::Wal;
use crate::batch::CommittedBatch;
use crate::commit::{Intent, Ticket};
use crate::error::{Error, Result};
use crate::lsn::Lsn;

impl Wal {
    /// Submits a leader's commit under the same LSN; `None` for a repeat, once its first copy is durable.
    /// Wait on the ticket before telling the leader, or drop it and go on, so that commits share syncs.
    ///
    /// The database must be open as a [`follower`](crate::Options::follower), and be a
    /// [`backup`](Self::backup) of the leader, or else empty and given the leader's very first commit.
    ///
    /// # Errors
    /// [`Error::Gap`] if commits are missing before this one or it is another database's,
    /// [`Error::NotAllowed`] if this is no follower, and those of [`submit`](Self::submit). None of them
    /// changes anything. While waiting for a repeat's first copy, also [`Error::OutcomeUnknown`].
    pub fn apply(&self, batch: &CommittedBatch) -> Result<Option<Ticket>> {
        let shared = self.shared();
        if !shared.options.follower {
            return Err(Error::NotAllowed {
                reason: "only a database opened with `Options::follower` can apply commits",
            });
        }
        if batch.lsn == Lsn::new(1) {
            // Whatever would refuse it must do so before the follower takes on its identity.
            batch.commit.frames.check_page_size(batch.commit.frames.page_size())?;
            shared.check_limits(&batch.commit.frames)?;
            shared.redefine_if_empty(batch.commit.frames.page_size(), Some(batch.database_id))?;
        }
        let mut is_repeat = false;
        let submitted = shared.coordinator.submit(Intent::TICKET, &mut |lsn, _| {
            let mut state = shared.store.state.lock();
            let after = state.index.last();
            let reason = if batch.database_id != state.index.header.database_id() && after > Lsn::ZERO {
                format!("commit {} belongs to another database", batch.lsn)
            } else if batch.lsn == lsn {
                return shared.enter(&mut state, batch.commit.clone(), lsn);
            } else {
                is_repeat = batch.lsn < lsn;
                format!("the next commit offered is {}", batch.lsn)
            };
            Err(Error::Gap { after, reason })
        });
        if is_repeat { self.wait_for_lsn(batch.lsn).map(|()| None) } else { submitted.map(Some) }
    }
}
