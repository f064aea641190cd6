//! The first half of recovery: find out what a log holds, and judge it. Nothing here writes.

use std::path::Path;

use crc32c::crc32c;

use super::read::{READ_WINDOW_BYTES, scan};
use super::{RecoveryMode, RecoveryReport, read_verified};
use crate::error::{Error, Result};
use crate::format::{
    ByteOrder, Checksum, Digest, FRAME_HEADER_LEN, FrameCheck, FrameHeader, GroupMark, HEADER_LEN, Header,
    HeaderFault, MARK_LEN, MAX_FRAMES, MAX_GROUP_BYTES, PageSize, Scan, find_valid_frame,
};
use crate::lsn::Lsn;
use crate::storage::File;

#[derive(Debug, Default)]
pub(crate) struct Survey {
    /// `None` if it is absent or damaged.
    pub(crate) header: Option<Header>,
    /// For a damaged header: one that fits the frames behind it.
    pub(crate) guess: Option<Header>,
    /// The header is invalid, and more than the zeros that a crash leaves of an unsynced one.
    garbled: bool,
    pub(crate) scan: Scan,
    /// The last group's, if it is whole.
    mark: Option<GroupMark>,
    /// The file ends inside a frame of this generation.
    ends_in_frame: bool,
    /// The commits are of no use, whatever their state: the database is past them.
    superseded: bool,
    /// SQLite may have written it, with no bound on what lies between two syncs.
    pub(crate) is_shared: bool,
    pub(super) len: u64,
}

impl Survey {
    /// For a log of `len` bytes that is not read.
    pub(crate) fn unread(len: u64) -> Survey {
        Survey { len, ..Survey::default() }
    }

    pub(crate) fn read(file: &File) -> Result<Survey> {
        Survey::read_showing(file, file.size()?, &mut |_, _| {})
    }

    /// As [`read`](Self::read), of its first `len` bytes, showing each frame to `visit`.
    pub(super) fn read_showing(
        file: &File,
        len: u64,
        visit: &mut dyn FnMut(&Scan, FrameCheck),
    ) -> Result<Survey> {
        let mut survey = Survey { len, ..Survey::default() };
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
        if let Some(log) = survey.header {
            survey.read_mark(file, &log)?;
        }
        if survey.report().last_lsn >= Some(Lsn::LIMIT) {
            return Err(Error::incompatible(
                file.path(),
                "its checkpoint sequence leaves no room for more LSNs",
            ));
        }
        Ok(survey)
    }

    fn read_mark(&mut self, file: &File, log: &Header) -> Result<()> {
        let read = |frame: u64| {
            let mut bytes = [0; MARK_LEN];
            file.read_padded(&mut bytes, log.page_size.frame_offset(frame)).map(|()| bytes)
        };
        let frames = log.page_size.frames_in(self.len);
        let rest = read(frames)?;
        let is_mark = GroupMark::starts(&rest, log);
        let has_salts = self.len >= log.page_size.frame_offset(frames) + 16;
        self.ends_in_frame = !is_mark && has_salts && FrameHeader::decode(&rest).salts == log.salts;
        self.mark = match self.scan.mark_at {
            _ if is_mark => GroupMark::decode(&rest, log, frames),
            Some(at) => GroupMark::decode(&read(at)?, log, at),
            None => None,
        };
        let checksum_after = |frames: u32| match frames.checked_sub(1) {
            Some(last) => {
                read(last.into()).map(|bytes| FrameHeader::decode(&bytes[..FRAME_HEADER_LEN]).checksum)
            }
            None => Ok(log.checksum()),
        };
        let Some(mark) = self.mark.filter(|mark| mark.end == self.scan.committed_frames()) else {
            return Ok(());
        };
        if checksum_after(mark.end)? != mark.checksum {
            self.mark = None;
        } else if !fits_digest(file, log, &mark)? {
            let kept = self.scan.commits.iter().rfind(|commit| commit.end <= mark.digest_from);
            let end = kept.map_or(0, |commit| commit.end);
            self.scan.take_back(end, checksum_after(end)?);
        }
        Ok(())
    }

