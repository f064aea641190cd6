//! The settings of group commit.

use std::time::Duration;

use crate::error::{Error, Result};

/// When the flusher starts. No policy changes the bytes that are written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum GatherPolicy {
    /// For each commit alone: one sync a commit, the baseline.
    Off,
    /// As soon as the disk is free, with whatever has queued. No timer and no heuristic.
    Immediate,
    /// After `max_group_delay`, if at least `min_siblings` other writers are active, as
    /// PostgreSQL's `commit_delay`.
    Window,
    /// When the writers of the last group are back, as long as they have lately come back within
    /// one flush time, and most of those who queue for the writer's turn. A lone writer that blocks
    /// never waits. On a fast disk a few busy writers yield instead of sleeping, which costs CPU.
    #[default]
    Adaptive,
}

/// How soon a commit is synced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// At once, with whatever is queued and no gathering.
    Synced,
    /// With its group, as the gather policy has it.
    #[default]
    Grouped,
    /// Within the [deferred interval](GroupCommitConfig::deferred_interval).
    /// [`commit_with`](crate::Wal::commit_with) returns on submit, and a crash before the sync loses
    /// the commit and those after it, whole.
    Deferred,
}

/// The gather policy and the bounds of the commit queue. Opening a log validates them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct GroupCommitConfig {
    pub(crate) policy: GatherPolicy,
    pub(crate) max_group_size: usize,
    pub(crate) max_group_delay: Duration,
    pub(crate) min_siblings: usize,
    pub(crate) max_queue_bytes: u64,
    pub(crate) durability: Durability,
    pub(crate) deferred_interval: Duration,
    pub(crate) dedicated_flusher: bool,
}

impl Default for GroupCommitConfig {
    fn default() -> GroupCommitConfig {
        GroupCommitConfig {
            policy: GatherPolicy::default(),
            max_group_size: 64,
            max_group_delay: Duration::from_millis(1),
            min_siblings: 5,
            max_queue_bytes: 64 << 20,
            durability: Durability::default(),
            deferred_interval: Duration::from_millis(10),
            dedicated_flusher: false,
        }
    }
}

impl GroupCommitConfig {
    /// When the flusher starts. Default: [`GatherPolicy::Adaptive`].
    #[must_use]
    pub fn policy(self, policy: GatherPolicy) -> GroupCommitConfig {
        GroupCommitConfig { policy, ..self }
    }

    /// The number of frames (pages, not commits) that ends a flusher's wait; at least 1. It is no cap.
    /// Default: 64.
    #[must_use]
    pub fn max_group_size(self, frames: usize) -> GroupCommitConfig {
        GroupCommitConfig { max_group_size: frames, ..self }
    }

    /// The longest that a flusher waits for others; at most 10 s. Default: 1 ms.
    #[must_use]
    pub fn max_group_delay(self, max_group_delay: Duration) -> GroupCommitConfig {
        GroupCommitConfig { max_group_delay, ..self }
    }

    /// How many other writers [`GatherPolicy::Window`] needs in order to wait; at least 1. Default: 5.
    #[must_use]
    pub fn min_siblings(self, min_siblings: usize) -> GroupCommitConfig {
        GroupCommitConfig { min_siblings, ..self }
    }

    /// Submitters wait while this many bytes are submitted but not durable, so the queue exceeds it
    /// by less than one batch. Default: 64 MiB.
    #[must_use]
    pub fn max_queue_bytes(self, max_queue_bytes: u64) -> GroupCommitConfig {
        GroupCommitConfig { max_queue_bytes, ..self }
    }

    /// The default durability at opening. Default: [`Durability::Grouped`].
    #[must_use]
    pub fn default_durability(self, durability: Durability) -> GroupCommitConfig {
        GroupCommitConfig { durability, ..self }
    }

    /// How long a commit that nobody waits for may stay queued before its flush is started; at most
    /// an hour. Default: 10 ms.
    #[must_use]
    pub fn deferred_interval(self, deferred_interval: Duration) -> GroupCommitConfig {
        GroupCommitConfig { deferred_interval, ..self }
    }

    /// Leaves all flushing to the background thread, so that no committer does I/O. Default: off.
    #[must_use]
    pub fn dedicated_flusher(self, dedicated_flusher: bool) -> GroupCommitConfig {
        GroupCommitConfig { dedicated_flusher, ..self }
    }

    pub(crate) fn validate(&self) -> Result<()> {
        let rules = [
            ("max_group_size", self.max_group_size > 0, "must be at least 1 frame"),
            ("max_group_delay", self.max_group_delay <= Duration::from_secs(10), "must be at most 10 s"),
            ("min_siblings", self.min_siblings > 0, "must be at least 1, or a lone writer would wait"),
            ("max_queue_bytes", self.max_queue_bytes > 0, "must be at least 1"),
            (
                "deferred_interval",
                self.deferred_interval <= Duration::from_secs(3600),
                "must be at most an hour",
            ),
        ];
        rules
            .iter()
            .find(|rule| !rule.1)
            .map_or(Ok(()), |(option, _, reason)| Err(Error::option(option, *reason)))
    }
}
