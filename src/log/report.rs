//! [`RecoveryReport`].

use std::path::{Path, PathBuf};

use crate::lsn::Lsn;

/// What recovery, or [`inspect`](crate::inspect), found in a log.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct RecoveryReport {
    pub(super) page_size: Option<usize>,
    pub(super) database_id: Option<u32>,
    pub(super) last_lsn: Option<Lsn>,
    pub(super) file_bytes: u64,
    pub(super) valid_frames: u64,
    pub(super) committed_frames: u64,
    pub(super) commits: u64,
    pub(super) page_count: Option<u32>,
    pub(super) stranded_commits: u64,
    pub(super) damage_offset: Option<u64>,
    pub(super) needs_salvage: bool,
    pub(super) saved_to: Option<PathBuf>,
}

impl RecoveryReport {
    /// The log's page size; `None` if it has neither a header nor frames.
    pub fn page_size(&self) -> Option<usize> {
        self.page_size
    }

    /// The identity of the database's next commit, if the header is intact.
    pub fn database_id(&self) -> Option<u32> {
        self.database_id
    }

    /// The LSN of the last good commit, if the header is intact.
    pub fn last_lsn(&self) -> Option<Lsn> {
        self.last_lsn
    }

    /// The file's length as found, with any fill and older frames at its end.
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
    /// ends in fill or in an older generation. With nothing stranded it is no sign of loss: a torn
    /// transaction leaves such frames, and so does a rollback in SQLite.
    pub fn damage_offset(&self) -> Option<u64> {
        self.damage_offset
    }

    /// Whether the damage is more than a power cut explains, so that only
    /// [`Salvage`](crate::RecoveryMode::Salvage) opens the log. (SQLite below `synchronous=FULL` syncs so seldom that
    /// a power cut can do this to its log.)
    pub fn needs_salvage(&self) -> bool {
        self.needs_salvage
    }

    /// The file to which recovery copied the stranded bytes before it cut them.
    pub fn saved_to(&self) -> Option<&Path> {
        self.saved_to.as_deref()
    }
}
