//! The names of an archive's objects. All lie in one folder.

use std::fmt;
use std::ops::RangeInclusive;

use crate::Error;

pub(in crate::archive) const PACK_SLOTS: u64 = 64;
const MAX_SLOT: u64 = 999_999_999_999_999;

/// A *slot* is a place in the chain, from 1. A *run* is one archiver's life, and has a random number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::archive) enum Name {
    Log {
        slot: u64,
    },
    /// The [`PACK_SLOTS`] entries from `first`, one after another.
    Pack {
        first: u64,
    },
    /// A piece of a commit that is too large for its entry.
    Part {
        slot: u64,
        run: u64,
        index: u64,
    },
    /// A piece of the database as it is after `slot`.
    Snapshot {
        slot: u64,
        index: u64,
    },
    /// While it exists, no other run has deleted an entry.
    Writer {
        run: u64,
    },
    /// In a local folder, an object that is not synced yet.
    Upload {
        run: u64,
        serial: u64,
    },
}

impl Name {
    pub(in crate::archive) fn pack_of(slot: u64) -> Name {
        Name::Pack { first: slot.saturating_sub(1) / PACK_SLOTS * PACK_SLOTS + 1 }
    }

    /// Those whose entries it holds.
    pub(in crate::archive) fn slots(self) -> Option<RangeInclusive<u64>> {
        match self {
            Name::Log { slot } => Some(slot..=slot),
            Name::Pack { first } => Some(first..=first + PACK_SLOTS - 1),
            _ => None,
        }
    }

    /// `None` for what is no archive's.
    pub(in crate::archive) fn parse(text: &str) -> Option<Name> {
        let (kind, numbers) = text.split_once('-')?;
        let numbers: Vec<u64> =
            numbers.split('-').map(|number| number.parse().ok()).collect::<Option<_>>()?;
        let name = match (kind, &numbers[..]) {
            ("log", &[slot @ 1..=MAX_SLOT]) => Name::Log { slot },
            ("pack", &[first @ 1..=MAX_SLOT]) => Name::pack_of(first),
            ("part", &[slot, run, index]) => Name::Part { slot, run, index },
            ("snapshot", &[slot, index]) => Name::Snapshot { slot, index },
            ("writer", &[run]) => Name::Writer { run },
            ("upload", &[run, serial]) => Name::Upload { run, serial },
            _ => return None,
        };
        (name.to_string() == text).then_some(name)
    }

    pub(in crate::archive) fn damaged(self, reason: impl Into<String>) -> Error {
        Error::ArchiveDamaged { object: self.to_string(), reason: reason.into() }
    }

    pub(in crate::archive) fn misplaced(self) -> Error {
        self.damaged("belongs to another archive, or to another place in this one")
    }

    pub(in crate::archive) fn overlong(self) -> Error {
        self.damaged("is longer than it was written")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Name::Log { slot } => write!(f, "log-{slot:015}"),
            Name::Pack { first } => write!(f, "pack-{first:015}"),
            Name::Part { slot, run, index } => write!(f, "part-{slot:015}-{run}-{index:07}"),
            Name::Snapshot { slot, index } => write!(f, "snapshot-{slot:015}-{index:07}"),
            Name::Writer { run } => write!(f, "writer-{run}"),
            Name::Upload { run, serial } => write!(f, "upload-{run}-{serial}"),
        }
    }
}
