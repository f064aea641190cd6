//! Runs a history on simulated disks, and checks every crash of it against a page-level model.
//!
//! A history is a [`Setup`] and a list of steps, each a byte that picks what to do and a seed for the
//! details. A [probe](probe) keeps what a crash would leave before each I/O that changes the disk (a
//! crash before a read leaves the same as one before the next change) and after each
//! acknowledgement. The [auditor](audit) recovers each of those, crashing again as it does, and
//! opens it once more with a [bit flipped](flips).
//!
//! Background threads run only while the history waits for them, so the same input always gives the
//! same I/O and the same crashes. The fuzz targets share this module.

mod audit;
mod checkpoints;
mod commits;
mod contents;
mod damage;
mod flips;
mod full_disk;
mod node;
mod probe;
mod record;
mod replication;
mod setup;
mod state;
mod strays;
mod tally;
mod world;

pub use setup::Setup;
pub use tally::Tally;
pub use world::{GROUP, run};
