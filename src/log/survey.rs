//! The first half of recovery: find out what a log holds, and judge it. Nothing here writes.

use std::path::{Path, PathBuf};

use super::RecoveryMode;
use super::read::{READ_WINDOW_BYTES, scan};
use crate::error::{Error, Result};
use crate::format::{
    ByteOrder, Checksum, FrameCheck, FrameHeader, HEADER_LEN, Header, HeaderFault, MAX_FRAMES,
    MAX_GROUP_BYTES, PageSize, Scan, find_valid_frame,
};
use crate::lsn::Lsn;
use crate::storage::File;

/// What recovery, or [`inspect`](crate::inspect), found in a log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct RecoveryReport {
    page_size: Option<usize>,
    database_id: Option<u32>,
    last_lsn: Option<Lsn>,
    file_bytes: u64,
    valid_frames: u64,
    committed_frames: u64,
    commits: u64,
    page_count: Option<u32>,
    stranded_commits: u64,
    damage_offset: Option<u64>,
    needs_salvage: bool,
    pub(super) saved_to: Option<PathBuf>,
}

impl RecoveryReport {
    /// The log's page size; `None` if it has neither a header nor frames.
    pub fn page_size(&self) -> Option<usize> {
        self.page_size
    }

    /// The database's identity, if the header is intact.
    pub fn database_id(&self) -> Option<u32> {
        self.database_id
    }

    /// The LSN of the last good commit, if the header is intact.
    pub fn last_lsn(&self) -> Option<Lsn> {
        self.last_lsn
    }

    /// The file's length as found, with any zeros and older frames at its end.
    pub fn file_bytes(&self) -> u64 {
        self.file_bytes
    }

    /// Frames before the first invalid one.
    pub fn valid_frames(&self) -> u64 {
        self.valid_frames
    }

    /// Valid frames that belong to whole transactions. Recovery keeps exactly these.
    pub fn committed_frames(&self) -> u64 {
        self.committed_frames
    }

    /// Whole transactions before the first invalid frame.
    pub fn commits(&self) -> u64 {
        self.commits
    }

    /// The database's size in pages after the last of them.
    pub fn page_count(&self) -> Option<u32> {
        self.page_count
    }

    /// Valid commits behind the damage, not counting the damaged transaction itself.
    pub fn stranded_commits(&self) -> u64 {
        self.stranded_commits
    }

    /// Where the damage starts: the first invalid frame, or 0 for the header. `None` for a log that
    /// ends in zeros or in an older generation. With nothing stranded it is no sign of loss: a torn
    /// transaction leaves such frames, and so does a rollback in SQLite.
    pub fn damage_offset(&self) -> Option<u64> {
        self.damage_offset
    }

    /// Whether the damage is more than a power cut explains, so that only
    /// [`RecoveryMode::Salvage`] opens the log. (SQLite below `synchronous=FULL` syncs so seldom that
    /// a power cut can do this to its log.)
    pub fn needs_salvage(&self) -> bool {
        self.needs_salvage
    }

    /// The file to which recovery copied the stranded bytes before it cut them.
    pub fn saved_to(&self) -> Option<&Path> {
        self.saved_to.as_deref()
    }
}

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// `None` if it is absent or damaged.
    pub(crate) header: Option<Header>,
    /// For a damaged header: one that fits the frames behind it.
    guess: Option<Header>,
    /// The header is invalid, and more than the zeros that a crash leaves of an unsynced one.
    garbled: bool,
    pub(crate) scan: Scan,
    pub(super) len: u64,
}

impl Survey {
    pub(crate) fn read(file: &File) -> Result<Survey> {
        Survey::read_showing(file, &mut |_, _| {})
    }

    /// As [`read`](Self::read), showing each frame to `visit`.
    pub(super) fn read_showing(file: &File, visit: &mut dyn FnMut(&Scan, FrameCheck)) -> Result<Survey> {
        let mut survey = Survey { len: file.size()?, ..Survey::default() };
        let mut bytes = [0; HEADER_LEN];
        file.read_padded(&mut bytes, 0)?;
        match Header::decode(&bytes) {
            Ok(header) if survey.len >= HEADER_LEN as u64 => survey.header = Some(header),
            Err(HeaderFault::Version(version)) => {
                let reason = format!("its WAL format version is {version}; only 3007000 is known");
                return Err(Error::incompatible(file.path(), reason));
            }
            _ => {
                survey.guess = guess_header(file, &bytes, survey.len)?;
                survey.garbled = bytes != [0; HEADER_LEN];
                survey.scan = Scan::behind_damaged_header();
            }
        }
        if let Some(log) = survey.header.or(survey.guess) {
            let frames = log.page_size.frames_in(survey.len);
            if frames > MAX_FRAMES {
                return Err(Error::incompatible(
                    file.path(),
                    format!("it has more than {MAX_FRAMES} frames"),
                ));
            }
            scan(file, &log, frames, &mut |frame| {
                survey.scan.push(log.page_size, frame);
                visit(&survey.scan, frame);
            })?;
        }
        if survey.report().last_lsn >= Some(Lsn::LIMIT) {
            return Err(Error::incompatible(
                file.path(),
                "its checkpoint sequence leaves no room for more LSNs",
            ));
        }
        Ok(survey)
    }