    /// Whether the last commit is followed by its mark, and by nothing else of this generation.
    pub(crate) fn ends_at_mark(&self) -> bool {
        !self.has_debris() && self.mark.is_some_and(|mark| mark.end == self.scan.committed_frames())
    }

    /// Whether the file holds a header and nothing more.
    pub(crate) fn is_bare(&self) -> bool {
        self.len <= HEADER_LEN as u64
    }

    /// Whether anything of this generation lies behind the last commit, and so may have been one.
    pub(crate) fn has_debris(&self) -> bool {
        self.written_end() > self.scan.committed_frames().into() || self.scan.lost_salts || self.ends_in_frame
    }

    /// The frames that are known to have been written.
    fn written_end(&self) -> u64 {
        self.scan.salted_end.max(self.mark.map_or(0, |mark| mark.end.into()))
    }

    /// The identity that new commits had, if the header is intact.
    pub(crate) fn database_id(&self) -> Option<u32> {
        self.header.map(|header| self.mark.map_or(header.database_id(), |mark| mark.database_id))
    }

    /// Notes that a checkpoint has copied commits that the log no longer gives.
    pub(crate) fn supersede(&mut self) {
        self.superseded = true;
    }

    /// The commits that recovery keeps.
    pub(super) fn kept_frames(&self) -> u32 {
        if self.superseded { 0 } else { self.scan.committed_frames() }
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

    /// A power cut tears nothing that was synced. With no mark to say what was: the torn group began
    /// no later than the last good commit ended, so all of it lies within one group's length of there.
    pub(crate) fn needs_salvage(&self) -> bool {
        let Some(header) = self.header else { return self.guess.is_some() };
        let committed = u64::from(self.scan.committed_frames());
        let reach = self.scan.stranded_end.saturating_sub(committed) * header.page_size.frame_len() as u64;
        self.superseded
            || self.mark.is_some_and(|mark| u64::from(mark.synced) > committed)
            || reach > MAX_GROUP_BYTES && !self.is_shared
    }

    /// The bytes that must be saved before the log is cut.
    pub(super) fn stranded_bytes(&self) -> Option<std::ops::Range<u64>> {
        let Some(Header { page_size, .. }) = self.header else {
            return (self.garbled || self.guess.is_some()).then_some(0..self.len);
        };
        let start = if self.superseded { 0 } else { page_size.frame_offset(self.kept_frames().into()) };
        (self.scan.stranded_commits > 0 || self.needs_salvage())
            .then(|| start..page_size.frame_offset(self.written_end()))
    }

    fn damage_offset(&self) -> Option<u64> {
        let Some(header) = self.header else { return self.stranded_bytes().map(|_| 0) };
        let valid = self.scan.pages.len() as u64;
        (self.written_end() > valid || self.superseded).then(|| header.page_size.frame_offset(valid))
    }

    pub(crate) fn report(&self) -> RecoveryReport {
        let commits = self.scan.commits.len() as u64;
        RecoveryReport {
            page_size: self.page_size().map(PageSize::bytes),
            database_id: self.database_id(),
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

/// Whether the frames of the last group, which SQLite's checksum accepts, are those that were written.
fn fits_digest(file: &File, log: &Header, mark: &GroupMark) -> Result<bool> {
    let mut digest = Digest::default();
    let read = read_verified(
        file,
        log,
        mark.digest_from.into()..mark.end.into(),
        &mut Vec::new(),
        |frame, image| {
            digest.add(frame.page, frame.commit, crc32c(image));
            Ok(())
        },
    );
    match read {
        // The log is in use, and has moved on since the scan.
        Err(Error::CorruptFrame { .. }) => Ok(false),
        read => read.map(|()| digest == mark.digest),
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
