//! Group commit: many submitters, one write and one sync an epoch.
//!
//! Suppose A, B and C commit while the disk is free:
//!
//! 1. A opens epoch 1 (FILLING) and, as the first to wait on it, becomes its flusher.
//! 2. A takes the group (FLUSHING) and writes it. B and C open epoch 2 and park at its gate.
//! 3. The sync returns (COMPLETE). A promotes B, the first at the next gate, and then opens its own.
//!
//! The invariants:
//!
//! 1. LSNs are given out under the same lock that queues the batch, and groups are written in queue
//!    order: LSN order is submit order is file order.
//! 2. At most one thread is the flusher, and no lock of this module is held over I/O.
//! 3. The durable LSN moves only after the sink has synced.
//! 4. Whenever the flusher's role is free and somebody needs a queued group, either a parked
//!    committer has been promoted or the background thread has been woken.
//! 5. Stopping, for any reason, opens every gate and wakes every future.
//! 6. Room is given in order of arrival, and only those who get it are woken.
//! 7. No waker is woken, cloned or dropped under a lock.

mod background;
mod config;
mod consolidator;
mod coordinator;
mod epochs;
mod flusher;
mod gate;
mod gather;
#[cfg(all(test, walfold_loom))]
mod models;
mod room;
mod submit;
mod ticket;
mod wait;

pub use config::{Durability, GatherPolicy, GroupCommitConfig};
pub use consolidator::GroupCommitConsolidator;
pub(crate) use coordinator::{Coordinator, Room, Sink};
pub use epochs::{ConsolidationPhase, Epoch};
pub(crate) use submit::{Admission, Admit, Intent};
pub use ticket::{CommitOutcome, Receipt, SubmitOutcome, Ticket};
