//! [`Wal`]: a database file and its log, as one versioned array of pages.
//!
//! | folder | its job | what it owns |
//! |---|---|---|
//! | `read` | which image of a page a reader gets | `Pages`: the index, the pins, the carried pages |
//! | `write` | how a transaction gets in | `Turns`, and `Appender`: the log's writing end |
//! | `checkpoint` | when to copy and reset, and doing it | `Schedule`, `Watch`, and `Desk`: the side file |
//! | `replicate` | tails, followers, backups | `Tails` |
//! | `link` | sharing the files with other processes | `Link`: the read mark and the baton |
//!
//! Each owner keeps its lock to itself, and `shared` only holds them together. Locks nest in this
//! order: desk, appender, link, coordinator, watch, tails, pages, schedule. Only the first three are held over
//! I/O, and none while a waker is woken or dropped.

mod checkpoint;
mod handle;
#[cfg(feature = "vfs")]
mod hosted;
mod link;
#[cfg(all(test, walfold_loom, feature = "sim"))]
mod models;
mod open;
#[cfg(feature = "serde")]
mod option_names;
#[cfg(feature = "vfs")]
mod option_pairs;
mod options;
#[cfg(feature = "serde")]
mod options_file;
mod presets;
mod read;
mod replicate;
mod shared;
mod write;

pub use checkpoint::{CheckpointMode, CheckpointResult};
pub use handle::Wal;
pub use options::Options;
pub use read::Snapshot;
#[cfg(feature = "vfs")]
pub(crate) use read::{Buffer, Reader};
pub use replicate::Tail;
pub use write::Transaction;
