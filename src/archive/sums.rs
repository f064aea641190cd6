//! [`Sums`]: the hash of each page of a database, and so the sum of them all, from commit to commit.

use std::collections::BTreeSet;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use tempfile::SpooledTempFile;

use super::format::page_hash;
use crate::{Error, Result, Snapshot};

/// Enough for 4 GiB in pages of 4 KiB. The table of a larger database is a temporary file.
const MEMORY_BYTES: usize = 8 << 20;
/// Pages.
const BLOCK: u32 = 1024;

#[derive(Debug)]
pub(super) struct Sums {
    /// One more than each hash. Where it has 0, the page is as in the snapshot, or else zeros.
    table: SpooledTempFile,
    /// Those that may have a page that is not zeros, so that cutting a sparse database is quick.
    blocks: BTreeSet<u32>,
    page_count: u32,
    /// With the pages of it that have been scanned, until that is all of them.
    snapshot: Option<(Arc<Snapshot>, u32)>,
    scanned: u64,
    image: Vec<u8>,
    /// What the sum has changed by.
    pub(super) change: u64,
}

fn failed(error: io::Error) -> Error {
    Error::io("use", Path::new("the temporary table of page hashes"), error)
}

impl Sums {
    pub(super) fn empty() -> Sums {
        let table = SpooledTempFile::new(MEMORY_BYTES);
        Sums {
            table,
            blocks: BTreeSet::new(),
            page_count: 0,
            snapshot: None,
            scanned: 0,
            image: Vec::new(),
            change: 0,
        }
    }

    /// It can follow commits at once, and keeps `snapshot` until that has been [scanned](Self::scan).
    pub(super) fn of(snapshot: impl Into<Arc<Snapshot>>) -> Sums {
        let snapshot = snapshot.into();
        let (page_count, image) = (snapshot.page_count(), vec![0; snapshot.page_size()]);
        Sums {
            blocks: (0..=page_count / BLOCK).collect(),
            page_count,
            snapshot: Some((snapshot, 0)),
            image,
            ..Sums::empty()
        }
    }

    pub(super) fn is_scanned(&self) -> bool {
        self.snapshot.is_none()
    }

    /// Reads about so many more bytes of the snapshot.
    pub(super) fn scan(&mut self, bytes: usize) -> Result<()> {
        let Some((snapshot, done)) = &self.snapshot else { return Ok(()) };
        let (done, all) = (*done, snapshot.page_count());
        let end = all.min(done.saturating_add((bytes / self.image.len()).max(1) as u32));
        let mut scanned = self.scanned;
        for page in (done..end).map(|before| before + 1) {
            let hash = self.in_snapshot(page)?;
            scanned = scanned.wrapping_add(hash);
            if self.stored(page)?.is_none() {
                self.store(page, hash)?;
            }
        }
        self.scanned = scanned;
        self.snapshot = self.snapshot.take().filter(|_| end < all).map(|(snapshot, _)| (snapshot, end));
        Ok(())
    }

    pub(super) fn scan_all(&mut self) -> Result<()> {
        while !self.is_scanned() {
            self.scan(1 << 30)?;
        }
        Ok(())
    }

    /// The sum of all pages' hashes, once it is scanned.
    pub(super) fn total(&self) -> u64 {
        self.scanned.wrapping_add(self.change)
    }

    /// Returns the hash that the page had.
    pub(super) fn set(&mut self, page: u32, hash: u64) -> Result<u64> {
        let old = match self.stored(page)? {
            Some(old) => old,
            None => self.in_snapshot(page)?,
        };
        self.store(page, hash)?;
        self.change = self.change.wrapping_add(hash).wrapping_sub(old);
        if old == 0 && hash != 0 {
            self.blocks.insert(page / BLOCK);
        }
        Ok(old)
    }

    pub(super) fn resize(&mut self, page_count: u32) -> Result<()> {
        let before = std::mem::replace(&mut self.page_count, page_count);
        if page_count < before {
            for block in self.blocks.split_off(&(page_count / BLOCK)) {
                let mut cut = (page_count + 1).max(block * BLOCK)..=before.min(block * BLOCK + (BLOCK - 1));
                cut.try_for_each(|page| self.set(page, 0).map(drop))?;
            }
            self.blocks.insert(page_count / BLOCK);
        }
        Ok(())
    }

    fn in_snapshot(&mut self, page: u32) -> Result<u64> {
        match self.snapshot.as_ref().filter(|(snapshot, _)| page <= snapshot.page_count()) {
            Some((snapshot, _)) => {
                snapshot.read_page(page, &mut self.image).map(|()| page_hash(page, &self.image))
            }
            None => Ok(0),
        }
    }

    fn stored(&mut self, page: u32) -> Result<Option<u64>> {
        let mut word = [0; 8];
        match self.seek(page)?.read_exact(&mut word) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => Err(failed(error)),
            _ => Ok(u64::from_ne_bytes(word).checked_sub(1)),
        }
    }

    fn store(&mut self, page: u32, hash: u64) -> Result<()> {
        self.seek(page)?.write_all(&hash.wrapping_add(1).to_ne_bytes()).map_err(failed)
    }

    fn seek(&mut self, page: u32) -> Result<&mut SpooledTempFile> {
        self.table.seek(SeekFrom::Start(8 * u64::from(page))).map_err(failed)?;
        Ok(&mut self.table)
    }
}
