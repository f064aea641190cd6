//! What each writer commits, and checking that it is all there.

use walfold::{Snapshot, Wal};

use crate::commit::commit;
use crate::failure::{Failure, Result};

pub const PAGE_SIZE: usize = 4096;
/// Shared out among the writers, who thus never conflict.
const PAGES: u32 = 1024;

/// One writer's commits. Each writes the next of its pages, round and round.
#[derive(Debug)]
pub struct Writer {
    first_page: u32,
    pages: u64,
    /// Random, so that a disk cannot compress it, with the commit's number at both ends.
    image: Vec<u8>,
    pub commits: u64,
}

impl Writer {
    pub fn new(writer: u32, writers: u32) -> Writer {
        let pages = (PAGES / writers).max(1);
        let mut image = vec![0; PAGE_SIZE];
        fastrand::Rng::with_seed(writer.into()).fill(&mut image);
        Writer { first_page: 1 + writer * pages, pages: pages.into(), image, commits: 0 }
    }

    /// Makes the image that of this commit, and returns its page number.
    fn prepare(&mut self, commit: u64) -> u32 {
        self.image[..8].copy_from_slice(&commit.to_le_bytes());
        self.image[PAGE_SIZE - 8..].copy_from_slice(&commit.to_le_bytes());
        self.first_page + (commit % self.pages) as u32
    }

    pub fn commit(&mut self, wal: &Wal) -> Result<()> {
        let page = self.prepare(self.commits);
        commit(wal, &[page], &self.image)?;
        self.commits += 1;
        Ok(())
    }

    /// Checks that each page holds the last commit to it.
    pub fn verify(&mut self, snapshot: &Snapshot) -> Result<()> {
        let mut found = vec![0; PAGE_SIZE];
        for commit in self.commits.saturating_sub(self.pages)..self.commits {
            let page = self.prepare(commit);
            let exists = page <= snapshot.page_count();
            if exists {
                snapshot.read_page(page, &mut found)?;
            }
            if !exists || found != self.image {
                return Err(Failure::damage(format!("after reopening, page {page} lacks its last commit")));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::failure::Status;

    #[test]
    fn verification_notices_a_missing_commit() {
        let dir = tempfile::tempdir().unwrap();
        let wal = Wal::open(dir.path().join("db"), walfold::Options::default()).unwrap();
        let mut writer = Writer::new(1, PAGES / 2);
        let mut snapshots = Vec::new();
        for _ in 0..3 {
            snapshots.push(wal.snapshot());
            writer.commit(&wal).unwrap();
        }
        writer.verify(&wal.snapshot()).unwrap();
        for earlier in &snapshots {
            assert_eq!(writer.verify(earlier).unwrap_err().status, Status::Damage);
        }
    }
}
