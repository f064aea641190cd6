//! How a [`Wal`](crate::Wal) is opened.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::commit::GroupCommitConfig;
use crate::error::{Error, Result};
use crate::format::{MAX_FRAMES, PageSize};
use crate::log::{RecoveryMode, WalFileOptions};
use crate::storage::{Overflow, Storage};

/// The default limit on a transaction that has to stay in memory.
const IN_MEMORY_LIMIT: u64 = 2 << 30;

/// Options for [`Wal::open`](crate::Wal::open), which validates them.
///
/// ```
/// use walfold::{GatherPolicy, GroupCommitConfig, Options};
///
/// let options = Options::default()
///     .page_size(8192)
///     .group_commit(GroupCommitConfig::default().policy(GatherPolicy::Immediate));
/// ```
#[derive(Clone, Debug)]
pub struct Options {
    pub(super) file: WalFileOptions,
    pub(super) group_commit: GroupCommitConfig,
    pub(super) read_only: bool,
    pub(super) follower: bool,
    pub(super) renew_database_id: bool,
    pub(super) multi_process: bool,
    pub(super) checkpoint_bytes: Option<u64>,
    pub(super) reader_patience: Duration,
    pub(super) max_log_bytes: Option<u64>,
    pub(super) max_tail_lag_bytes: u64,
    pub(super) max_transaction_bytes: Option<u64>,
    pub(super) turn_timeout: Duration,
    pub(super) page_cache_bytes: Option<u64>,
    pub(super) starts_afresh: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            file: WalFileOptions::default(),
            group_commit: GroupCommitConfig::default(),
            read_only: false,
            follower: false,
            renew_database_id: false,
            multi_process: false,
            checkpoint_bytes: Some(64 << 20),
            reader_patience: Duration::from_millis(250),
            max_log_bytes: None,
            max_tail_lag_bytes: 256 << 20,
            max_transaction_bytes: None,
            turn_timeout: Duration::from_secs(30),
            page_cache_bytes: None,
            starts_afresh: false,
        }
    }
}

impl Options {
    /// The page size: a power of two from 512 to 65536. By default that of the existing log or
    /// SQLite database, or else 4096. Set, it must agree with existing files.
    ///
    /// Any other database has its page size in the log alone. Always set it if such a file may arrive
    /// without its log, or it is read as pages of 4096 bytes.
    #[must_use]
    pub fn page_size(self, bytes: usize) -> Options {
        Options { file: self.file.page_size(bytes), ..self }
    }

    /// What to do about a damaged log. Default: [`RecoveryMode::Normal`].
    #[must_use]
    pub fn recovery(self, recovery: RecoveryMode) -> Options {
        Options { file: self.file.recovery(recovery), ..self }
    }

    /// The identity of a new database, which is also its log's second salt. Random by default;
    /// fix it only to get reproducible files, since replication tells databases apart by it.
    #[must_use]
    pub fn database_id(self, id: u32) -> Options {
        Options { file: self.file.database_id(id), ..self }
    }

    /// The file system. Default: [`OsStorage`](crate::storage::OsStorage).
    #[must_use]
    pub fn storage(mut self, storage: impl Storage + 'static) -> Options {
        self.file.storage = Arc::new(storage);
        self
    }

    /// The gather policy, the queue bound and the default durability. It replaces all that a preset
    /// has set of these.
    #[must_use]
    pub fn group_commit(self, group_commit: GroupCommitConfig) -> Options {
        Options { group_commit, ..self }
    }

