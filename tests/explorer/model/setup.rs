//! What stays the same throughout a history.

use std::time::Duration;

use fastrand::Rng;
use walfold::storage::sim::SimDisk;
use walfold::{GatherPolicy, GroupCommitConfig, Options};

pub const DATABASE: &str = "/data/app.db";
pub const LOG: &str = "/data/app.db-wal";
pub const SIDE_FILE: &str = "/data/app.db-walfold";

pub const HEADER_BYTES: u64 = 32;
pub const FRAME_HEADER_BYTES: u64 = 24;
/// What follows the last group.
pub const MARK_BYTES: u64 = 56;

/// The most that the format allows between two syncs.
pub const MAX_GROUP_BYTES: u64 = 4 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub seed: u64,
    pub page_size: usize,
    /// The highest page, and about the most that one commit writes.
    pub max_pages: u32,
    pub max_writes: u32,
    /// Pages that another program has written, and not synced, before the first opening.
    pub found_pages: u32,
    /// Of four pages, this many have regular contents.
    pub regular_in_four: u8,
    pub policy: GatherPolicy,
    pub dedicated_flusher: bool,
    pub checkpoint_bytes: Option<u64>,
    /// One crash in this many is audited.
    pub audit_one_in: u32,
}

impl Setup {
    pub fn new(seed: u64) -> Setup {
        use GatherPolicy::{Adaptive, Immediate, Off, Window};
        let mut rng = Rng::with_seed(seed);
        let page_size = match rng.u8(..40) {
            0 => 65536,
            1..=3 => 8192,
            4..=11 => 4096,
            12..=19 => 1024,
            _ => 512,
        };
        Setup {
            seed,
            page_size,
            max_pages: rng.u32(2..=if page_size > 4096 { 6 } else { 24 }),
            max_writes: rng.u32(1..=6),
            found_pages: if rng.u8(..6) == 0 { rng.u32(1..5) } else { 0 },
            policy: [Off, Immediate, Window, Adaptive, Adaptive][rng.usize(..5)],
            dedicated_flusher: rng.u8(..4) == 0,
            checkpoint_bytes: (rng.u8(..4) == 0).then(|| page_size as u64 * rng.u64(2..16)),
            regular_in_four: [0, 1, 2, 4][rng.usize(..4)],
            audit_one_in: 1,
        }
    }

    /// Commits of megabytes, so that groups reach the format's cap and single commits exceed it.
    #[must_use]
    pub fn with_huge_commits(self) -> Setup {
        let policy = GatherPolicy::Adaptive;
        Setup { page_size: 65536, max_pages: 72, max_writes: 144, policy, checkpoint_bytes: None, ..self }
    }

    /// Options under which no timer ever fires and no checkpoint waits.
    pub(super) fn options(&self, disk: &SimDisk) -> Options {
        let group_commit = GroupCommitConfig::default()
            .policy(self.policy)
            .dedicated_flusher(self.dedicated_flusher)
            .deferred_interval(Duration::from_secs(3600));
        Options::default()
            .storage(disk.clone())
            .database_id(self.seed as u32)
            .group_commit(group_commit)
            .checkpoint_bytes(None)
            .reader_patience(Duration::ZERO)
    }

    pub(super) fn log_bytes(&self, frames: usize) -> u64 {
        frames as u64 * (FRAME_HEADER_BYTES + self.page_size as u64)
    }
}
