//! Points of an archive, as callers name them and are told of them.

use std::time::{Duration, SystemTime};

use super::format::Point;
use crate::Lsn;

/// Which state to [`restore`](super::restore).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RestorePoint {
    /// The newest.
    Latest,
    /// Exactly this commit. If several histories have the LSN, the newest one's.
    Lsn(Lsn),
    /// The newest whose [time](ArchivedPoint::time) is no later.
    Time(SystemTime),
}

/// A state that the database once had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArchivedPoint {
    lsn: Lsn,
    micros: u64,
}

impl ArchivedPoint {
    pub(super) fn new(lsn: Lsn, micros: u64) -> ArchivedPoint {
        ArchivedPoint { lsn, micros }
    }

    pub(super) fn of(point: Point) -> ArchivedPoint {
        ArchivedPoint::new(point.lsn, point.time)
    }

    /// Its last commit.
    pub fn lsn(&self) -> Lsn {
        self.lsn
    }

    /// When the archiver read it: never before the commit, and milliseconds after unless it was behind.
    pub fn time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.micros)
    }
}
