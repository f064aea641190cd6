//! [`NewFile`]: a database that is being restored. It gets its name only once it is whole, checked and synced.

use std::collections::HashMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use rustix::fs::SeekFrom;
use rustix::io::Errno;

use super::Sink;
use crate::archive::format::{Point, page_hash};
use crate::archive::ticket::{Ticket, sibling, sync_name};
use crate::{Error, Result, write_empty_log};

/// Pages wait here, so that a hot one is written once, and neighbours together.
const BUFFER_BYTES: usize = 1 << 20;
/// The disk is set to work this often, while more is fetched.
const SYNC_BYTES: usize = 32 << 20;
const EMPTY_LOG_BYTES: u64 = 32;

pub(super) struct NewFile<'a> {
    database: PathBuf,
    partial: PathBuf,
    file: File,
    point: Point,
    buffer: Vec<u8>,
    pages: Vec<u32>,
    places: HashMap<u32, usize>,
    unsynced: usize,
    syncing: Option<JoinHandle<io::Result<()>>>,
    /// Bytes done, and in all.
    progress: (u64, u64),
    report: &'a mut dyn FnMut(u64, u64),
}

/// SQLite would play a log or a journal of an earlier database into the new one.
pub(super) fn check_name_is_free(database: &Path) -> Result<()> {
    for (suffix, harmless) in [("", None), ("-wal", Some(EMPTY_LOG_BYTES)), ("-journal", Some(0))] {
        let path = sibling(database, suffix);
        if fs::symlink_metadata(&path).is_ok_and(|found| !found.is_file() || Some(found.len()) > harmless) {
            return Err(Error::io("restore over", &path, ErrorKind::AlreadyExists.into()));
        }
    }
    Ok(())
}

/// An empty file that no other restore is using.
fn claim(path: &Path) -> io::Result<File> {
    loop {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::new(ErrorKind::AlreadyExists, "another restore is writing it")
            }
            TryLockError::Error(error) => error,
        })?;
        let own = file.metadata()?;
        match fs::symlink_metadata(path) {
            Ok(named) if named.ino() == own.ino() && own.len() == 0 && own.nlink() == 1 => return Ok(file),
            // What a killed restore has left may be a second name of its database.
            Ok(named) if named.ino() == own.ino() || named.is_symlink() => fs::remove_file(path)?,
            _ => {}
        }
    }
}

