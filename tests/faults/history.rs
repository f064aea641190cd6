//! A page-level model: the database after each commit.

use walfold::storage::sim::SimDisk;
use walfold::{Ticket, Wal};

use crate::rig::{cuts, moments_noting, open, shown, submit};

/// Each page's fill, by LSN.
pub struct History(Vec<Vec<u8>>);

impl History {
    pub fn new() -> History {
        History(vec![Vec::new()])
    }

    /// Rewrites, a shrink, and growth over the pages that it cut; partly checkpointed.
    pub fn varied(wal: &Wal) -> History {
        let mut history = History::new();
        history.put(wal, &[(1, 1), (2, 1), (3, 1), (4, 1), (5, 1), (6, 1)]);
        wal.checkpoint(walfold::CheckpointMode::Restart).unwrap();
        history.put(wal, &[(1, 2), (3, 2), (6, 2)]);
        history.shrink(wal, 3);
        history.put(wal, &[(2, 4), (5, 4)]);
        history.put(wal, &[(1, 5), (8, 5)]);
        history
    }

    pub fn last(&self) -> (u64, Vec<u8>) {
        (self.0.len() as u64 - 1, self.0.last().unwrap().clone())
    }

    pub fn submit(&mut self, wal: &Wal, pages: &[(u32, u8)]) -> Ticket {
        self.note(pages);
        submit(wal, pages)
    }

    /// Adds a commit that has been made.
    pub fn note(&mut self, pages: &[(u32, u8)]) {
        let (_, mut next) = self.last();
        for (page, fill) in pages {
            next.resize(next.len().max(*page as usize), 0);
            next[*page as usize - 1] = *fill;
        }
        self.0.push(next);
    }

    pub fn put(&mut self, wal: &Wal, pages: &[(u32, u8)]) {
        self.submit(wal, pages).wait().unwrap();
    }

    pub fn shrink(&mut self, wal: &Wal, page_count: u32) {
        self.0.push(self.last().1[..page_count as usize].to_vec());
        let mut tx = wal.begin().unwrap();
        tx.truncate(page_count).unwrap();
        wal.commit(tx.seal().unwrap()).unwrap();
    }

    /// The disk opens by default to a prefix of whole commits that reaches `acknowledged`.
    #[track_caller]
    pub fn assert_recovers(&self, disk: &SimDisk, acknowledged: u64) {
        let (lsn, fills) = shown(&open(disk));
        assert!(lsn >= acknowledged, "commit {acknowledged} was acknowledged, but the log ends at {lsn}");
        assert_eq!(Some(&fills), self.0.get(lsn as usize), "at LSN {lsn}");
    }

    /// Runs `work`, and then recovers from power cuts at each of its I/Os.
    pub fn assert_survives_cuts(&mut self, disk: &SimDisk, wal: &Wal, work: impl FnOnce(&mut History)) {
        let watched = wal.clone();
        let moments = moments_noting(disk, move || watched.durable_lsn().get(), || work(self));
        for (moment, acknowledged) in moments {
            cuts(&moment, 24).for_each(|image| self.assert_recovers(&image, acknowledged));
        }
    }
}
