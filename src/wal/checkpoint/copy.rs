//! Copying the newest frame of each page from the log to the database.

use std::cell::OnceCell;
use std::cmp::Reverse;

use crate::error::{Error, Result};
use crate::format::{CommitMark, Header};
use crate::log::read_verified;
use crate::lsn::Lsn;
use crate::storage::File;
use crate::wal::read::Versions;

/// Neighbouring pages are written together, up to this much.
const WRITE_BYTES: usize = 64 << 10;

/// The database is synced after each so many writes, or bytes. The log's syncs queue behind them for the disk.
const SLICE_WRITES: usize = 2048;
const SLICE_BYTES: usize = 8 << 20;

/// The durable commits that the database lacks, up to some LSN.
#[derive(Debug)]
pub(in crate::wal) struct Backlog {
    header: Header,
    target: Lsn,
    /// The state before them, and after each.
    marks: Vec<CommitMark>,
    /// The page of each of their frames.
    pages: Vec<u32>,
    shrinks: Vec<CommitMark>,
    /// The frame to copy of each page, by page, once that has been asked for.
    newest: OnceCell<Vec<(u32, Reverse<u32>)>>,
}

impl Backlog {
    pub(in crate::wal) fn up_to(Versions { index, copied, .. }: &Versions, target: Lsn) -> Option<Backlog> {
        let (start, end) = (index.at(*copied).end, index.at(target).end);
        (target > *copied).then(|| Backlog {
            header: index.header,
            target,
            marks: (copied.get()..=target.get()).map(|lsn| index.at(Lsn::new(lsn))).collect(),
            pages: index.pages()[start as usize..end as usize].to_vec(),
            shrinks: index.shrinks(start, end).to_vec(),
            newest: OnceCell::new(),
        })
    }

    fn newest(&self) -> &[(u32, Reverse<u32>)] {
        self.newest.get_or_init(|| newest_frames(&self.pages, self.marks[0].end, &self.shrinks))
    }

    /// Whether copying them takes half a slice at most, so that commits can wait for all of it.
    pub(super) fn is_short(&self) -> bool {
        let doubled = 2 * self.newest().len();
        doubled <= SLICE_WRITES && doubled * self.header.page_size.bytes() <= SLICE_BYTES
    }

    pub(super) fn log_bytes(&self) -> u64 {
        self.pages.len() as u64 * self.header.page_size.frame_len() as u64
    }

    /// The database's size after them.
    pub(super) fn page_count(&self) -> u32 {
        self.marks[self.marks.len() - 1].page_count
    }

    /// Each page written, with its commit, newest first.
    pub(super) fn writes(&self) -> impl Iterator<Item = (u32, Lsn)> {
        let place = |mark: &CommitMark| (mark.end - self.marks[0].end) as usize;
        self.marks.windows(2).rev().zip(0..).flat_map(move |(pair, back)| {
            let lsn = Lsn::new(self.target.get() - back);
            self.pages[place(&pair[0])..place(&pair[1])].iter().rev().map(move |page| (*page, lsn))
        })
    }

    /// Finds any damage that [`copy`](Self::copy) would. Halfway through that, the database is no state
    /// at all without the damaged frame, and nothing could be salvaged.
    pub(super) fn verify(&self, log: &File) -> Result<()> {
        let mut frames = self.newest().to_vec();
        frames.sort_unstable_by_key(|(_, Reverse(frame))| *frame);
        self.read(log, &frames, &mut Vec::new(), |_| {})
    }

    /// Whether the database has all their pages.
    pub(in crate::wal) fn is_in(&self, log: &File, database: &File) -> Result<bool> {
        let (page_size, mut buf, mut is_in) = (self.header.page_size, Vec::new(), true);
        let mut found = vec![0; page_size.bytes()];
        for &frame in self.newest() {
            database.read_padded(&mut found, page_size.times(frame.0 - 1))?;
            self.read(log, &[frame], &mut buf, |image| is_in &= image == found)?;
        }
        Ok(is_in)
    }

