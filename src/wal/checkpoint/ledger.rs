//! [`Ledger`]: the side file, `app.db-walfold`. No commit depends on it.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::fingerprint_of_file;
use crate::error::{Error, Result};
use crate::format::{RECORD_LEN, Record, RecordFault};
use crate::storage::{File, OpenMode, Storage, remove_if_present, sibling, sync_parent};
use crate::wal::read::Pages;

#[derive(Debug)]
pub(in crate::wal) struct Ledger {
    storage: Arc<dyn Storage>,
    database: PathBuf,
    /// `None` until the file has been written by this opening.
    file: Option<File>,
    pub(in crate::wal) record: Record,
}

fn path_beside(database: &Path) -> PathBuf {
    sibling(database, "-walfold")
}

impl Ledger {
    /// The record beside `database`. A damaged one is as good as none.
    pub(in crate::wal) fn read(storage: &dyn Storage, database: &Path) -> Result<Option<Record>> {
        let (path, mut bytes) = (path_beside(database), [0; RECORD_LEN]);
        if let Some(file) = File::open_if_present(storage, &path, OpenMode::ReadOnly)? {
            file.read_padded(&mut bytes, 0)?;
        }
        match Record::decode(&bytes) {
            Err(RecordFault::Version(version)) => {
                Err(Error::incompatible(&path, format!("its version is {version}; use a newer walfold")))
            }
            record => Ok(record.ok()),
        }
    }

    pub(in crate::wal) fn remove(storage: &dyn Storage, database: &Path) -> Result<()> {
        remove_if_present(storage, &path_beside(database))
    }

    /// Call [`save`](Self::save) before relying on it.
    pub(in crate::wal) fn new(storage: Arc<dyn Storage>, database: &Path, record: Record) -> Ledger {
        Ledger { storage, database: database.to_owned(), file: None, record }
    }

    /// Makes the record durable. If there is no file yet and none can be made, the database goes
    /// without, since a full disk must not keep it from opening or from being checkpointed.
    pub(in crate::wal) fn save(&mut self) -> Result<()> {
        if let Some(file) = &self.file {
            return file.write_all(&self.record.encode(), 0).and_then(|()| file.sync());
        }
        let (storage, path) = (&*self.storage, path_beside(&self.database));
        let found = File::open_if_present(storage, &path, OpenMode::ReadWrite)?;
        let has_record = found.as_ref().map(File::size).transpose()? >= Some(RECORD_LEN as u64);
        let file = found.map_or_else(|| File::create_like(storage, &path, &self.database), Ok);
        let file = match file.and_then(|file| file.write_all(&self.record.encode(), 0).map(|()| file)) {
            Err(error)
                if !has_record
                    && (error.is_disk_full() || error.io_kind() == Some(ErrorKind::PermissionDenied)) =>
            {
                return Ok(());
            }
            written => written?,
        };
        file.sync()?;
        sync_parent(storage, &path)?;
        self.file = Some(file);
        Ok(())
    }

    /// Takes in what other processes have written to it, and what SQLite has copied. No checkpoint may be
    /// running elsewhere.
    pub(in crate::wal) fn catch_up(&mut self, pages: &Pages) -> Result<()> {
        let (header, copied, page_count, lineage) = pages.inspect(|versions| {
            (
                versions.index.header,
                versions.copied,
                versions.index.at(versions.copied).page_count,
                versions.lineage.clone(),
            )
        });
        let stored = Ledger::read(&*self.storage, &self.database)?.unwrap_or_else(|| self.record.clone());
        self.record = Record { page_size: header.page_size, log_id: header.database_id(), lineage, ..stored };
        if self.record.copied >= copied {
            return Ok(());
        }
        let record = &mut self.record;
        record.fingerprint = fingerprint_of_file(pages.database(), header.page_size, page_count)?;
        (record.copied, record.complete, record.reached) = (copied, true, record.reached.max(copied));
        self.save()
    }

    /// Writes the record with no sync, for a change that may be lost.
    pub(in crate::wal) fn jot(&self) -> Result<()> {
        self.file.as_ref().map_or(Ok(()), |file| file.write_all(&self.record.encode(), 0))
    }
}
