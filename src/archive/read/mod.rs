//! Reading an archive.
//!
//! | file | its job |
//! |---|---|
//! | `chain` | finding entries, while a writer packs and deletes them |
//! | `replay` | turning a snapshot and entries into pages |
//! | `restore`, `new_file` | choosing a point, and writing it as a new database |
//! | `standby` | keeping such a database current |
//! | `verify` | replaying everything into nothing but sums |

mod chain;
mod new_file;
mod replay;
mod restore;
mod standby;
mod verify;

pub(super) use chain::Chain;
pub(super) use replay::{Sink, read_commits, read_snapshot_part};
pub use restore::{restore, restore_with_progress};
pub use standby::Standby;
pub use verify::{Verification, verify};
