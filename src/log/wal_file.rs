//! [`WalFile`]: one open log, its place in history, and its reset.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use super::underlay::Underlay;
use super::unsynced::{Point, Unsynced};
use super::{
    RecoveryReport, SizeLimits, Space, Survey, WalFileOptions, random_database_id, read_verified, secure,
};
use crate::batch::FrameSubmission;
use crate::error::{Error, Result};
use crate::format::{Checksum, GroupMark, HEADER_LEN, Header, MARK_LEN, PageSize, sqlite_page_size};
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::storage::{File, OpenMode, Process, Storage, sync_parent};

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
/// After a failed write or sync every call fails; open the file again to recover. A full disk only
/// refuses the commit.
#[derive(Debug)]
pub struct WalFile {
    pub(crate) file: Arc<File>,
    pub(crate) header: Header,
    pub(crate) metrics: Arc<ConsolidationMetrics>,
    /// The position of this generation's first frame.
    pub(crate) first: FramePosition,
    /// Frames written in this generation. The size, the LSN and the checksum are those after them.
    pub(crate) frames: u64,
    pub(crate) page_count: u32,
    pub(crate) space: Arc<Space>,
    /// The identity that marks state.
    pub(crate) database_id: u32,
    pub(super) last_lsn: Lsn,
    pub(super) checksum: Checksum,
    pub(super) unsynced: Unsynced,
    pub(super) underlay: Underlay,
    /// The mark on the disk leaves the last group open to doubt.
    pub(super) mark_is_behind: bool,
    pub(super) buffer: Vec<u8>,
    report: RecoveryReport,
    /// Recovery found parts of frames behind the commits.
    has_debris: bool,
    /// The SQLite database that a bare log belongs to, held for its lock.
    neighbour: Option<File>,
    health: Health,
    process: Process,
    /// Found by `replay`. Recovery would stop there, so no commit behind it may be acknowledged.
    damage: OnceLock<Arc<Error>>,
}

