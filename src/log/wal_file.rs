//! [`WalFile`]: one open log, its place in history, and its reset.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::{RecoveryReport, Survey, WalFileOptions, random_database_id, read_verified, recover};
use crate::batch::FrameSubmission;
use crate::error::{Error, Result};
use crate::format::{Checksum, HEADER_LEN, Header, PageSize, sqlite_page_size};
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::storage::{File, OpenMode, Storage};

/// Names a frame for as long as its log stays open. Positions count up across resets, so one that
/// a reset has passed gives an error and never another page. They start again at each opening, so
/// never store one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FramePosition(pub(crate) u64);

impl FramePosition {
    /// The position `frames` further on: that of a batch's n-th frame, given its first.
    #[must_use]
    pub fn plus(self, frames: usize) -> FramePosition {
        FramePosition(self.0.saturating_add(frames as u64))
    }
}

/// A committed frame, as [`WalFile::replay`] shows it.
#[derive(Clone, Copy, Debug)]
pub struct RecoveredFrame<'a> {
    frame: FrameSubmission<'a>,
    position: FramePosition,
    lsn: Lsn,
    page_count: Option<u32>,
}

impl<'a> RecoveredFrame<'a> {
    /// The page and its number.
    pub fn frame(&self) -> FrameSubmission<'a> {
        self.frame
    }

    /// Where the frame is.
    pub fn position(&self) -> FramePosition {
        self.position
    }

    /// The LSN of its transaction.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// The database's size in pages, on a transaction's last frame.
    pub fn page_count(&self) -> Option<u32> {
        self.page_count
    }
}

/// A SQLite WAL file, recovered, locked and ready for appending.
///
/// This is the lower level, for an engine with its own page index and its own database file. Put a
/// [`GroupCommitConsolidator`](crate::GroupCommitConsolidator) over it to commit from many threads.
/// After a failed write or sync every call fails; open the file again to recover.
#[derive(Debug)]
pub struct WalFile {
    pub(crate) file: Arc<File>,
    pub(crate) header: Header,
    pub(crate) metrics: Arc<ConsolidationMetrics>,
    /// The position of this generation's first frame.
    pub(crate) first: FramePosition,
    /// Frames in this generation, all durable.
    pub(crate) frames: u64,
    pub(crate) page_count: u32,
    /// Lengths past which zeros are not filled ahead.
    pub(crate) size_limits: [u64; 2],
    pub(super) last_lsn: Lsn,
    pub(super) checksum: Checksum,
    /// The file's length.
    pub(super) allocated: u64,
    pub(super) buffer: Vec<u8>,
    report: RecoveryReport,
    /// The SQLite database that a bare log belongs to, held for its lock.
    neighbour: Option<File>,
    /// Why nothing may be written any more.
    stopped: Option<Error>,
    /// Found by `replay`. Recovery would stop there, so no commit behind it may be acknowledged.
    damage: OnceLock<Arc<Error>>,
}

impl WalFile {
    /// Opens or creates the log at `path` (such as `app.db-wal`), and recovers it. If `app.db` is a
    /// SQLite database, that is locked too.
    ///
    /// # Errors
    /// [`Error::Locked`], [`Error::Damaged`], [`Error::Incompatible`] and [`Error::InvalidOption`]
    /// change nothing. [`Error::Io`] loses nothing.
    pub fn open(path: impl AsRef<Path>, options: WalFileOptions) -> Result<WalFile> {
        let path = path.as_ref();
        options.settle_page_size(None, path)?;
        let path = options.storage.resolve(path).map_err(|e| Error::io("open", path, e))?;
        let neighbour = lock_sqlite_database(&*options.storage, &path)?;
        let file = File::open(&*options.storage, &path, OpenMode::Create)?;
        file.lock()?;
        let survey = Survey::read(&file)?;
        survey.judge(options.recovery, &path)?;
        let page_size = options.settle_page_size(survey.page_size(), &path)?;
        let header = survey.header.map_or_else(|| WalFile::first_header(&options, page_size, &path), Ok)?;
        Ok(WalFile { neighbour, ..WalFile::recover(&options, file, &survey, header, true)? })
    }

    /// The header of a log with no history.
    pub(crate) fn first_header(options: &WalFileOptions, page_size: PageSize, path: &Path) -> Result<Header> {
        Ok(Header::new(
            page_size,
            Lsn::ZERO,
            options.database_id.map_or_else(|| random_database_id(path), Ok)?,
        ))
    }

    /// Takes over a surveyed file under `header`, which is its own unless it has no commits. Without
    /// `cut`, what follows the commits stays, and the caller must restart the log before it appends.
    pub(crate) fn recover(
        options: &WalFileOptions,
        file: File,
        survey: &Survey,
        header: Header,
        cut: bool,
    ) -> Result<WalFile> {
        let mut report = survey.report();
        report.saved_to = recover::settle(&*options.storage, &file, survey, &header, cut)?;
        let frames = survey.scan.committed_frames().into();
        Ok(WalFile {
            file: Arc::new(file),
            header,
            metrics: ConsolidationMetrics::for_log(),
            first: FramePosition(0),
            frames,
            page_count: report.page_count().unwrap_or(0),
            size_limits: [u64::MAX; 2],
            last_lsn: header.base().plus(report.commits()),
            checksum: survey.scan.checksum.unwrap_or_else(|| header.checksum()),
            allocated: if cut { header.page_size.frame_offset(frames) } else { survey.len },
            buffer: Vec::new(),
            report,
            neighbour: None,
            stopped: None,
            damage: OnceLock::new(),
        })
    }

    /// The size of every page in the log.
    pub fn page_size(&self) -> usize {
        self.header.page_size.bytes()
    }

    /// The LSN of the last commit, which is durable.
    pub fn durable_lsn(&self) -> Lsn {
        self.last_lsn
    }

