//! The crate's one error type.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::lsn::Lsn;

const USE_SCRATCH: &str = "use the scratch file";

/// The result of a walfold call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Everything that can go wrong. It is cheap to clone, so each member of a group gets its own.
/// Its message includes its cause.
///
/// | error from a commit | the commit | what to do |
/// |---|---|---|
/// | [`Conflict`](Error::Conflict), [`SnapshotTooOld`](Error::SnapshotTooOld) | did not happen | run the transaction again |
/// | [`QueueFull`](Error::QueueFull), [`LogFull`](Error::LogFull), [`Timeout`](Error::Timeout) | did not happen | try later |
/// | [`Io`](Error::Io) of the kind `StorageFull` | did not happen | make room, and try again |
/// | [`NotDurableYet`](Error::NotDurableYet) | goes on | wait again |
/// | [`OutcomeUnknown`](Error::OutcomeUnknown) | is whole or absent | reopen, and look |
/// | [`Poisoned`](Error::Poisoned), [`Closed`](Error::Closed), [`Inherited`](Error::Inherited) | did not happen | reopen |
/// | any other | did not happen | correct the input; the log is still usable |
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused an operation.
    #[error("cannot {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was attempted, such as "sync".
        action: &'static str,
        /// The file concerned.
        path: PathBuf,
        /// The system's error.
        cause: Arc<io::Error>,
    },

    /// The log failed while this commit was in flight. Recovery finds it whole or not at all.
    #[error("the outcome of commit {lsn} is unknown; reopen the log to find out: {cause}")]
    #[non_exhaustive]
    OutcomeUnknown {
        /// The commit waited for.
        lsn: Lsn,
        /// The failure that poisoned the log.
        cause: Arc<Error>,
    },

    /// An earlier failure stopped the log. This call changed nothing. Close it, or drop every handle,
    /// before opening it again.
    #[error("the log is poisoned; reopen it to recover: {cause}")]
    #[non_exhaustive]
    Poisoned {
        /// The first failure.
        cause: Arc<Error>,
    },

    /// A thread panicked while it flushed or checkpointed. Seen as the cause of a poisoning.
    #[error("a thread panicked while it was writing the log or the database")]
    Panicked,

    /// The log was closed.
    #[error("the log is closed")]
    Closed,

    /// The handle was made before a `fork`, and this is the child. It changes no file and no lock here.
    #[error("this handle belongs to the parent process; after a fork, open the database again")]
    Inherited,

    /// Another walfold, SQLite or redb has the files.
    #[error("{} is locked by another walfold or by SQLite or redb; close it there first", path.display())]
    #[non_exhaustive]
    Locked {
        /// The locked file.
        path: PathBuf,
    },

    /// The way in which the log was opened, or its state, rules the call out. Also for a batch sealed on
    /// another log, and for a page 1 that is a SQLite header of another page size.
    #[error("not allowed: {reason}")]
    #[non_exhaustive]
    NotAllowed {
        /// What rules it out.
        reason: &'static str,
    },

    /// The files are not a database and log that walfold can use. Nothing was changed.
    #[error("cannot use {}: {reason}", path.display())]
    #[non_exhaustive]
    Incompatible {
        /// The file at fault.
        path: PathBuf,
        /// What is wrong, and the way out.
        reason: String,
    },

    /// Recovery found damage that its mode does not accept. Nothing was changed.
    #[error(
        "{} is damaged at offset {offset}, with {stranded_commits} commit(s) stranded behind; \
         restore a backup, or give them up with RecoveryMode::Salvage (`walfold checkpoint --salvage`)",
        path.display()
    )]
    #[non_exhaustive]
    Damaged {
        /// The log.
        path: PathBuf,
        /// The first bad frame, or 0 for the header.
        offset: u64,
        /// Commits found behind the damage.
        stranded_commits: u64,
    },

    /// A committed frame no longer matches its checksum. It was not copied or passed on.
    #[error(
        "the committed frame at offset {offset} of {} fails its checksum; \
         examine the log with `walfold inspect`",
        path.display()
    )]
    #[non_exhaustive]
    CorruptFrame {
        /// The log.
        path: PathBuf,
        /// Where the frame starts.
        offset: u64,
    },

    /// An option has an impossible value.
    #[error("invalid option `{option}`: {reason}")]
    #[non_exhaustive]
    InvalidOption {
        /// The option's name.
        option: String,
        /// What it must be.
        reason: String,
    },

    /// A page image or buffer does not have the log's page size.
    #[error("page {page} is {actual} bytes long, but the page size is {expected}")]
    #[non_exhaustive]
    WrongPageLength {
        /// The page number.
        page: u32,
        /// The page size.
        expected: usize,
        /// The length given.
        actual: usize,
    },

    /// Pages count from 1, and a commit leaves at least one.
    #[error("there is no page 0: pages count from 1, and a commit leaves at least one page")]
    PageZero,

    /// A page lies past the end of the database.
    #[error("page {page} is beyond the database's size of {page_count} page(s)")]
    #[non_exhaustive]
    PageBeyondSize {
        /// The page number.
        page: u32,
        /// The database's size in pages.
        page_count: u32,
    },

    /// A batch needs at least one page.
    #[error("the batch is empty; write at least one page, or roll the transaction back")]
    EmptyBatch,

    /// A transaction exceeds the configured limit.
    #[error(
        "a transaction of {bytes} bytes exceeds the limit of {limit}; split it, or raise `max_transaction_bytes`"
    )]
    #[non_exhaustive]
    TransactionTooLarge {
        /// The size of its pages.
        bytes: u64,
        /// The limit.
        limit: u64,
    },

    /// No commit has this LSN yet.
    #[error("LSN {lsn} was never given out; the last one is {last}")]
    #[non_exhaustive]
    UnknownLsn {
        /// The LSN asked for.
        lsn: Lsn,
        /// The last one submitted.
        last: Lsn,
    },

    /// An earlier committer changed what this transaction read or wrote.
    #[error(
        "the transaction conflicts with an earlier commit on {}; run it again",
        describe_conflict(pages, *size_changed)
    )]
    #[non_exhaustive]
    Conflict {
        /// The pages concerned, ascending.
        pages: Vec<u32>,
        /// Whether the transaction depended on a database size that has changed.
        size_changed: bool,
    },

    /// The history needed to check this transaction for conflicts is gone.
    #[error("the transaction began at LSN {lsn}, which is too old to check for conflicts; run it again")]
    #[non_exhaustive]
    SnapshotTooOld {
        /// The LSN that it read from.
        lsn: Lsn,
    },

    /// `try_submit` would have had to wait.
    #[error("the commit queue has no room just now; try again, or use `submit`, which waits")]
    QueueFull,

    /// The log is at its hard size limit, and no checkpoint can make room.
    #[error("the commit would take the log past `max_log_bytes` ({limit}); {}", describe_full(*held_by))]
    #[non_exhaustive]
    LogFull {
        /// The limit in bytes.
        limit: u64,
        /// The LSN of the tail that holds the checkpoint back.
        held_by: Option<Lsn>,
    },

    /// A wait for durability ran out of time. The commit goes on: wait again, and do not repeat it.
    #[error("timed out waiting for commit {lsn} to become durable; it is still under way")]
    #[non_exhaustive]
    NotDurableYet {
        /// The commit waited for.
        lsn: Lsn,
    },

    /// A wait for the writer's turn, or for a tail's next commit, ran out of time.
    #[error("timed out waiting for {waiting_for}")]
    #[non_exhaustive]
    Timeout {
        /// What did not come in time.
        waiting_for: &'static str,
    },

    /// A checkpoint has passed this frame, so its page is in the engine's database now.
    #[error("a checkpoint has taken the frame out of the log; read the page from the database")]
    FrameCheckpointed,

    /// Replication cannot go on from this position.
    #[error("cannot replicate from LSN {after}: {reason}; start the follower from a new backup")]
    #[non_exhaustive]
    Gap {
        /// The last commit that the follower has.
        after: Lsn,
        /// Why the next commit is not to be had.
        reason: String,
    },

    /// Bytes that should hold an encoded batch do not.
    #[error("invalid encoded batch: {reason}")]
    #[non_exhaustive]
    InvalidEncoding {
        /// What is wrong with them.
        reason: String,
    },

    /// A request to an archive's store has failed, however often it was tried.
    #[cfg(feature = "archive")]
    #[error("the archive's store failed to {request}: {reason}")]
    #[non_exhaustive]
    Store {
        /// What was asked, and of which object.
        request: String,
        /// The store's answer, with no credentials.
        reason: String,
    },

    /// An object of an archive is missing, cut, altered or another archive's.
    #[cfg(feature = "archive")]
    #[error("the archive is damaged: {object} {reason}")]
    #[non_exhaustive]
    ArchiveDamaged {
        /// Its name, under the archive's prefix.
        object: String,
        /// What is wrong with it.
        reason: String,
    },

    /// An archive lacks the point that was asked for, has another writer, or is in a store that will not do.
    #[cfg(feature = "archive")]
    #[error("cannot use the archive: {reason}")]
    #[non_exhaustive]
    ArchiveRefused {
        /// Why, and the way out.
        reason: String,
    },
}