    /// Opens for snapshots, tails and backups only, and changes no byte. It still locks the files,
    /// against other read-only openings too. Default: off.
    ///
    /// A process that may not write the database cannot lock out a SQLite that may, and that comes
    /// later. Use that only on a copy that nobody writes.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Options {
        Options { read_only, ..self }
    }

    /// Takes commits through [`Wal::apply`](crate::Wal::apply) alone. A local commit would use up
    /// one of the leader's LSNs, and the leader's would then pass for a repeat. Default: off.
    #[must_use]
    pub fn follower(self, follower: bool) -> Options {
        Options { follower, ..self }
    }

    /// Checkpoints at opening and takes a new [identity](Self::database_id), at every opening that has it
    /// set. Use it once when a backup or a follower becomes the leader: it will give out LSNs that other
    /// followers may have for other commits, and they must get [`Error::Gap`] instead of a mix. Default:
    /// off.
    #[must_use]
    pub fn renew_database_id(self, renew_database_id: bool) -> Options {
        Options { renew_database_id, ..self }
    }

    /// Shares the database with other processes that set this too, and with stock SQLite. Their commits
    /// share syncs. Whoever opens it without this is refused meanwhile, and the other way round.
    /// `docs/sharing.md` says what it changes. Default: off.
    ///
    /// With [`read_only`](Self::read_only) the process commits nothing, but still takes its part in
    /// recovery and checkpoints. A [`follower`](Self::follower) admits only readers.
    #[must_use]
    pub fn multi_process(self, multi_process: bool) -> Options {
        Options { multi_process, ..self }
    }

    /// The log size that starts a background checkpoint, or `None` for manual ones only. At twice
    /// this size submitters wait for it, unless a tail holds it back. On a disk too small for that,
    /// checkpoints start sooner. Default: 64 MiB.
    #[must_use]
    pub fn checkpoint_bytes(self, bytes: impl Into<Option<u64>>) -> Options {
        Options { checkpoint_bytes: bytes.into(), ..self }
    }

    /// How long [`Wal::checkpoint`](crate::Wal::checkpoint) waits for an older reader before it gives up
    /// the reset and names it. Background checkpoints, and so commits, wait for none. Also how long a tail
    /// may stay behind before the log is kept for it. Default: 250 ms.
    #[must_use]
    pub fn reader_patience(self, reader_patience: Duration) -> Options {
        Options { reader_patience, ..self }
    }

    /// A hard limit on the log's size. When no checkpoint can make room below it, commits fail with
    /// [`Error::LogFull`]. Default: none.
    #[must_use]
    pub fn max_log_bytes(self, bytes: impl Into<Option<u64>>) -> Options {
        Options { max_log_bytes: bytes.into(), ..self }
    }

    /// How far behind a live tail may be, in log bytes after its next commit, and still hold back a
    /// reset; and by how much it may make the log outgrow twice its threshold. Past either it gets
    /// [`Error::Gap`] after the reset. Default: 256 MiB.
    #[must_use]
    pub fn max_tail_lag_bytes(self, max_tail_lag_bytes: u64) -> Options {
        Options { max_tail_lag_bytes, ..self }
    }

    /// The most memory, up to 16 GiB, for pages that SQL connections and exclusive transactions have read more than
    /// once. It is taken as they are read, and shared by all of them. Default: 16 MiB under SQLite, and else 128 KiB.
    #[must_use]
    pub fn page_cache_bytes(self, bytes: u64) -> Options {
        Options { page_cache_bytes: Some(bytes), ..self }
    }

    pub(super) fn cache_bytes(&self) -> u64 {
        self.page_cache_bytes.unwrap_or(128 << 10)
    }

    /// The most page bytes in one transaction. It bounds disk space, not memory: a transaction keeps
    /// 16 MiB in memory, and the rest in a file with no name beside the database. Default: none.
    ///
    /// On a storage that is not [local](Storage::is_local) it is all in memory, and the default is 2 GiB.
    #[must_use]
    pub fn max_transaction_bytes(self, max_transaction_bytes: u64) -> Options {
        Options { max_transaction_bytes: Some(max_transaction_bytes), ..self }
    }

    /// How long [`Wal::begin_exclusive`](crate::Wal::begin_exclusive), or a submit while an
    /// exclusive transaction is open, queues for the writer's turn. Default: 30 s.
    #[must_use]
    pub fn turn_timeout(self, turn_timeout: Duration) -> Options {
        Options { turn_timeout, ..self }
    }

    pub(super) fn validate(&self) -> Result<()> {
        self.group_commit.validate()?;
        self.file.page_size.map(PageSize::new).transpose()?;
        if self.checkpoint_bytes == Some(0) {
            return Err(Error::option(
                "checkpoint_bytes",
                "must be at least 1; `None` turns checkpoints off",
            ));
        }
        if self.cache_bytes() > 16 << 30 {
            return Err(Error::option("page_cache_bytes", "must be at most 16 GiB"));
        }
        if self.read_only && self.follower {
            return Err(Error::option("follower", "a follower writes, so it cannot be `read_only`"));
        }
        if self.renew_database_id && (self.read_only || self.follower) {
            return Err(Error::option(
                "renew_database_id",
                "only a leader can, so not with `read_only` or `follower`",
            ));
        }
        Ok(())
    }

    /// The checks that need the page size.
    pub(super) fn validate_for(&self, page_size: PageSize) -> Result<()> {
        let too_small = |option: &str, least: u64| {
            Err(Error::option(option, format!("must be at least {least} bytes, to hold one page")))
        };
        if self.transaction_limit() < page_size.times(1) {
            return too_small("max_transaction_bytes", page_size.times(1));
        }
        if self.max_log_bytes.is_some_and(|limit| limit < page_size.frame_offset(1)) {
            return too_small("max_log_bytes", page_size.frame_offset(1));
        }
        Ok(())
    }

    #[cfg(any(feature = "redb", feature = "vfs"))]
    pub(crate) fn is_multi_process(&self) -> bool {
        self.multi_process
    }

    /// Whether opening must leave every byte as it is.
    pub(super) fn writes_nothing(&self) -> bool {
        self.read_only && !self.multi_process
    }

    /// Whether local transactions are allowed.
    pub(super) fn check_leader(&self) -> Result<()> {
        match (self.read_only, self.follower) {
            (true, _) => Err(Error::READ_ONLY),
            (_, true) => Err(Error::NotAllowed { reason: "a follower takes commits through `apply` alone" }),
            _ => Ok(()),
        }
    }

    pub(crate) fn transaction_limit(&self) -> u64 {
        self.max_transaction_bytes.unwrap_or(if self.file.storage.is_local() {
            u64::MAX
        } else {
            IN_MEMORY_LIMIT
        })
    }

    /// Where large transactions of `database` go.
    pub(crate) fn overflow(&self, database: &Path) -> Overflow {
        if self.file.storage.is_local() { Overflow::Beside(database.into()) } else { Overflow::Nowhere }
    }

    /// The most that the log may ever be.
    pub(super) fn log_limit(&self, page_size: PageSize) -> u64 {
        self.max_log_bytes.unwrap_or(u64::MAX).min(page_size.frame_offset(MAX_FRAMES))
    }

    /// The size at which submitters wait for the background checkpoint.
    pub(super) fn ceiling(&self) -> u64 {
        self.checkpoint_bytes.map_or(u64::MAX, |bytes| bytes.saturating_mul(2))
    }
}