impl<'a> NewFile<'a> {
    pub(super) fn create(
        database: &Path,
        total: u64,
        report: &'a mut dyn FnMut(u64, u64),
    ) -> Result<NewFile<'a>> {
        let partial = sibling(database, "-restoring");
        let file = claim(&partial).map_err(|error| Error::io("create", &partial, error))?;
        let (point, buffer, pages, places, unsynced, syncing) = Default::default();
        report(0, total);
        Ok(NewFile {
            database: database.to_owned(),
            partial,
            file,
            point,
            buffer,
            pages,
            places,
            unsynced,
            syncing,
            progress: (0, total),
            report,
        })
    }

    fn failed(&self, error: io::Error) -> Error {
        Error::io("write", &self.partial, error)
    }

    fn offset(&self, pages: u32) -> u64 {
        u64::from(pages) * self.point.page_size as u64
    }

    fn flush(&mut self) -> io::Result<()> {
        let mut rest = &self.buffer[..];
        for run in self.pages.chunk_by(|page, next| next - 1 == *page) {
            let (images, later) = rest.split_at(run.len() * self.point.page_size);
            self.file.write_all_at(images, self.offset(run[0] - 1))?;
            rest = later;
        }
        self.unsynced += self.buffer.len();
        self.buffer.clear();
        self.pages.clear();
        self.places.clear();
        if self.unsynced >= SYNC_BYTES && self.syncing.as_ref().is_none_or(JoinHandle::is_finished) {
            self.start_sync()?;
        }
        Ok(())
    }

    fn start_sync(&mut self) -> io::Result<()> {
        self.end_sync()?;
        let file = self.file.try_clone()?;
        (self.syncing, self.unsynced) = (Some(thread::Builder::new().spawn(move || file.sync_data())?), 0);
        Ok(())
    }

    fn end_sync(&mut self) -> io::Result<()> {
        self.syncing
            .take()
            .map_or(Ok(()), |sync| sync.join().unwrap_or_else(|_| Err(ErrorKind::Other.into())))
    }

    /// Reads the file back, and syncs it. Returns the sum of its pages.
    pub(super) fn finish(&mut self) -> Result<u64> {
        self.sync_and_sum().map_err(|error| self.failed(error))
    }

    fn sync_and_sum(&mut self) -> io::Result<u64> {
        self.flush()?;
        let Point { page_size, page_count, .. } = self.point;
        self.file.set_len(self.offset(page_count))?;
        let (step, mut before, mut sum) = ((BUFFER_BYTES / 4 / page_size) as u32, 0, 0);
        while before < page_count {
            // Holes count for nothing.
            match rustix::fs::seek(&self.file, SeekFrom::Data(self.offset(before))) {
                Ok(data) => before = before.max((data / page_size as u64) as u32),
                Err(Errno::NXIO) => break,
                Err(_) => {}
            }
            let (offset, pages) = (self.offset(before), step.min(page_count - before));
            self.buffer.resize(pages as usize * page_size, 0);
            self.file.read_exact_at(&mut self.buffer, offset)?;
            let images = self.buffer.chunks(page_size).zip(before + 1..=u32::MAX);
            sum = images.map(|(image, page)| page_hash(page, image)).fold(sum, u64::wrapping_add);
            before += pages;
        }
        self.end_sync()?;
        self.file.sync_all().map(|()| sum)
    }

    /// Gives it the log that states `point`, its ticket, and then its name.
    pub(super) fn publish(self, point: Point, archive: u64, ticket: Ticket) -> Result<()> {
        check_name_is_free(&self.database)?;
        // A process that still has the earlier database open would keep its index from being reset.
        let index = sibling(&self.database, "-shm");
        fs::remove_file(&index).or_else(|error| {
            if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(Error::io("remove", &index, error)) }
        })?;
        let log_path = sibling(&self.database, "-wal");
        let failed = |error| Error::io("write", &log_path, error);
        let log = File::create(&log_path).map_err(failed)?;
        let published = (|| {
            write_empty_log(&log, point.page_size, point.lsn)?;
            ticket.write(&self.database, &self.partial, archive)?;
            log.sync_all().and_then(|()| sync_name(&log_path)).map_err(failed)?;
            let named = tempfile::TempPath::try_from_path(&self.partial)
                .and_then(|partial| Ok(partial.persist_noclobber(&self.database)?));
            named.map_err(|error| Error::io("create", &self.database, error))
        })();
        if published.is_err() && !self.database.exists() {
            drop(fs::remove_file(&log_path));
        }
        published?;
        sync_name(&self.database).map_err(|error| Error::io("sync the name of", &self.database, error))?;
        (self.report)(self.progress.1, self.progress.1);
        Ok(())
    }
}

impl Sink for NewFile<'_> {
    fn begin(&mut self, point: Point) -> Result<()> {
        if point.page_count < self.point.page_count {
            self.flush()
                .and_then(|()| self.file.set_len(self.offset(point.page_count)))
                .map_err(|error| self.failed(error))?;
        }
        self.point = point;
        Ok(())
    }

    fn page(&mut self, page: u32, image: &[u8]) -> Result<()> {
        let place = *self.places.entry(page).or_insert(self.buffer.len());
        if let Some(waiting) = self.buffer.get_mut(place..place + image.len()) {
            waiting.copy_from_slice(image);
            return Ok(());
        }
        self.buffer.extend_from_slice(image);
        self.pages.push(page);
        if self.buffer.len() < BUFFER_BYTES {
            Ok(())
        } else {
            self.flush().map_err(|error| self.failed(error))
        }
    }

    fn advanced(&mut self, bytes: u64) {
        self.progress.0 = self.progress.1.min(self.progress.0.saturating_add(bytes));
        (self.report)(self.progress.0, self.progress.1);
    }
}

impl Drop for NewFile<'_> {
    fn drop(&mut self) {
        drop(self.end_sync());
        let inode = |found: io::Result<fs::Metadata>| found.ok().map(|found| found.ino());
        if inode(fs::symlink_metadata(&self.partial)) == inode(self.file.metadata()) {
            drop(fs::remove_file(&self.partial));
        }
    }
}
