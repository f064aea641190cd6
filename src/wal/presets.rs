//! Starting points for three kinds of work. `docs/benchmarks.md` has the sweep that they come from.

use std::time::Duration;

use super::Options;
use crate::commit::{Durability, GatherPolicy, GroupCommitConfig};

impl Options {
    /// For the shortest commits.
    pub fn low_latency() -> Options {
        Options::default()
            .group_commit(GroupCommitConfig::default().max_group_delay(Duration::from_micros(100)))
    }

    /// For the most commits a second from many writers.
    pub fn throughput() -> Options {
        Options::default()
            .group_commit(GroupCommitConfig::default().policy(GatherPolicy::Adaptive).max_group_size(256))
    }

    /// For loading data that can be loaded again: [`commit_with`](crate::Wal::commit_with) defers by default.
    pub fn bulk_load() -> Options {
        Options::default().group_commit(GroupCommitConfig::default().default_durability(Durability::Deferred))
    }
}
