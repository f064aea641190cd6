//! Starting points for three kinds of work. `docs/benchmarks.md` has the sweep that they come from.

use super::Options;
use crate::commit::{Durability, GroupCommitConfig};

impl Options {
    /// For short commits: a flusher stops waiting for more writers at 16 frames.
    ///
    /// The delay stays at its default. A shorter one splits the writers into two groups that wait
    /// out each other's sync, which makes commits slower.
    pub fn low_latency() -> Options {
        Options::default().group_commit(GroupCommitConfig::default().max_group_size(16))
    }

    /// For many writers: a flusher may wait for up to 256 frames.
    pub fn throughput() -> Options {
        Options::default().group_commit(GroupCommitConfig::default().max_group_size(256))
    }

    /// For loading data that can be loaded again: [`commit_with`](crate::Wal::commit_with) defers by
    /// default, and checkpoints start at 256 MiB.
    pub fn bulk_load() -> Options {
        Options::default()
            .group_commit(GroupCommitConfig::default().default_durability(Durability::Deferred))
            .checkpoint_bytes(256 << 20)
    }
}
