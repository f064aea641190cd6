//! A disk in memory that loses power and fails on request, for crash tests.
//!
//! ```
//! use std::path::Path;
//! use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
//! use walfold::storage::{OpenMode, Storage};
//!
//! let disk = SimDisk::new(7);
//! let log = disk.open(Path::new("/log"), OpenMode::Create)?;
//! disk.sync_dir(Path::new("/"))?;
//! log.write_at(b"first", 0)?;
//! log.sync()?;
//! log.write_at(&[1; 2000], 5)?;
//!
//! // Whatever a power cut does to the second write, the first is there.
//! for seed in 0..100 {
//!     let image = disk.crash_image(seed, Survival::Random);
//!     assert!(image.contents("/log")?.starts_with(b"first"));
//! }
//!
//! // Cut the power just before the next sync.
//! disk.inject(OpKind::Sync, 0..1, Fault::PowerCut(Survival::Nothing));
//! assert!(log.sync().is_err());
//! disk.restart();
//! assert_eq!(disk.contents("/log")?, b"first");
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! # The model
//!
//! Reads see a cache. A sync makes durable what was complete when it began. At a power cut:
//!
//! 1. Each 512-byte sector keeps any one of the versions it has had since its last sync.
//! 2. Each unsynced change of length may or may not have happened. A lost truncation leaves the
//!    old bytes, and an extension whose data was lost reads as zeros.
//! 3. Each create, rename or remove since its directory's last sync may or may not have happened.
//!    A rename is atomic, and no change outlives an earlier one that it needed. Syncing a file
//!    does not sync its name.
//!
//! Every directory exists, there are no links, and relative paths start at `/`. Files are sparse.
//! Each unsynced write holds on to the 4 KiB blocks that it touched until the next sync.

mod blocks;
mod commons;
mod disk;
mod fault;
mod handle;
mod inode;
mod names;
mod state;
mod survival;
#[cfg(test)]
mod tests;

pub use disk::SimDisk;
pub use fault::{Fault, Op, OpKind};
pub use survival::Survival;
