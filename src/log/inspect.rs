//! Looking at a log without opening it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::{RecoveryReport, Survey};
use crate::error::Result;
use crate::format::{FrameCheck, HEADER_LEN};
use crate::share::published_end;
use crate::storage::{File, OpenMode, Storage};

/// How often it starts again on a shared log.
const RETRIES: usize = 100;

/// What a frame is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum FrameState {
    /// Valid, as are all before it.
    Valid,
    /// Valid in itself, but behind an invalid frame.
    Stranded,
    /// Of this generation, with a wrong checksum.
    Damaged,
    /// No frame of this generation: fill, a group's mark, or an older frame.
    Stale,
}

/// One frame of an inspected log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct InspectedFrame {
    page_number: u32,
    page_count: Option<u32>,
    state: FrameState,
}

impl InspectedFrame {
    /// The page number that the frame states.
    pub fn page_number(&self) -> u32 {
        self.page_number
    }

    /// The database size that it states, if it is marked as a commit.
    pub fn page_count(&self) -> Option<u32> {
        self.page_count
    }

    /// What it is worth.
    pub fn state(&self) -> FrameState {
        self.state
    }
}

/// Reports on the log file at `path`, and changes nothing. Give it `app.db-wal`, not the database,
/// and for real files `&OsStorage::new()`.
///
/// Of a log that is shared just now, it reports on what is published. The end of one that a walfold has to
/// itself is moving, and may look damaged.
///
/// # Errors
/// [`Io`](crate::Error::Io) if the file cannot be read, and
/// [`Incompatible`](crate::Error::Incompatible) for an unknown format version, or more frames or
/// LSNs than a log can have. Damage is no error, and neither is a file that is not a log.
pub fn inspect(storage: &dyn Storage, path: impl AsRef<Path>) -> Result<RecoveryReport> {
    inspect_frames(storage, path, |_| {})
}

/// As [`inspect`], showing every whole frame of the file to `visit`, in order. Frame `n`, from 0,
/// starts at byte `32 + n * (24 + page_size)`.
///
/// # Errors
/// As [`inspect`].
pub fn inspect_frames(
    storage: &dyn Storage,
    path: impl AsRef<Path>,
    visit: impl FnMut(InspectedFrame),
) -> Result<RecoveryReport> {
    let file = File::open(storage, path.as_ref(), OpenMode::ReadOnly)?.shared_with_writers();
    let database = path
        .as_ref()
        .as_os_str()
        .as_bytes()
        .strip_suffix(b"-wal")
        .map(|name| Path::new(OsStr::from_bytes(name)));
    let published = || published_end(storage, database?);
    for _ in 0..RETRIES {
        let (Some(before), len, mut frames) = (published(), file.size()?, Vec::new()) else { break };
        let end = before
            .page_size()
            .map_or(0, |size| size.frame_offset(before.frames.into()))
            .max(HEADER_LEN as u64);
        let report = survey(&file, len.min(end), |frame| frames.push(frame));
        // Unless it has been reset meanwhile.
        if published().is_some_and(|after| after.salts == before.salts) {
            frames.into_iter().for_each(visit);
            return report.map(|report| RecoveryReport { file_bytes: len, ..report });
        }
    }
    survey(&file, file.size()?, visit)
}

fn survey(file: &File, len: u64, mut visit: impl FnMut(InspectedFrame)) -> Result<RecoveryReport> {
    let mut seen = 0;
    let survey = Survey::read_showing(file, len, &mut |scan, FrameCheck { header, salted, chained, .. }| {
        seen += 1;
        let state = match (salted, chained) {
            (false, _) => FrameState::Stale,
            (true, false) => FrameState::Damaged,
            (true, true) if scan.pages.len() == seen => FrameState::Valid,
            (true, true) => FrameState::Stranded,
        };
        let page_count = (header.commit != 0).then_some(header.commit);
        visit(InspectedFrame { page_number: header.page, page_count, state });
    })?;
    Ok(survey.report())
}
