//! The logs that this process has open for SQLite, one for each file.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::failure::Failure;
use crate::storage::{OsStorage, PerProcess, Process, Storage};
use crate::sync::plain::{Condvar, Mutex, MutexGuard};
use crate::{Options, Result, Wal};

/// Never held over an open or a close, so one slow file delays no other.
/// The child of a `fork` starts with none, so it meets its parent's files as any other process does.
static ENTRIES: PerProcess<Mutex<Vec<Entry>>> = PerProcess::new();
static ENTRIES_CHANGED: PerProcess<Condvar> = PerProcess::new();

struct Entry {
    id: u64,
    path: PathBuf,
    /// `None` on a storage of its own, where the same path can be many files.
    inode: Option<(u64, u64)>,
    /// The address of the VFS that opened it.
    vfs: Option<usize>,
    /// Dead while the log is being opened or closed.
    shared: Weak<Shared>,
}

/// One open log. Dropping it checkpoints and closes.
#[derive(Debug)]
pub(super) struct Shared {
    wal: Wal,
    pub(super) process: Process,
    /// Dropped after the close, so that the next opener finds the files unlocked.
    _claim: Claim,
}

/// Owns an [`Entry`].
#[derive(Debug)]
struct Claim(u64);

impl Shared {
    pub(super) fn wal(&self) -> &Wal {
        &self.wal
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // Nobody is left to tell but SQLite's error log. The next open recovers every commit.
        if let Some(error) = self.wal.close().err().filter(|_| !self.process.is_left()) {
            Failure::from(error).report(rusqlite::ffi::SQLITE_IOERR_CLOSE);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        ENTRIES.get().lock().retain(|entry| entry.id != self.0);
        ENTRIES_CHANGED.get().notify_all();
    }
}

/// Opens a log that is not open yet.
pub(super) fn open(path: &Path, options: Options) -> Result<Arc<Shared>> {
    let key = resolve(path);
    enter(settled(&key), key, None, || Wal::open(path, options))
}

/// Joins the log of `path`, or opens it for the VFS at the address `vfs`.
pub(super) fn share(path: &Path, vfs: usize, options: &Options, create: bool) -> Result<Arc<Shared>> {
    let key = resolve(path);
    loop {
        let entries = settled(&key);
        let on_disk = inode(&key);
        let is_same = |entry: &&Entry| {
            entry.path == key
                && if entry.inode.is_some() { entry.inode == on_disk } else { entry.vfs == Some(vfs) }
        };
        let Some(entry) = entries.iter().find(is_same) else {
            return enter(entries, key, Some(vfs), || open_as_sqlite_would(path, options, create));
        };
        // Its last user may have left just now.
        if let Some(shared) = entry.shared.upgrade() {
            return Ok(shared);
        }
    }
}

/// Writable if it can be, even for a read-only connection: a writer may join later.
fn open_as_sqlite_would(path: &Path, options: &Options, create: bool) -> Result<Wal> {
    let read_only = || Wal::open(path, options.clone().follower(false).read_only(true));
    if !create && inode(path).is_none() {
        // Fails if the storage has no such file either.
        drop(read_only()?);
    }
    Wal::open(path, options.clone()).or_else(|error| match error.io_kind() {
        Some(ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) => read_only().or(Err(error)),
        _ => Err(error),
    })
}

/// The entries, once nobody is opening or closing `key`.
fn settled(key: &Path) -> MutexGuard<'static, Vec<Entry>> {
    let mut entries = ENTRIES.get().lock();
    while entries.iter().any(|entry| entry.path == key && entry.shared.strong_count() == 0) {
        entries = ENTRIES_CHANGED.get().wait(entries, None);
    }
    entries
}

fn enter(
    mut entries: MutexGuard<'_, Vec<Entry>>,
    key: PathBuf,
    vfs: Option<usize>,
    open: impl FnOnce() -> Result<Wal>,
) -> Result<Arc<Shared>> {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let id = NEXT_ID.fetch_add(1, Relaxed);
    entries.push(Entry { id, path: key, inode: None, vfs, shared: Weak::new() });
    drop(entries);

    let claim = Claim(id);
    let shared = Arc::new(Shared { wal: open()?, process: Process::current(), _claim: claim });
    let inode = inode(shared.wal.path());
    if let Some(entry) = ENTRIES.get().lock().iter_mut().find(|entry| entry.id == id) {
        (entry.inode, entry.shared) = (inode, Arc::downgrade(&shared));
    }
    ENTRIES_CHANGED.get().notify_all();
    Ok(shared)
}

fn resolve(path: &Path) -> PathBuf {
    OsStorage.resolve(path).unwrap_or_else(|_| path.to_owned())
}

fn inode(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}
