//! The logs that this process has open for SQLite, one for each file.

use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::ffi::Api;
use super::shared::Shared;
use crate::storage::{OsStorage, PerProcess, Storage};
use crate::sync::plain::{Condvar, Mutex, MutexGuard};
use crate::{Options, Result, Wal};

/// Never held over an open or a close, so one slow file delays no other.
/// The child of a `fork` starts with none, so it meets its parent's files as any other process does.
static ENTRIES: PerProcess<Mutex<Vec<Entry>>> = PerProcess::new();
static ENTRIES_CHANGED: PerProcess<Condvar> = PerProcess::new();

type Entries = MutexGuard<'static, Vec<Entry>>;
type Inode = (u64, u64);

struct Entry {
    id: u64,
    path: PathBuf,
    /// `None` on a storage of its own, where the same path can be many files.
    inode: Option<Inode>,
    /// The address of the VFS that opened it.
    vfs: Option<usize>,
    /// Dead while the log is being opened or closed.
    shared: Weak<Shared>,
}

/// Owns an [`Entry`].
#[derive(Debug)]
pub(super) struct Claim {
    id: u64,
    path: PathBuf,
    inode: Option<Inode>,
}

impl Claim {
    /// Whether the file has been neither deleted nor replaced since it was opened.
    pub(super) fn names_the_same_file(&self) -> bool {
        inode(&self.path) == self.inode
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        ENTRIES.get().lock().retain(|entry| entry.id != self.id);
        ENTRIES_CHANGED.get().notify_all();
    }
}

/// Opens a log that is not open yet.
#[cfg(feature = "sqlite")]
pub(in crate::engines) fn open(path: &Path, options: Options, api: &'static Api) -> Result<Arc<Shared>> {
    let key = resolve(path);
    enter(settled(&key), key, None, api, || Wal::open(path, options.for_sqlite()))
}

/// The log of `path` for the VFS at the address `vfs`, if it is open.
pub(super) fn find(path: &Path, vfs: usize) -> Option<Arc<Shared>> {
    join(&resolve(path), vfs).ok()
}

/// Joins the log of `path`, or opens it.
pub(super) fn share(
    path: &Path,
    (vfs, api): (usize, &'static Api),
    options: &Options,
    create: bool,
) -> Result<Arc<Shared>> {
    let key = resolve(path);
    join(&key, vfs).or_else(|entries| {
        enter(entries, key, Some(vfs), api, || open_as_sqlite_would(path, options, create))
    })
}

/// Or else the entries, still locked.
fn join(key: &Path, vfs: usize) -> Result<Arc<Shared>, Entries> {
    loop {
        let entries = settled(key);
        let is_same = |entry: &&Entry| {
            entry.path == key
                && if entry.inode.is_some() { entry.inode == inode(key) } else { entry.vfs == Some(vfs) }
        };
        let Some(entry) = entries.iter().find(is_same) else { return Err(entries) };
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
    Wal::open(path, options.clone().for_sqlite()).or_else(|error| match error.io_kind() {
        Some(ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem) => read_only().or(Err(error)),
        _ => Err(error),
    })
}

/// The entries, once nobody is opening or closing `key`.
fn settled(key: &Path) -> Entries {
    let mut entries = ENTRIES.get().lock();
    while entries.iter().any(|entry| entry.path == key && entry.shared.strong_count() == 0) {
        entries = ENTRIES_CHANGED.get().wait(entries, None);
    }
    entries
}

fn enter(
    mut entries: Entries,
    key: PathBuf,
    vfs: Option<usize>,
    api: &'static Api,
    open: impl FnOnce() -> Result<Wal>,
) -> Result<Arc<Shared>> {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let id = NEXT_ID.fetch_add(1, Relaxed);
    entries.push(Entry { id, path: key.clone(), inode: None, vfs, shared: Weak::new() });
    drop(entries);

    let mut claim = Claim { id, path: key, inode: None };
    let wal = open()?;
    let inode = inode(&claim.path);
    claim.inode = inode;
    let shared = Arc::new(Shared::new(wal, api, claim));
    if let Some(entry) = ENTRIES.get().lock().iter_mut().find(|entry| entry.id == id) {
        (entry.inode, entry.shared) = (inode, Arc::downgrade(&shared));
    }
    ENTRIES_CHANGED.get().notify_all();
    Ok(shared)
}

fn resolve(path: &Path) -> PathBuf {
    OsStorage.resolve(path).unwrap_or_else(|_| path.to_owned())
}

fn inode(path: &Path) -> Option<Inode> {
    path.metadata().ok().map(|file| (file.dev(), file.ino()))
}