impl Error {
    pub(crate) const READ_ONLY: Error = Error::NotAllowed { reason: "the database is open read-only" };

    /// The kind of the I/O failure behind this error, also through a poisoning.
    ///
    /// A full disk is [`io::ErrorKind::StorageFull`].
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        match self {
            Error::Io { cause, .. } => Some(cause.kind()),
            Error::OutcomeUnknown { cause, .. } | Error::Poisoned { cause } => cause.io_kind(),
            _ => None,
        }
    }

    /// Whether running the transaction again from its start may succeed.
    pub fn is_conflict(&self) -> bool {
        matches!(self, Error::Conflict { .. } | Error::SnapshotTooOld { .. })
    }

    /// Whether a call found no room on the disk, or no use of a scratch file, and can simply be made
    /// again. Never true of a sync, after which nobody knows what the disk holds.
    pub(crate) fn is_disk_full(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Error::Io { action, cause, .. }
            if *action == USE_SCRATCH || !action.starts_with("sync") && matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }

    /// This error, from a file that holds no commit.
    pub(crate) fn of_scratch(self) -> Error {
        match self {
            Error::Io { path, cause, .. } => Error::Io { action: USE_SCRATCH, path, cause },
            other => other,
        }
    }

    /// Whether a log cannot go on after a change of its files has ended in this.
    pub(crate) fn poisons(&self) -> bool {
        !self.is_disk_full() && !matches!(self, Error::Closed | Error::Timeout { .. })
    }

    /// Refuses an LSN that a log could not be reopened with.
    pub(crate) fn check_lsn(lsn: Lsn) -> Result<()> {
        if lsn < Lsn::LIMIT {
            Ok(())
        } else {
            Err(Error::NotAllowed { reason: "the log has run out of LSNs" })
        }
    }

    pub(crate) fn io(action: &'static str, path: &Path, source: io::Error) -> Error {
        Error::Io { action, path: path.to_owned(), cause: Arc::new(source) }
    }

    pub(crate) fn option(option: &str, reason: impl Into<String>) -> Error {
        Error::InvalidOption { option: option.to_owned(), reason: reason.into() }
    }

    pub(crate) fn incompatible(path: &Path, reason: impl Into<String>) -> Error {
        Error::Incompatible { path: path.to_owned(), reason: reason.into() }
    }
}

/// For engines whose storage interface speaks `io::Error`. The original is its inner error.
impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        io::Error::new(error.io_kind().unwrap_or(io::ErrorKind::Other), error)
    }
}

fn describe_conflict(pages: &[u32], size_changed: bool) -> String {
    const SHOWN: usize = 8;
    let mut parts: Vec<String> = pages.iter().take(SHOWN).map(|p| format!("page {p}")).collect();
    if pages.len() > SHOWN {
        parts.push(format!("{} more pages", pages.len() - SHOWN));
    }
    if size_changed {
        parts.push("the database size".to_owned());
    }
    parts.join(", ")
}

fn describe_full(held_by: Option<Lsn>) -> String {
    match held_by {
        Some(lsn) => format!("release the reader at LSN {lsn}, which holds the checkpoint back"),
        None => "checkpoint, commit less at once, or raise the limit".to_owned(),
    }
}
