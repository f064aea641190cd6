//! One file: what reads see, what is durable, and the changes that lie between.

use std::sync::Arc;

use fastrand::Rng;

use super::blocks::{BLOCK, Block, Blocks, SECTOR, spans};
use super::state::Tick;
use super::survival::Survival;

#[derive(Clone)]
enum Change {
    /// A block as one write left it, with a bit for each sector that the write touched.
    Write {
        index: u64,
        block: Block,
        sectors: u8,
    },
    Grow(u64),
    Cut(u64),
}

impl Change {
    fn apply(&self, to: &mut Blocks) {
        match self {
            Change::Write { index, block, sectors } => to.copy_sectors(*index, block, *sectors),
            Change::Grow(len) => to.grow(*len),
            Change::Cut(len) => to.cut(*len),
        }
    }

    fn sector_count(&self) -> Option<u64> {
        match self {
            Change::Write { sectors, .. } => Some(sectors.count_ones().into()),
            Change::Grow(_) | Change::Cut(_) => None,
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Inode {
    cache: Blocks,
    durable: Blocks,
    pending: Vec<(Tick, Change)>,
    pub(super) read_only: bool,
}

impl Inode {
    pub(super) fn cache(&self) -> &Blocks {
        &self.cache
    }

    /// Writes as much as fits in `room` new blocks, and returns how much that was.
    pub(super) fn write(&mut self, buf: &[u8], offset: u64, mut room: u64, now: Tick) -> usize {
        let mut done = 0;
        for (index, span) in spans(offset, buf.len()) {
            if !self.cache.is_allocated(index) {
                let Some(left) = room.checked_sub(1) else { break };
                room = left;
            }
            let block = Arc::clone(self.cache.write(index, span.start, &buf[done..done + span.len()]));
            let sectors = (span.start / SECTOR..span.end.div_ceil(SECTOR)).fold(0, |bits, n| bits | 1 << n);
            self.pending.push((now, Change::Write { index, block, sectors }));
            done += span.len();
            // Block by block, so that a power cut can end the file in the middle of an append.
            let end = offset + done as u64;
            if end > self.cache.len() {
                self.resize(end, now);
            }
        }
        done
    }

    pub(super) fn resize(&mut self, len: u64, now: Tick) {
        let change = if len < self.cache.len() { Change::Cut(len) } else { Change::Grow(len) };
        change.apply(&mut self.cache);
        self.pending.push((now, change));
    }

    pub(super) fn sync(&mut self, began: Tick) {
        let covered = self.pending.partition_point(|(made, _)| *made <= began);
        for (_, change) in self.pending.drain(..covered) {
            change.apply(&mut self.durable);
        }
    }

    /// Treats the data that a sync should have covered as written, without writing it.
    pub(super) fn lose_sync(&mut self, began: Tick) {
        self.pending.retain(|(made, change)| *made > began || !matches!(change, Change::Write { .. }));
    }

    pub(super) fn replace(&mut self, bytes: &[u8], now: Tick) {
        *self = Inode { read_only: self.read_only, ..Inode::default() };
        self.write(bytes, 0, u64::MAX, now);
        self.pending.clear();
        self.durable = self.cache.clone();
    }

    /// Damages every version of a byte, so that neither a sync nor a power cut heals it.
    pub(super) fn flip(&mut self, offset: u64, mask: u8) {
        self.cache.flip(offset, mask);
        self.durable.flip(offset, mask);
        let mut unsynced_hole = offset >= self.durable.len();
        let (target, at) = (offset / BLOCK, (offset % BLOCK) as usize);
        for (_, change) in &mut self.pending {
            match change {
                Change::Write { index, block, sectors }
                    if *index == target && *sectors >> (at / SECTOR) & 1 == 1 =>
                {
                    Arc::make_mut(block)[at] ^= mask;
                    unsynced_hole = false;
                }
                Change::Write { .. } | Change::Grow(_) => {}
                Change::Cut(len) => unsynced_hole |= offset >= *len,
            }
        }
        // No version holds the byte yet, so the damage has to arrive with the extension.
        if unsynced_hole && let Some(&(made, _)) = self.pending.last() {
            let block = Arc::clone(self.cache.write(target, at, &[]));
            self.pending.push((made, Change::Write { index: target, block, sectors: 1 << (at / SECTOR) }));
        }
    }

    pub(super) fn after_power_cut(&self, survival: Survival, rng: &mut Rng) -> Inode {
        let counts = self.pending.iter().map(|(_, change)| change.sector_count());
        let mut data = survival.of_sectors(counts.clone().flatten().sum(), rng);
        let mut lengths = survival.of_metadata(counts.filter(Option::is_none).count() as u64, rng);
        let mut left = self.durable.clone();
        for (_, change) in &self.pending {
            if let Change::Write { index, block, sectors } = change {
                let kept =
                    (0..8).map(|n| 1 << n).filter(|bit| sectors & bit != 0 && data.keeps_in_block(*index));
                left.copy_sectors(*index, block, kept.sum());
            } else if lengths.keeps() {
                change.apply(&mut left);
            }
        }
        // Data may have arrived for an extension that did not.
        left.cut(left.len());
        Inode { cache: left.clone(), durable: left, pending: Vec::new(), read_only: self.read_only }
    }
}
