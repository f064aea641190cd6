//! The end of the log that is written and not yet synced. No I/O.

use crate::format::{Checksum, Digest, GroupMark};
use crate::lsn::Lsn;

/// A place in the log: after a commit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Point {
    pub(super) frames: u64,
    pub(super) lsn: Lsn,
}

/// A sync that has begun.
#[derive(Clone, Copy, Debug)]
pub(super) struct Syncing {
    pub(super) covers: Point,
    /// The file's length, less what has been cut since.
    pub(super) len: u64,
}

#[derive(Debug)]
pub(super) struct Unsynced {
    pub(super) synced: Point,
    pub(super) syncing: Option<Syncing>,
    /// Of the frames that no sync covers yet.
    pub(super) digest: Digest,
}

impl Unsynced {
    pub(super) fn none_after(synced: Point) -> Unsynced {
        Unsynced { synced, syncing: None, digest: Digest::default() }
    }

    /// The mark behind `frames` frames, of which the last has `checksum`.
    pub(super) fn mark(&self, frames: u64, checksum: Checksum, database_id: u32) -> GroupMark {
        let digest_from = self.syncing.map_or(self.synced, |syncing| syncing.covers).frames as u32;
        let (end, synced) = (frames as u32, self.synced.frames as u32);
        GroupMark { end, synced, digest_from, digest: self.digest, checksum, database_id }
    }
}
