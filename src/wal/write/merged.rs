//! Submitting for a writer that runs many callers' work in one exclusive transaction.

use super::ahead::OwnTurn;
use crate::commit::{Intent, Ticket};
use crate::error::Result;
use crate::lsn::Lsn;
use crate::wal::link::Link;
use crate::wal::{Transaction, Wal};

impl Wal {
    /// Submits `tx`, unless it is empty. Returns the LSN that its outcome rests on, and does not wait for that.
    /// Somebody must: nothing flushes it in the background.
    pub(crate) fn submit_merged(&self, tx: Transaction) -> Result<(Lsn, Option<Ticket>)> {
        self.submit_keeping_turn(tx).map(|(lsn, ticket, _)| (lsn, ticket))
    }

    /// As [`submit_merged`](Self::submit_merged), for [`begin_again`](Self::begin_again).
    pub(crate) fn submit_keeping_turn(&self, mut tx: Transaction) -> Result<(Lsn, Option<Ticket>, OwnTurn)> {
        let turn = tx.take_turn()?;
        if tx.is_empty() {
            return Ok((tx.rollback_at_once().lsn(), None, OwnTurn(turn)));
        }
        let batch = tx.seal()?;
        let bytes = batch.frames.log_bytes();
        let ticket =
            self.shared().coordinator.submit(Intent::RECEIPT, bytes, &mut self.admit(&batch, Some(&turn)))?;
        Ok((ticket.lsn(), Some(ticket), OwnTurn(turn)))
    }

    pub(crate) fn begin_again(&self, turn: OwnTurn) -> Result<Transaction> {
        self.begin_with(Some(turn.0))
    }

    /// Has the background thread flush up to `lsn`.
    pub(crate) fn flush_in_background(&self, lsn: Lsn) {
        if lsn > self.durable_lsn() {
            self.shared().coordinator.demand_flush(lsn);
        }
    }

    /// By a writer of this process or of another.
    pub(crate) fn is_turn_wanted(&self) -> bool {
        self.shared().turns.waiting() > 0 || self.shared().link().is_some_and(Link::is_another_coming)
    }
}
