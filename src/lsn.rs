//! Names for places in a database's history.

use std::fmt;

/// A log sequence number: commits count up by one each, across resets and reopening.
///
/// A new database starts at [`Lsn::ZERO`]. A log that SQLite began starts at an arbitrary value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(transparent))]
pub struct Lsn(u64);

impl Lsn {
    /// The state before the first commit.
    pub const ZERO: Lsn = Lsn(0);

    /// No commit gets an LSN from here on, so counting a log's commits cannot overflow. Only a
    /// forged header comes near it.
    pub(crate) const LIMIT: Lsn = Lsn(u64::MAX << 32);

    /// The LSN with this number.
    pub const fn new(number: u64) -> Lsn {
        Lsn(number)
    }

    /// This LSN's number.
    pub const fn get(self) -> u64 {
        self.0
    }

    pub(crate) const fn plus(self, commits: u64) -> Lsn {
        Lsn(self.0.saturating_add(commits))
    }

    /// How many commits lie after `earlier`, up to and including this one.
    pub(crate) const fn since(self, earlier: Lsn) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl fmt::Display for Lsn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// An LSN together with the database that gave it out. Store this to resume a tail.
///
/// A bare [`Lsn`] converts into a position that any database takes as its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Position {
    database_id: Option<u32>,
    lsn: Lsn,
}

impl Position {
    /// The place just after commit `lsn` of the database `database_id`.
    pub const fn new(database_id: u32, lsn: Lsn) -> Position {
        Position { database_id: Some(database_id), lsn }
    }

    /// The database's identity, unless this position came from a bare LSN.
    pub const fn database_id(self) -> Option<u32> {
        self.database_id
    }

    /// The last commit before this position.
    pub const fn lsn(self) -> Lsn {
        self.lsn
    }
}

impl From<Lsn> for Position {
    fn from(lsn: Lsn) -> Position {
        Position { database_id: None, lsn }
    }
}