#[derive(Debug)]
enum Health {
    Sound,
    /// A change is under way. Found by anybody else, it has panicked.
    Changing,
    /// Nothing may be written any more.
    Stopped(Error),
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
        let report = secure(&options, &file, &survey, &header)?;
        let mut log = WalFile::resume(file, &survey, header, report, SizeLimits::NONE);
        log.cut_and_fill()?;
        // The log may be new, or left so by a process that was killed.
        sync_parent(&*options.storage, &path)?;
        Ok(WalFile { neighbour, ..log })
    }

    /// The header of a log with no history.
    pub(crate) fn first_header(options: &WalFileOptions, page_size: PageSize, path: &Path) -> Result<Header> {
        Ok(Header::new(
            page_size,
            Lsn::ZERO,
            options.database_id.map_or_else(|| random_database_id(path), Ok)?,
        ))
    }

    /// Takes over a file that has been [secured](secure) under `header`. Before appending, the caller
    /// must [cut](Self::cut_and_fill) what follows the commits.
    pub(crate) fn resume(
        file: File,
        survey: &Survey,
        header: Header,
        report: RecoveryReport,
        limits: SizeLimits,
    ) -> WalFile {
        let (file, frames) = (Arc::new(file), u64::from(survey.kept_frames()));
        let commits = if frames > 0 { &survey.scan.commits[..] } else { &[] };
        let (end, last_lsn) =
            (header.page_size.frame_offset(frames), header.base().plus(commits.len() as u64));
        WalFile {
            space: Arc::new(Space::new(Arc::clone(&file), limits, end)),
            file,
            header,
            database_id: header.database_id(),
            metrics: ConsolidationMetrics::for_log(),
            first: FramePosition(0),
            frames,
            page_count: commits.last().map_or(0, |commit| commit.page_count),
            last_lsn,
            unsynced: Unsynced::none_after(Point { frames, lsn: last_lsn }),
            checksum: survey.scan.checksum.filter(|_| frames > 0).unwrap_or_else(|| header.checksum()),
            underlay: Underlay::new(end, header.page_size.frame_offset(survey.scan.regular_end.min(frames))),
            mark_is_behind: false,
            buffer: Vec::new(),
            report,
            has_debris: survey.header == Some(header) && survey.has_debris(),
            neighbour: None,
            health: Health::Sound,
            process: Process::current(),
            damage: OnceLock::new(),
        }
    }

    /// Leaves nothing behind the commits but their mark and some noise, as far as there is room.
    pub(crate) fn cut_and_fill(&mut self) -> Result<()> {
        let mut len = self.len();
        if self.has_debris {
            // A crash during the cut can leave zeros in a torn frame, and they may complete its checksum.
            self.file.write_all(&self.mark_at_rest(), len)?;
            self.file.sync()?;
        }
        // The mark before the cut, so that the commits are never without one.
        if self.space.limits().has_mark(len) {
            match self.file.write_all(&self.mark_at_rest(), len) {
                Err(error) if error.is_disk_full() => {}
                written => len += written.map(|()| MARK_LEN as u64)?,
            }
        }
        self.file.set_size(len)?;
        self.space.set_len(len);
        self.space.fill_ahead(0)?;
        // What we dropped must be gone before anything is appended. Otherwise writing a torn transaction
        // again, byte for byte, would mend the chain and revive the commits behind it.
        self.file.sync()?;
        self.underlay.synced(u64::MAX, self.space.len());
        Ok(())
    }

    fn mark_at_rest(&self) -> [u8; MARK_LEN] {
        GroupMark::at_rest(self.frames as u32, self.checksum, self.database_id).encode(&self.header)
    }

    /// Has the mark say that the last group is synced too, so that damage to it is never taken for a
    /// tear: the database may come to hold its pages. Call it [`guarded`](Self::guarded), with all
    /// that is written synced.
    pub(crate) fn confirm(&mut self) -> Result<()> {
        if std::mem::take(&mut self.mark_is_behind) {
            self.file.write_all(&self.mark_at_rest(), self.len())?;
            self.file.sync()?;
        }
        Ok(())
    }

    /// As [`confirm`](Self::confirm), but a log with a damaged frame stays as it is, to be examined.
    pub(crate) fn confirm_if_sound(&mut self) -> Result<()> {
        let frames = if self.mark_is_behind { 0..self.frames } else { 0..0 };
        match read_verified(&self.file, &self.header, frames, &mut Vec::new(), |_, _| Ok::<_, Error>(())) {
            Ok(()) => self.confirm(),
            // Whoever copies the frames meets the same.
            Err(_) => Ok(()),
        }
    }

    /// The size of every page in the log.
    pub fn page_size(&self) -> usize {
        self.header.page_size.bytes()
    }

    /// The LSN of the last commit, which is durable.
    pub fn durable_lsn(&self) -> Lsn {
        self.unsynced.synced.lsn
    }

    pub(crate) fn written_lsn(&self) -> Lsn {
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
            log.release_frames();
            log.restart(Header::new(log.header.page_size, log.last_lsn, log.header.database_id()))
        })
    }

    /// Lets queued commits count on the room that the frames take. A restart must follow.
    pub(crate) fn release_frames(&self) {
        self.space.release(self.len() - HEADER_LEN as u64);
    }

    /// Starts the generation `header`. Call it [`guarded`](Self::guarded), with all that is written synced.
    pub(crate) fn restart(&mut self, header: Header) -> Result<()> {
        self.underlay.reset(self.len());
        self.first = self.end();
        (self.header, self.checksum, self.frames) = (header, header.checksum(), 0);
        (self.database_id, self.mark_is_behind) = (header.database_id(), false);
        self.unsynced = Unsynced::none_after(Point { frames: 0, lsn: self.last_lsn });
        let start = [&header.encode()[..], &self.mark_at_rest()].concat();
        let has_mark = self.space.len() >= start.len() as u64;
        self.file.write_all(if has_mark { &start } else { &start[..HEADER_LEN] }, 0)?;
        // Were new frames to land under the old header, recovery would replay the part of the old
        // log in front of them over a database that is newer.
        self.file.sync()
    }

    /// Gives back the room beyond `len` bytes of an empty log. Call it [`guarded`](Self::guarded).
    pub(crate) fn trim(&mut self, len: u64) -> Result<()> {
        self.space.trim(len)
    }

    /// Ends all writing, and lets the file go.
    pub(crate) fn close(&mut self) {
        self.health = Health::Stopped(Error::Closed);
        self.buffer = Vec::new();
        self.space.close();
        self.file.unlock();
        self.neighbour = None;
    }

    pub(crate) fn check(&self) -> Result<()> {
        self.process.check()?;
        match (&self.health, self.damage.get()) {
            (Health::Sound, None) => Ok(()),
            (Health::Sound, Some(damage)) => Err(Error::Poisoned { cause: Arc::clone(damage) }),
            (Health::Changing, _) => Err(Error::Poisoned { cause: Arc::new(Error::Panicked) }),
            (Health::Stopped(error), _) => Err(error.clone()),
        }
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
        self.check()?;
        self.health = Health::Changing;
        let result = change(self);
        self.health = match &result {
            Ok(_) => Health::Sound,
            Err(cause) => Health::Stopped(Error::Poisoned { cause: Arc::new(cause.clone()) }),
        };
        result
    }

    /// As [`guarded`](Self::guarded), but a full disk comes back as the poisoning that it is here, and so
    /// cannot pass for a refusal.
    pub(crate) fn guarded_or_poisoned<T>(
        &mut self,
        change: impl FnOnce(&mut WalFile) -> Result<T>,
    ) -> Result<T> {
        self.guarded(change)
            .or_else(|error| if error.poisons() { Err(error) } else { self.check().and(Err(error)) })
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