    /// What recovery found.
    pub fn recovery_report(&self) -> &RecoveryReport {
        &self.report
    }

    /// Shows every committed frame since the last reset to `visit`, verified and in order. A page's
    /// last frame is its current image, unless a later [size](RecoveredFrame::page_count) cuts it off.
    ///
    /// ```
    /// # use walfold::{Error, WalFile, WalFileOptions};
    /// # let dir = tempfile::tempdir()?;
    /// # let log = WalFile::open(dir.path().join("app.db-wal"), WalFileOptions::default())?;
    /// let mut index = std::collections::BTreeMap::new();
    /// log.replay(|found| {
    ///     index.insert(found.frame().page_number(), found.position());
    ///     if let Some(beyond) = found.page_count().and_then(|count| count.checked_add(1)) {
    ///         index.split_off(&beyond);
    ///     }
    ///     Ok::<(), Error>(())
    /// })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::Io`], [`Error::Poisoned`], the first error of `visit`, or [`Error::CorruptFrame`],
    /// which poisons the log.
    pub fn replay<E: From<Error>>(
        &self,
        mut visit: impl FnMut(RecoveredFrame<'_>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.check()?;
        let (mut position, mut lsn) = (self.first, self.header.base().plus(1));
        /// The visitor's errors are its own affair, and ours may be damage.
        enum Stop<E> {
            Visitor(E),
            Log(Error),
        }
        impl<E> From<Error> for Stop<E> {
            fn from(error: Error) -> Stop<E> {
                Stop::Log(error)
            }
        }
        let read =
            read_verified(&self.file, &self.header, 0..self.frames, &mut Vec::new(), |header, image| {
                let page_count = (header.commit != 0).then_some(header.commit);
                let frame = FrameSubmission::new(header.page, image);
                visit(RecoveredFrame { frame, position, lsn, page_count }).map_err(Stop::Visitor)?;
                (position, lsn) = (position.plus(1), lsn.plus(page_count.is_some().into()));
                Ok(())
            });
        read.map_err(|stop| match stop {
            Stop::Visitor(error) => error,
            Stop::Log(error) => {
                if matches!(error, Error::CorruptFrame { .. }) {
                    self.damage.get_or_init(|| Arc::new(error.clone()));
                }
                error.into()
            }
        })
    }

    /// Forgets every frame and reuses the file; LSNs go on rising. The frames must be in the
    /// database by now, and the database synced.
    ///
    /// # Errors
    /// [`Error::Io`], which poisons the log, or [`Error::Poisoned`].
    pub fn reset(&mut self) -> Result<()> {
        self.guarded(|log| {
            log.restart(Header::new(log.header.page_size, log.last_lsn, log.header.database_id()))
        })
    }

    /// Starts the generation `header`. Call it [`guarded`](Self::guarded).
    pub(crate) fn restart(&mut self, header: Header) -> Result<()> {
        self.file.write_all(&header.encode(), 0)?;
        // Were new frames to land under the old header, recovery would replay the part of the old
        // log in front of them over a database that is newer.
        self.file.sync()?;
        self.first = self.end();
        (self.header, self.checksum, self.frames) = (header, header.checksum(), 0);
        Ok(())
    }

    /// Gives back the space beyond `len` bytes of an empty log. No sync: only older frames go. Call
    /// it [`guarded`](Self::guarded).
    pub(crate) fn trim(&mut self, len: u64) -> Result<()> {
        let len = len.max(HEADER_LEN as u64);
        if self.allocated > len {
            self.file.set_size(len)?;
            self.allocated = len;
        }
        Ok(())
    }

    /// Ends all writing, and lets the file go.
    pub(crate) fn close(&mut self) {
        self.stopped = Some(Error::Closed);
        self.buffer = Vec::new();
        self.file.unlock();
        self.neighbour = None;
    }

    pub(crate) fn check(&self) -> Result<()> {
        let damaged = || self.damage.get().map(|cause| Error::Poisoned { cause: Arc::clone(cause) });
        self.stopped.clone().or_else(damaged).map_or(Ok(()), Err)
    }

    /// The position of the next frame.
    pub(crate) fn end(&self) -> FramePosition {
        FramePosition(self.first.0 + self.frames)
    }

    /// The bytes in use.
    pub(crate) fn len(&self) -> u64 {
        self.header.page_size.frame_offset(self.frames)
    }

    /// Runs a change of the file, and refuses all later ones if it fails or panics: after a failed
    /// sync nobody knows what the disk holds, and trying again can succeed without writing it.
    pub(crate) fn guarded<T>(&mut self, change: impl FnOnce(&mut WalFile) -> Result<T>) -> Result<T> {
        static PANICKED: once_cell::sync::Lazy<Arc<Error>> =
            once_cell::sync::Lazy::new(|| Arc::new(Error::Panicked));
        self.check()?;
        self.stopped = Some(Error::Poisoned { cause: Arc::clone(&PANICKED) });
        let result = change(self);
        self.stopped = result.as_ref().err().map(|cause| Error::Poisoned { cause: Arc::new(cause.clone()) });
        result
    }
}

/// SQLite never locks its log, so only the database's lock tells of it and keeps it out.
fn lock_sqlite_database(storage: &dyn Storage, log: &Path) -> Result<Option<File>> {
    let name = log.file_name().and_then(|name| name.to_str()?.strip_suffix("-wal"));
    let open = |name: &str| File::open(storage, &log.with_file_name(name), OpenMode::ReadWrite).ok();
    let Some(database) = name.and_then(open) else { return Ok(None) };
    let mut start = [0; 18];
    database.read_padded(&mut start, 0)?;
    sqlite_page_size(&start).map(|_| database.lock().map(|()| database)).transpose()
}
