//! A compressed remote log on object storage, from which a database can be restored to any commit.
//!
//! ```
//! use walfold::archive::{self, Archive, ArchiveOptions, RestorePoint};
//! use walfold::{Options, Wal};
//!
//! # let dir = tempfile::tempdir()?;
//! # let url = format!("file://{}/archive", dir.path().display());
//! let store = archive::open_url(&url)?; // or any other `ObjectStore`
//! let wal = Wal::open(dir.path().join("app.db"), Options::default())?;
//! let archive = Archive::start(&wal, store.clone(), ArchiveOptions::default())?;
//!
//! let mut tx = wal.begin()?;
//! tx.write_page(1, &[7; 4096])?;
//! let receipt = wal.commit(tx.seal()?)?;
//! archive.wait_for_lsn(receipt.lsn())?; // now it survives this machine
//!
//! let restored = archive::restore(store, dir.path().join("copy.db"), RestorePoint::Latest)?;
//! assert_eq!(restored.lsn(), receipt.lsn());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! It keeps a runtime of its own, so it needs none of the caller's. `docs/archive.md` is its manual.

// An archive is a chain of *entries*, each created in the next free *slot* if that is still free. Suppose that
// an archiver starts on a database at LSN 7:
//
// | slot | entry                         | restorable |
// |------|-------------------------------|------------|
// | 1    | the state at 7, with no pages | nothing    |
// | 2    | commits 8 to 20               | nothing    |
// | 3    | "slot 1 now has a snapshot"   | 7 to 20    |
// | 4    | commits 21 to 25              | 7 to 25    |
//
// A gap starts again as slot 1 did. Compaction is slot 3 for a later state.
//
// The invariants:
//
// 1. An object is never changed. An entry is created after all that it refers to.
// 2. Each entry has the hash of the one before, and says what the archive keeps. So only the newest can go unmissed.
// 3. An object is deleted only after an entry or a pack has made it needless.
// 4. A writer that has been replaced learns of it before it calls another commit archived.
// 5. Every point has a sum of its pages' hashes, which the writer takes from the database, not from the archive.

mod format;
mod options;
mod point;
mod read;
mod status;
mod store;
mod sums;
mod ticket;
mod write;

pub use object_store;
pub use options::ArchiveOptions;
pub use point::{ArchivedPoint, RestorePoint};
pub use read::{Standby, Verification, restore, restore_with_progress, verify};
pub use status::ArchiveStatus;
pub use store::open_url;
pub use write::Archive;

use crate::Error;

fn refused(reason: impl Into<String>) -> Error {
    Error::ArchiveRefused { reason: reason.into() }
}