    pub(crate) fn page_size(&self) -> Option<PageSize> {
        self.header.or(self.guess).map(|header| header.page_size)
    }

    /// Whether anything in the log is, or once was, a commit.
    pub(crate) fn holds_data(&self) -> bool {
        !self.scan.commits.is_empty() || self.scan.stranded_commits > 0 || self.guess.is_some()
    }

    /// Applies the table of [`RecoveryMode`].
    pub(crate) fn judge(&self, mode: RecoveryMode, path: &Path) -> Result<()> {
        let refused = match mode {
            RecoveryMode::Normal => self.needs_salvage(),
            RecoveryMode::Strict => self.stranded_bytes().is_some(),
            RecoveryMode::Salvage => false,
        };
        if !refused {
            return Ok(());
        }
        let offset = self.damage_offset().unwrap_or(0);
        Err(Error::Damaged { path: path.to_owned(), offset, stranded_commits: self.scan.stranded_commits })
    }

    /// The torn group began no later than the last good commit ended, so all of it lies within
    /// one group's length of there. Anything further on was written after a sync.
    fn needs_salvage(&self) -> bool {
        let Some(header) = self.header else { return self.guess.is_some() };
        let frames = self.scan.stranded_end.saturating_sub(self.scan.committed_frames().into());
        frames * header.page_size.frame_len() as u64 > MAX_GROUP_BYTES
    }

    /// The bytes that must be saved before the log is cut.
    pub(super) fn stranded_bytes(&self) -> Option<std::ops::Range<u64>> {
        let Some(Header { page_size, .. }) = self.header else {
            return (self.garbled || self.guess.is_some()).then_some(0..self.len);
        };
        let start = page_size.frame_offset(self.scan.committed_frames().into());
        (self.scan.stranded_commits > 0).then(|| start..page_size.frame_offset(self.scan.salted_end))
    }

    fn damage_offset(&self) -> Option<u64> {
        let Some(header) = self.header else { return self.stranded_bytes().map(|_| 0) };
        let valid = self.scan.pages.len() as u64;
        (self.scan.salted_end > valid).then(|| header.page_size.frame_offset(valid))
    }

    pub(crate) fn report(&self) -> RecoveryReport {
        let commits = self.scan.commits.len() as u64;
        RecoveryReport {
            page_size: self.page_size().map(PageSize::bytes),
            database_id: self.header.map(|header| header.database_id()),
            last_lsn: self.header.map(|header| header.base().plus(commits)),
            file_bytes: self.len,
            valid_frames: self.scan.pages.len() as u64,
            committed_frames: self.scan.committed_frames().into(),
            commits,
            page_count: self.scan.commits.last().map(|commit| commit.page_count),
            stranded_commits: self.scan.stranded_commits,
            damage_offset: self.damage_offset(),
            needs_salvage: self.needs_salvage(),
            saved_to: None,
        }
    }
}

/// Looks for valid frames behind a damaged header, at every page size.
fn guess_header(file: &File, bytes: &[u8; HEADER_LEN], len: u64) -> Result<Option<Header>> {
    // Either the header's fields or its checksum may have survived. It ends as a frame header does.
    let summed = |order: ByteOrder| Checksum::default().extend(order, &bytes[..24]);
    let seeds =
        [FrameHeader::decode(&bytes[8..]).checksum, summed(ByteOrder::Little), summed(ByteOrder::Big)];
    let mut found = None;
    let mut start = HEADER_LEN as u64;
    while start < len && found.is_none() {
        // Windows overlap by more than two of the largest frames, so every pair lies within one.
        let window = (len - start).min(READ_WINDOW_BYTES + (256 << 10));
        file.visit(start, window as usize, &mut |window| {
            found = PageSize::all().find_map(|size| {
                let skip = (start - HEADER_LEN as u64).next_multiple_of(size.frame_len() as u64);
                let frames = window.get((skip + HEADER_LEN as u64 - start) as usize..)?;
                find_valid_frame(size, if skip == 0 { &seeds } else { &[] }, frames)
            });
        })?;
        start += READ_WINDOW_BYTES;
    }
    Ok(found)
}
