//! Looking at a log without opening it.

use std::path::Path;

use super::{RecoveryReport, Survey};
use crate::error::Result;
use crate::format::FrameCheck;
use crate::storage::{File, OpenMode, Storage};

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
/// A log that a walfold has open can be inspected too, but its end is moving and may look damaged.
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
    mut visit: impl FnMut(InspectedFrame),
) -> Result<RecoveryReport> {
    let file = File::open(storage, path.as_ref(), OpenMode::ReadOnly)?.shared_with_writers();
    let mut seen = 0;
    let survey = Survey::read_showing(&file, &mut |scan, FrameCheck { header, salted, chained, .. }| {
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
