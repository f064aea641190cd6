//! [`Wal`]: a database file and its log, as one versioned array of pages.
//!
//! Submitting a commit enters its frames in the page index, at the positions that they will have in
//! the log. A reader *pins* an LSN and finds each page's newest frame up to there: in memory if the
//! frame is not durable yet, else in the log, and with no frame in the database.
//!
//! The invariants:
//!
//! 1. Snapshots pin the durable LSN and transactions the submitted one, so no new pin is ever older
//!    than what a checkpoint has copied.
//! 2. A checkpoint copies past a pin only after it has saved that pin's pages in memory.
//! 3. Whatever invalidates a page's location first bumps a counter; a read that sees the counter
//!    move starts again. So readers hold no lock over I/O.
//! 4. Locks nest in this order: checkpoint, log file, coordinator, state. The last two are never
//!    held over I/O.

mod admit;
mod backup;
mod carry;
mod checkpoint;
mod checkpointer;
mod commit;
mod conflict;
mod copy;
mod follow;
mod handle;
mod hot;
mod index;
mod open;
mod options;
#[cfg(feature = "serde")]
mod options_file;
mod presets;
mod readers;
mod snapshot;
mod state;
mod store;
mod tail;
mod transaction;
mod turn;

pub use checkpoint::{CheckpointMode, CheckpointResult};
pub use handle::Wal;
pub use options::Options;
pub use snapshot::Snapshot;
pub use tail::Tail;
pub use transaction::Transaction;
