//! Which image of a page a reader gets.
//!
//! Submitting a commit enters its frames in the page index, at the positions that they will have in
//! the log. A reader *pins* an LSN and finds each page's newest frame up to there: in memory if the
//! frame is not durable yet, else in the log, and with no frame in the database.
//!
//! The invariants:
//!
//! 1. Snapshots pin the durable LSN and transactions the submitted one, so no new pin is ever older
//!    than what a checkpoint is copying.
//! 2. A checkpoint copies past a pin only after it has *carried* it: saved the pages that it sees.
//! 3. Whatever invalidates a page's location first bumps a counter; a read that sees the counter
//!    move starts again. So readers hold no lock over I/O.

mod cache;
mod carried;
mod index;
mod lease;
mod pages;
mod pins;
#[cfg(any(feature = "vfs", all(test, walfold_loom)))]
mod reader;
mod scratch;
mod snapshot;
mod versions;

#[cfg(feature = "vfs")]
pub(crate) use cache::Buffer;
pub(super) use index::{Index, Location};
pub(super) use pages::Pages;
#[cfg(any(feature = "vfs", all(test, walfold_loom)))]
pub(crate) use reader::Reader;
pub use snapshot::Snapshot;
pub(super) use versions::{Start, Versions};
