//! Online backups.

use std::io::ErrorKind;
use std::path::Path;

use crate::error::{Error, Result};
use crate::format::Header;
use crate::lsn::Position;
use crate::storage::{File, OpenMode, Storage, sibling, sync_parent};
use crate::wal::open::refuse_hot_journal;
use crate::wal::{Snapshot, Wal};

const WRITE_BYTES: usize = 256 << 10;

impl Wal {
    /// Writes a consistent, durable copy of the database to `path` while commits go on, and returns
    /// its position. An empty log beside it, `path` + `-wal`, holds that position: opened as a
    /// follower, the pair takes the leader's commits from there.
    ///
    /// SQLite deletes such a log when it closes the copy, and cannot read the copy beside it in a
    /// folder that it may not write. Without the log the copy is whole, but starts no follower.
    ///
    /// The copy is written as `path` + `-partial`, and gets its name only once it is whole. Remove what
    /// a crash left of an earlier attempt before using the same `path` again.
    ///
    /// # Errors
    /// [`Error::Io`], also if any of the three files exists; [`Error::Incompatible`] if a hot SQLite
    /// journal lies beside `path`; [`Error::Poisoned`] or [`Error::Closed`]. The database itself is never
    /// affected.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<Position> {
        self.shared().coordinator.check_open()?;
        let storage = &*self.shared().options.file.storage;
        let path = storage.resolve(path.as_ref()).map_err(|e| Error::io("create", path.as_ref(), e))?;
        let (partial_path, log_path) = (sibling(&path, "-partial"), sibling(&path, "-wal"));
        if File::open_if_present(storage, &path, OpenMode::ReadOnly)?.is_some() {
            return Err(Error::io("create the backup", &path, ErrorKind::AlreadyExists.into()));
        }
        // SQLite would roll a leftover journal into the copy.
        refuse_hot_journal(storage, &path)?;
        let snapshot = self.snapshot();
        with_new_file(storage, &partial_path, self.path(), |copy| {
            with_new_file(storage, &log_path, self.path(), |log| {
                write_pages(&snapshot, copy)?;
                let id = snapshot.position().database_id().unwrap_or_default();
                log.write_all(&Header::new(snapshot.page_size, snapshot.lsn(), id).encode(), 0)?;
                // Both files, and the log's name, before the name that says "this backup is whole".
                copy.sync()?;
                log.sync()?;
                sync_parent(storage, &path)?;
                storage.rename(&partial_path, &path).map_err(|e| Error::io("rename", &partial_path, e))
            })
        })?;
        sync_parent(storage, &path)?;
        Ok(snapshot.position())
    }
}

/// Creates a file for `fill`, and removes it again if that fails.
fn with_new_file(
    storage: &dyn Storage,
    path: &Path,
    model: &Path,
    fill: impl FnOnce(&File) -> Result<()>,
) -> Result<()> {
    fill(&File::create_like(storage, path, model)?).inspect_err(|_| drop(storage.remove(path)))
}

fn write_pages(snapshot: &Snapshot, copy: &File) -> Result<()> {
    let page_size = snapshot.page_size;
    let step = WRITE_BYTES / page_size.bytes();
    let mut buf = Vec::new();
    for before in (0..snapshot.page_count()).step_by(step) {
        buf.resize(step.min((snapshot.page_count() - before) as usize) * page_size.bytes(), 0);
        for (image, page) in buf.chunks_mut(page_size.bytes()).zip(before + 1..=u32::MAX) {
            snapshot.read_page(page, image)?;
        }
        // A sparse database stays sparse.
        if buf.iter().any(|byte| *byte != 0) {
            copy.write_all(&buf, page_size.times(before))?;
        }
    }
    copy.set_size(page_size.times(snapshot.page_count()))
}
