//! A [`StorageFile`] that finishes short transfers and names itself in errors.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::RwLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::flush::is_unsupported;
use super::{OpenMode, Storage, StorageFile};
use crate::error::{Error, Result};

#[derive(Debug)]
pub(crate) struct File {
    inner: Box<dyn StorageFile>,
    path: PathBuf,
    /// Nobody can cut the file under a mapping, which would kill the process.
    mappable: bool,
    /// Held shared during each sync.
    syncs: RwLock<()>,
    has_failed_sync: AtomicBool,
}

impl File {
    fn new(inner: Box<dyn StorageFile>, path: &Path) -> File {
        File {
            inner,
            path: path.to_owned(),
            mappable: true,
            syncs: RwLock::default(),
            has_failed_sync: AtomicBool::default(),
        }
    }

    pub(crate) fn open(storage: &dyn Storage, path: &Path, mode: OpenMode) -> Result<File> {
        let inner = storage.open(path, mode).map_err(|e| Error::io("open", path, e))?;
        Ok(File::new(inner, path))
    }

    pub(crate) fn create_like(storage: &dyn Storage, path: &Path, model: &Path) -> Result<File> {
        let inner = storage.create_like(path, model).map_err(|e| Error::io("create", path, e))?;
        Ok(File::new(inner, path))
    }

    /// For a reader that neither takes the lock nor minds a writer.
    pub(crate) fn shared_with_writers(self) -> File {
        File { mappable: false, ..self }
    }

    pub(crate) fn open_if_present(
        storage: &dyn Storage,
        path: &Path,
        mode: OpenMode,
    ) -> Result<Option<File>> {
        match File::open(storage, path, mode) {
            Err(error) if error.io_kind() == Some(io::ErrorKind::NotFound) => Ok(None),
            other => other.map(Some),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Fills `buf`; what lies past the end of the file reads as zeros.
    pub(crate) fn read_padded(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        let got = self.read_up_to(buf, offset)?;
        buf[got..].fill(0);
        Ok(())
    }

    pub(crate) fn read_exact(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        if self.read_up_to(buf, offset)? < buf.len() {
            return Err(self.error("read", io::ErrorKind::UnexpectedEof.into()));
        }
        Ok(())
    }

    fn read_up_to(&self, buf: &mut [u8], offset: u64) -> Result<usize> {
        let mut done = 0;
        while done < buf.len() {
            match self.inner.read_at(&mut buf[done..], offset + done as u64) {
                Ok(0) => break,
                Ok(n) => done += n,
                Err(e) if e.kind() == io::ErrorKind::Interrupted => {}
                Err(e) => return Err(self.error("read", e)),
            }
        }
        Ok(done)
    }

    pub(crate) fn write_all(&self, buf: &[u8], offset: u64) -> Result<()> {
        let mut done = 0;
        while done < buf.len() {
            match self.inner.write_at(&buf[done..], offset + done as u64) {
                Ok(0) => return Err(self.error("write", io::ErrorKind::WriteZero.into())),
                Ok(n) => done += n,
                Err(e) if e.kind() == io::ErrorKind::Interrupted => {}
                Err(e) => return Err(self.error("write", e)),
            }
        }
        Ok(())
    }

    pub(crate) fn can_map(&self) -> bool {
        self.mappable && self.inner.visit_mapped(0, 1, &mut |_| {})
    }

    /// Shows a range to `visit`: mapped if possible, and otherwise read, so that a bad block
    /// comes back as the error of a plain read.
    pub(crate) fn visit(&self, offset: u64, len: usize, visit: &mut dyn FnMut(&[u8])) -> Result<()> {
        if !(self.mappable && self.inner.visit_mapped(offset, len, visit)) {
            let mut buf = vec![0; len];
            self.read_exact(&mut buf, offset)?;
            visit(&buf);
        }
        Ok(())
    }

    pub(crate) fn size(&self) -> Result<u64> {
        self.inner.size().map_err(|e| self.error("measure", e))
    }

    pub(crate) fn set_size(&self, size: u64) -> Result<()> {
        self.inner.set_size(size).map_err(|e| self.error("resize", e))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        let _under_way = self.syncs.read();
        self.inner.sync().map_err(|e| {
            self.has_failed_sync.store(true, SeqCst);
            self.error("sync", e)
        })
    }

    /// The system tells only one of the threads that sync a descriptor of a failure. So this waits for the rest.
    pub(crate) fn sync_beside_others(&self) -> Result<()> {
        self.sync()?;
        drop(self.syncs.write());
        match self.has_failed_sync.load(SeqCst) {
            true => Err(self.error("sync", io::Error::other("an earlier sync has failed"))),
            false => Ok(()),
        }
    }

    pub(crate) fn lock(&self) -> Result<()> {
        match self.inner.try_lock() {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::Locked { path: self.path.clone() }),
            Err(e) => Err(self.error("lock", e)),
        }
    }

    pub(crate) fn unlock(&self) {
        self.inner.unlock();
    }

    fn error(&self, action: &'static str, source: io::Error) -> Error {
        Error::io(action, &self.path, source)
    }
}

/// `path` with `suffix` added to its file name.
pub(crate) fn sibling(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

pub(crate) fn remove_if_present(storage: &dyn Storage, path: &Path) -> Result<()> {
    match storage.remove(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(Error::io("remove", path, error)),
        _ => Ok(()),
    }
}

/// Makes the name `path` survive a power cut, if the file system has a way to.
pub(crate) fn sync_parent(storage: &dyn Storage, path: &Path) -> Result<()> {
    let dir = parent(path);
    match storage.sync_dir(dir) {
        Err(error) if !is_unsupported(&error) => Err(Error::io("sync the directory", dir, error)),
        _ => Ok(()),
    }
}

pub(super) fn parent(path: &Path) -> &Path {
    path.parent().filter(|dir| !dir.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
