//! What processes share of a file besides its bytes: locks, and memory.

use std::fmt::Debug;
use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::lock::LockableFile;
use super::region::{REGION_BYTES, Region};
use super::{OpenMode, Storage, file_size_limit, os};
use crate::error::{Error, Result};

/// A lock on some bytes. It belongs to its handle, and goes with the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Lock {
    #[default]
    None,
    Shared,
    Exclusive,
}

/// The seam under [`Commons`]. Nobody outside can name it.
pub trait CommonsFile: Debug + Send + Sync {
    /// Replaces this handle's lock on `bytes`, or returns `false` and leaves it as it was.
    fn try_lock(&self, bytes: Range<u64>, lock: Lock) -> io::Result<bool>;

    /// Whether another handle has a lock on any of `bytes`.
    fn is_locked(&self, bytes: Range<u64>) -> io::Result<bool>;

    /// Grows the file as far as needed, with zeros that have their room on the disk.
    fn map(&self, number: usize) -> io::Result<Region>;

    /// Writes its first words so that no signal and no other process stops it half way.
    fn write_at_once(&self, words: &[u32]) -> io::Result<()>;

    /// Empties a file that nobody has mapped.
    fn clear(&self) -> io::Result<()>;

    /// Whether it has been neither deleted nor replaced.
    fn has_its_name(&self) -> bool;
}

/// A [`CommonsFile`] that names itself in errors.
#[derive(Debug)]
pub(crate) struct Commons {
    inner: Box<dyn CommonsFile>,
    path: PathBuf,
}

impl Commons {
    /// With a `model`, a missing file is created like it.
    pub(crate) fn open(storage: &dyn Storage, path: &Path, model: Option<&Path>) -> Result<Commons> {
        let inner = storage.open_commons(path, model).map_err(|e| Error::io("share", path, e))?;
        Ok(Commons { inner, path: path.to_owned() })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn try_lock(&self, bytes: Range<u64>, lock: Lock) -> Result<bool> {
        self.inner.try_lock(bytes, lock).map_err(|e| Error::io("lock", &self.path, e))
    }

    pub(crate) fn unlock(&self, bytes: Range<u64>) {
        // Should this fail, closing the file releases the lock.
        drop(self.inner.try_lock(bytes, Lock::None));
    }

    pub(crate) fn unlock_all(&self) {
        self.unlock(0..u64::MAX);
    }

    pub(crate) fn is_locked(&self, bytes: Range<u64>) -> Result<bool> {
        self.inner.is_locked(bytes).map_err(|e| Error::io("lock", &self.path, e))
    }

    pub(crate) fn map(&self, number: usize) -> Result<Region> {
        self.inner.map(number).map_err(|e| Error::io("map", &self.path, e))
    }

    pub(crate) fn write_at_once(&self, words: &[u32]) -> Result<()> {
        self.inner.write_at_once(words).map_err(|e| Error::io("write", &self.path, e))
    }

    pub(crate) fn clear(&self) -> Result<()> {
        self.inner.clear().map_err(|e| Error::io("resize", &self.path, e))
    }

    pub(crate) fn has_its_name(&self) -> bool {
        self.inner.has_its_name()
    }
}

#[derive(Debug)]
pub(super) struct OsCommons(LockableFile, PathBuf);

impl OsCommons {
    pub(super) fn open(path: &Path, model: Option<&Path>) -> io::Result<OsCommons> {
        let file = loop {
            match (os::open(path, OpenMode::ReadWrite), model) {
                (Err(error), Some(model)) if error.kind() == ErrorKind::NotFound => {
                    match os::create_like(path, model) {
                        Err(error) if error.kind() == ErrorKind::AlreadyExists && !path.is_symlink() => {}
                        created => break created?,
                    }
                }
                (opened, _) => break opened?,
            }
        };
        Ok(OsCommons(file, path.to_owned()))
    }
}

impl CommonsFile for OsCommons {
    fn try_lock(&self, bytes: Range<u64>, lock: Lock) -> io::Result<bool> {
        self.0.set_lock(bytes, lock)
    }

    fn is_locked(&self, bytes: Range<u64>) -> io::Result<bool> {
        self.0.is_locked(bytes)
    }

    fn map(&self, number: usize) -> io::Result<Region> {
        // SQLite maps whole pages of memory, of up to 64 KiB, and none that the file does not fill.
        let (file, end) = (self.0.file()?, ((number + 1) * REGION_BYTES).next_multiple_of(64 << 10) as u64);
        let len = file.metadata()?.len();
        if len < end {
            if end > file_size_limit() {
                return Err(ErrorKind::FileTooLarge.into());
            }
            // A store to a hole would end the process if the disk were full.
            match fallocate(file, FallocateFlags::empty(), len, end - len) {
                Err(Errno::NOTSUP | Errno::NOSYS | Errno::INVAL) => {
                    (len / 4096 + 1..=end / 4096)
                        .try_for_each(|block| file.write_all_at(&[0], block * 4096 - 1))?;
                }
                grown => grown?,
            }
        }
        Region::of_file(file, number)
    }

    fn write_at_once(&self, words: &[u32]) -> io::Result<()> {
        self.0.file()?.write_all_at(&Vec::from_iter(words.iter().flat_map(|word| word.to_ne_bytes())), 0)
    }

    fn clear(&self) -> io::Result<()> {
        self.0.file()?.set_len(0)
    }

    fn has_its_name(&self) -> bool {
        let inode = |meta: io::Result<fs::Metadata>| meta.ok().map(|meta| (meta.dev(), meta.ino()));
        inode(self.0.file().and_then(fs::File::metadata))
            .is_some_and(|own| inode(fs::metadata(&self.1)) == Some(own))
    }
}
