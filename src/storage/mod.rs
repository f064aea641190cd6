//! The seam between walfold and the disk.
//!
//! All I/O goes through [`Storage`] and [`StorageFile`]. Real files are the default; the feature
//! `sim` adds a disk that loses power and fails on request.

mod commons;
mod descriptor;
mod file;
mod flush;
mod lock;
mod map;
mod os;
mod process;
mod region;
#[cfg(feature = "sim")]
pub mod sim;
mod temporary;

use std::fmt::Debug;
use std::io;
use std::path::{Path, PathBuf};

pub(crate) use commons::{Commons, CommonsFile, Lock};
#[cfg(feature = "vfs")]
pub(crate) use descriptor::between_forks;
pub(crate) use file::{File, remove_if_present, sibling, sync_parent};
pub(crate) use lock::{LOCK_BYTES, REDB_BYTES, REDB_READER_BYTES};
pub use os::OsStorage;
pub(crate) use os::file_size_limit;
pub(crate) use process::{PerProcess, Process, current_core};
pub(crate) use region::{REGION_BYTES, Region};
pub(crate) use temporary::{Mapping, Overflow, TemporaryFile};

/// How [`Storage::open`] opens a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OpenMode {
    /// An existing file, for reading.
    ReadOnly,
    /// An existing file, for reading and writing.
    ReadWrite,
    /// As `ReadWrite`, creating the file if it is missing.
    Create,
    /// A new file; fails with `AlreadyExists` if there is one.
    CreateNew,
}

/// A file system. Each method returns the system's error unchanged.
pub trait Storage: Debug + Send + Sync {
    /// Opens a file. A missing one is `NotFound`.
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn StorageFile>>;

    /// As [`OpenMode::CreateNew`], for a file that will hold the pages of `model` and so gets its
    /// permissions and, if possible, its owner.
    fn create_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn StorageFile>> {
        let _ = model;
        self.open(path, OpenMode::CreateNew)
    }

    /// The one name that all aliases of `path` share. The file itself need not exist.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf>;

    /// Gives a file another name in the same directory, atomically. walfold expects that name to be
    /// free; real files fail with `AlreadyExists` if it is not.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Removes a file's name. Handles that are open go on working.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Makes the names in a directory survive a power cut. `Unsupported` and `InvalidInput` say that
    /// the file system cannot, and are ignored.
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;

    /// Whether its files are the operating system's, under the same paths and with the same bytes. Only
    /// then do large transactions go to temporary files, and does SQLite get to use any file directly.
    fn is_local(&self) -> bool {
        false
    }

    /// For `multi_process`. A storage that wraps real files shares the operating system's locks and memory.
    #[doc(hidden)]
    fn open_commons(&self, path: &Path, model: Option<&Path>) -> io::Result<Box<dyn CommonsFile>> {
        Ok(Box::new(commons::OsCommons::open(path, model)?))
    }
}

/// An open file with positional I/O. Each method returns the system's error unchanged.
pub trait StorageFile: Debug + Send + Sync {
    /// Reads up to `buf.len()` bytes; 0 means the end of the file.
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize>;

    /// Writes up to `buf.len()` bytes, extending the file with zeros if needed.
    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize>;

    /// The length in bytes.
    fn size(&self) -> io::Result<u64>;

    /// Cuts the file, or extends it with zeros.
    fn set_size(&self, size: u64) -> io::Result<()>;

    /// Makes the contents and the length survive a power cut.
    fn sync(&self) -> io::Result<()>;

    /// Locks other users out until [`unlock`](Self::unlock) or drop; `false` if one is there.
    fn try_lock(&self) -> io::Result<bool>;

    /// Releases the lock, if this handle holds it.
    fn unlock(&self);

    /// Shows `len` bytes to `visit` without copying them, if the file can. After `false`, the
    /// caller reads them instead.
    fn visit_mapped(&self, offset: u64, len: usize, visit: &mut dyn FnMut(&[u8])) -> bool {
        let _ = (offset, len, visit);
        false
    }
}
