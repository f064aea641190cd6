//! Real files.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use super::descriptor::Descriptor;
use super::file::parent;
use super::lock::LockableFile;
use super::{OpenMode, Storage, StorageFile, flush, map};

/// The operating system's file system: the default [`Storage`].
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct OsStorage;

impl OsStorage {
    /// The file system.
    pub const fn new() -> OsStorage {
        OsStorage
    }

    /// Whether `dir` lives in memory (tmpfs, ramfs), where a sync is free and promises nothing.
    /// Only Linux can tell; elsewhere the answer is `false`.
    ///
    /// # Errors
    /// The system's, if `dir` cannot be examined.
    pub fn is_in_memory(dir: &Path) -> io::Result<bool> {
        const TMPFS: u32 = 0x0102_1994;
        const RAMFS: u32 = 0x8584_58f6;
        let kind = rustix::fs::statfs(dir)?.f_type as u32;
        Ok(cfg!(target_os = "linux") && matches!(kind, TMPFS | RAMFS))
    }
}

impl Storage for OsStorage {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn StorageFile>> {
        Ok(Box::new(OsFile(open(path, mode)?)))
    }

    fn create_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn StorageFile>> {
        Ok(Box::new(OsFile(create_like(path, model)?)))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        match (fs::canonicalize(path), path.file_name()) {
            (Err(e), Some(name)) if e.kind() == io::ErrorKind::NotFound => {
                let dir = fs::canonicalize(parent(path))?;
                // A dangling link creates its target, and the log belongs beside that. A loop
                // of links is not `NotFound`, so this ends.
                match fs::read_link(path) {
                    Ok(target) => self.resolve(&dir.join(target)),
                    Err(_) => Ok(dir.join(name)),
                }
            }
            (resolved, _) => resolved,
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        use rustix::io::Errno;
        match renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
            // Not every file system has the flag.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) if !fs::exists(to)? => fs::rename(from, to),
            other => Ok(other?),
        }
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        match Descriptor::open(|| fs::File::open(dir)) {
            // A directory that may be written and not read cannot be synced. SQLite goes on, too.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            opened => flush::sync_directory(opened?.file()?),
        }
    }

    fn is_local(&self) -> bool {
        true
    }
}

pub(super) fn open(path: &Path, mode: OpenMode) -> io::Result<LockableFile> {
    let writable = mode != OpenMode::ReadOnly;
    if mode != OpenMode::CreateNew
        && let Some(file) = LockableFile::take_parked(path, writable)
    {
        return Ok(file);
    }
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(writable)
        .create(mode == OpenMode::Create)
        .create_new(mode == OpenMode::CreateNew)
        // Opening a FIFO would hang. The flag means nothing to a regular file.
        .custom_flags(libc::O_NONBLOCK);
    let file = Descriptor::open(|| options.open(path))?;
    let kind = file.file()?.metadata()?.file_type();
    if kind.is_dir() {
        return Err(io::ErrorKind::IsADirectory.into());
    }
    if !kind.is_file() {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file"));
    }
    Ok(LockableFile::new(file, writable))
}

pub(super) fn create_like(path: &Path, model: &Path) -> io::Result<LockableFile> {
    let model = fs::metadata(model)?;
    // The owner can always write: the model may be a read-only copy.
    let mode = model.mode() & 0o777 | 0o600;
    let create = || OpenOptions::new().read(true).write(true).create_new(true).mode(mode).open(path);
    let file = Descriptor::open(create)?;
    // As SQLite does: past the umask, and so that root leaves no log that the database's owner
    // cannot write. Either may be refused, and the file is then no more open than its model.
    let _ = (
        file.file()?.set_permissions(fs::Permissions::from_mode(mode)),
        fchown(file.file()?, Some(model.uid()), Some(model.gid())),
    );
    Ok(LockableFile::new(file, true))
}

/// The longest file that this process may write.
pub(crate) fn file_size_limit() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Fsize).current.unwrap_or(u64::MAX)
}

#[derive(Debug)]
struct OsFile(LockableFile);

impl StorageFile for OsFile {
    fn read_at(&self, buf: &mut [u8], offset: u64) -> io::Result<usize> {
        self.0.file()?.read_at(buf, offset)
    }

    fn write_at(&self, buf: &[u8], offset: u64) -> io::Result<usize> {
        self.0.file()?.write_at(buf, offset)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.file()?.metadata()?.len())
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.0.file()?.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        flush::sync_file(self.0.file()?)
    }

    fn try_lock(&self) -> io::Result<bool> {
        self.0.try_lock()
    }

    fn unlock(&self) {
        self.0.unlock();
    }

    fn visit_mapped(&self, offset: u64, len: usize, visit: &mut dyn FnMut(&[u8])) -> bool {
        self.0.file().is_ok_and(|file| map::visit(file, offset, len, visit))
    }
}