    /// Brings the database to its state after them, and syncs it. No reader may need an older page
    /// from it, but SQLite's may be reading those of the first `copied_before` frames there. Returns the
    /// pages written. `progress` hears now and then what share of them is.
    pub(super) fn copy(
        &self,
        log: &File,
        database: &File,
        copied_before: u32,
        progress: &dyn Fn(f64),
    ) -> Result<u64> {
        let page_size = self.header.page_size;
        // Cutting first leaves zeros where the database has grown again without a write.
        if let Some(low) = self
            .shrinks
            .iter()
            .filter(|shrink| shrink.end > copied_before)
            .map(|shrink| page_size.times(shrink.page_count))
            .min()
            && low < database.size()?
        {
            database.set_size(low)?;
        }
        let newest = self.newest();
        if self.marks[0].page_count == 0 && newest.first().is_none_or(|(page, _)| *page != 1) {
            // It may have stood in for the empty database.
            database.write_all(&vec![0; page_size.bytes()], 0)?;
        }
        let (mut run, mut buf, mut done, mut unsynced) = (Vec::new(), Vec::new(), 0, (0, 0));
        for neighbours in
            newest.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(|run| run.chunks(WRITE_BYTES / page_size.bytes()))
        {
            if unsynced.0 >= SLICE_WRITES || unsynced.1 >= SLICE_BYTES {
                progress(done as f64 / newest.len() as f64);
                database.sync()?;
                unsynced = (0, 0);
            }
            run.clear();
            self.read(log, neighbours, &mut buf, |image| run.extend_from_slice(image))?;
            database.write_all(&run, page_size.times(neighbours[0].0 - 1))?;
            (done, unsynced) = (done + neighbours.len(), (unsynced.0 + 1, unsynced.1 + run.len()));
        }
        if database.size()? != page_size.times(self.page_count()) {
            database.set_size(page_size.times(self.page_count()))?;
        }
        progress(1.0);
        // The log may forget these frames only once the database has them for good.
        database.sync()?;
        Ok(newest.len() as u64)
    }

    /// Shows the verified page in each of `frames` to `visit`.
    fn read(
        &self,
        log: &File,
        frames: &[(u32, Reverse<u32>)],
        buf: &mut Vec<u8>,
        mut visit: impl FnMut(&[u8]),
    ) -> Result<()> {
        for run in frames.chunk_by(|a, b| a.1.0 + 1 == b.1.0) {
            let first = u64::from(run[0].1.0);
            let mut expected = run.iter().zip(first..);
            read_verified(log, &self.header, first..first + run.len() as u64, buf, |found, image| {
                if let Some((_, frame)) = expected.next().filter(|((page, _), _)| *page != found.page) {
                    let offset = self.header.page_size.frame_offset(frame);
                    return Err(Error::CorruptFrame { path: log.path().to_owned(), offset });
                }
                visit(image);
                Ok(())
            })?;
        }
        Ok(())
    }
}

/// Each page's last frame that no later shrink cuts off, by page. `pages` starts at frame `start`.
fn newest_frames(pages: &[u32], start: u32, mut shrinks: &[CommitMark]) -> Vec<(u32, Reverse<u32>)> {
    let mut newest = Vec::with_capacity(pages.len());
    let mut low = u32::MAX;
    for (page, frame) in pages.iter().zip(start..start + pages.len() as u32).rev() {
        while let Some(shrink) = shrinks.last().filter(|shrink| shrink.end > frame) {
            low = low.min(shrink.page_count);
            shrinks = &shrinks[..shrinks.len() - 1];
        }
        if *page <= low {
            newest.push((*page, Reverse(frame)));
        }
    }
    newest.sort_unstable();
    newest.dedup_by_key(|(page, _)| *page);
    newest
}
