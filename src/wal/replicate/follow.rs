//! Applying a leader's commits.

use crate::batch::CommittedBatch;
use crate::commit::{Intent, Ticket};
use crate::error::{Error, Result};
use crate::lsn::Lsn;
use crate::wal::Wal;
use crate::wal::link;
use crate::wal::read::Versions;
use crate::wal::shared::Shared;
use crate::wal::write::{check_limits, find_room};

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
        shared.coordinator.process.check()?;
        if !shared.options.follower {
            return Err(Error::NotAllowed {
                reason: "only a database opened with `Options::follower` can apply commits",
            });
        }
        if batch.lsn == Lsn::new(1) {
            // Whatever would refuse it must do so before the follower takes on its identity.
            batch.commit.frames.check_page_size(batch.commit.frames.page_size())?;
            check_limits(&shared.options, &batch.commit.frames)?;
            self.redefine_if_empty(batch.commit.frames.page_size(), Some(batch.database_id))?;
        }
        follow_branch(shared, batch)?;
        let (bytes, mut is_repeat) = (batch.commit.frames.log_bytes(), false);
        let submitted = shared.coordinator.submit(Intent::TICKET, bytes, &mut |lsn, _| {
            shared.pages.enter(|versions| {
                let after = versions.index.last();
                let reason = if batch.database_id != versions.lineage.id_of(batch.lsn) && after > Lsn::ZERO {
                    format!("commit {} belongs to another database, or to another history of it", batch.lsn)
                } else if batch.lsn == lsn {
                    return find_room(shared, versions, batch.commit.clone());
                } else {
                    is_repeat = batch.lsn < lsn;
                    format!("the next commit offered is {}", batch.lsn)
                };
                Err(Error::Gap { after, reason })
            })
        });
        if is_repeat { self.wait_for_lsn(batch.lsn).map(|()| None) } else { submitted.map(Some) }
    }
}

/// Takes on the identity of `batch`, if its leader has branched at exactly our last commit.
fn follow_branch(shared: &Shared, batch: &CommittedBatch) -> Result<()> {
    let (lsn, id) = (batch.lsn, batch.database_id);
    let last = Lsn::new(lsn.get().saturating_sub(1));
    let branches = shared.pages.inspect(|Versions { index, lineage, .. }| {
        index.last().plus(1) == lsn && lineage.id_of(lsn) != id && lineage.leads_to(last, id)
    });
    if !branches {
        return Ok(());
    }
    check_limits(&shared.options, &batch.commit.frames)?;
    shared.coordinator.force_flush()?;
    shared.desk.work(&shared.coordinator, |ledger| {
        // Flushing stays paused until the side file knows whose the next commit is.
        shared.appender.lock()?.guarded_or_poisoned(|log| {
            let Some(lineage) = shared.pages.follow_branch(last, id) else { return Ok(()) };
            (ledger.record.lineage, ledger.record.log_id, log.database_id) =
                (lineage, log.header.database_id(), id);
            ledger.save()?;
            shared.link().map_or(Ok(()), |link| link::announce_identity(link, id))
        })
    })
}
