//! What a hook is told, and what it can answer.

use std::io;
use std::path::Path;

use super::names::Name;
use super::survival::Survival;

/// The kind of an operation on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum OpKind {
    /// Opening or creating a file.
    Open,
    /// Reading from a file.
    Read,
    /// Writing to a file.
    Write,
    /// Asking for a file's length.
    Size,
    /// Setting a file's length.
    SetSize,
    /// Syncing a file.
    Sync,
    /// Trying to lock a file.
    Lock,
    /// Renaming a file.
    Rename,
    /// Removing a file.
    Remove,
    /// Syncing a directory.
    SyncDir,
}

/// An operation that is about to happen.
#[derive(Clone, Debug)]
pub struct Op {
    pub(super) kind: OpKind,
    pub(super) path: Name,
    pub(super) offset: u64,
    pub(super) length: usize,
}

impl Op {
    /// What it does.
    pub fn kind(&self) -> OpKind {
        self.kind
    }

    /// The resolved path of its file or directory; for a rename, the old one.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Where a read or write starts, or the new length for [`OpKind::SetSize`]; otherwise 0.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// How many bytes a read or write asks for; otherwise 0.
    pub fn length(&self) -> usize {
        self.length
    }
}

/// What goes wrong with an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// It fails and does nothing. The data of such a sync still waits for the next one.
    Error(io::ErrorKind),
    /// A read or write moves at most this many bytes. Other operations are unharmed.
    Short(usize),
    /// A file's sync fails and drops its data, as on Linux: reads still see it, but later syncs
    /// write only the sectors that are written again. Changes of length still wait for the next
    /// sync. Other operations are unharmed.
    LostSync,
    /// [`SimDisk::cut_power`](super::SimDisk::cut_power) happens first, so it fails.
    PowerCut(Survival),
    /// [`SimDisk::kill`](super::SimDisk::kill) happens first, so it fails.
    Kill,
}
