//! The page index of one generation of the log.
//!
//! Frames are numbered from 0. A point in history is an `end`: the number of frames before it.
//! The index takes under 1% of the log's size with 4 KiB pages, however the pages are spread.

use hashbrown::HashTable;

use crate::batch::Commit;
use crate::format::{CommitMark, Header, push_sparingly};
use crate::lsn::Lsn;

/// In a table entry: the rest is an index into `lists`, and not a page's only frame.
const LIST: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::wal) enum Location {
    Frame(u32),
    /// Cut off by a shrink and not written since, so no older image may come back.
    Zeros,
    Database,
}

#[derive(Debug)]
pub(in crate::wal) struct Index {
    pub(in crate::wal) header: Header,
    /// The state before its commits. Only in a shared log can frames lie before that.
    start: CommitMark,
    /// Each frame's page.
    pages: Vec<u32>,
    commits: Vec<CommitMark>,
    /// The commits that cut pages off, and the smallest size among them.
    shrinks: Vec<CommitMark>,
    low_water: u32,
    /// An entry for each page. It stores no key: its frames know their page.
    table: HashTable<u32>,
    /// The frames of pages that have several, ascending.
    lists: Vec<Vec<u32>>,
}

fn hash(page: u32) -> u64 {
    let mixed = u64::from(page).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ (mixed >> 32)
}

fn frames_of<'a>(entry: &'a u32, lists: &'a [Vec<u32>]) -> &'a [u32] {
    if entry & LIST == 0 { std::slice::from_ref(entry) } else { &lists[(entry ^ LIST) as usize] }
}

impl Index {
    /// Indexes `commits` over a database of `base_page_count` pages.
    pub(in crate::wal) fn new(
        header: Header,
        base_page_count: u32,
        mut pages: Vec<u32>,
        commits: Vec<CommitMark>,
    ) -> Index {
        pages.truncate(commits.last().map_or(0, |commit| commit.end as usize));
        let (shrinks, table, lists) = Default::default();
        let start = CommitMark { end: 0, page_count: base_page_count };
        let mut index = Index { header, start, pages, commits, shrinks, low_water: u32::MAX, table, lists };
        (0..index.commits.len()).for_each(|commit| index.enter(commit));
        index
    }

    pub(in crate::wal) fn push(&mut self, commit: &Commit) {
        self.pages.extend_from_slice(commit.frames.numbers());
        self.commits.push(CommitMark { end: self.pages.len() as u32, page_count: commit.page_count });
        self.enter(self.commits.len() - 1);
    }

    /// One with no commits, which goes on in the same file after the base of `header`.
    pub(in crate::wal) fn after(&self, header: Header) -> Index {
        let start = self.at(header.base());
        Index {
            start,
            pages: self.pages[..start.end as usize].to_vec(),
            ..Index::new(header, 0, Vec::new(), Vec::new())
        }
    }

    /// Adds commits that are known only by their frames.
    pub(in crate::wal) fn extend(&mut self, pages: &[u32], commits: &[CommitMark]) {
        self.pages.extend_from_slice(pages);
        for commit in commits {
            self.commits.push(*commit);
            self.enter(self.commits.len() - 1);
        }
    }

    /// The last commit that lies within the first so many frames.
    pub(in crate::wal) fn within(&self, frames: u32) -> Lsn {
        self.base().plus(self.commits.partition_point(|mark| mark.end <= frames) as u64)
    }

    /// The commit that ends with the last of so many frames.
    pub(in crate::wal) fn ending_at(&self, frames: u32) -> Option<Lsn> {
        Some(self.within(frames)).filter(|lsn| self.at(*lsn).end == frames)
    }

    fn enter(&mut self, commit: usize) {
        let (before, mark) = (self.mark(commit), self.commits[commit]);
        let mut highest = before.page_count;
        for frame in before.end..mark.end {
            let page = self.pages[frame as usize];
            // SQLite logs pages that it spilled and then cut off in the same transaction.
            highest = highest.max(page);
            let page_of = |entry: &u32| self.pages[frames_of(entry, &self.lists)[0] as usize];
            match self.table.find_mut(hash(page), |entry| page_of(entry) == page) {
                None => drop(self.table.insert_unique(hash(page), frame, |entry| hash(page_of(entry)))),
                Some(entry) if *entry & LIST != 0 => self.lists[(*entry ^ LIST) as usize].push(frame),
                Some(entry) => {
                    push_sparingly(&mut self.lists, vec![*entry, frame]);
                    *entry = LIST | (self.lists.len() - 1) as u32;
                }
            }
        }
        if mark.page_count < highest {
            self.shrinks.push(mark);
            self.low_water = self.low_water.min(mark.page_count);
        }
    }

    /// The state after the first `commits` commits.
    fn mark(&self, commits: usize) -> CommitMark {
        commits.min(self.commits.len()).checked_sub(1).map_or(self.start, |last| self.commits[last])
    }

    /// The state at `lsn`, or at the nearer end of this generation.
    pub(in crate::wal) fn at(&self, lsn: Lsn) -> CommitMark {
        self.mark(usize::try_from(lsn.since(self.base())).unwrap_or(usize::MAX))
    }

    pub(in crate::wal) fn base(&self) -> Lsn {
        self.header.base()
    }

    pub(in crate::wal) fn last(&self) -> Lsn {
        self.base().plus(self.commits.len() as u64)
    }

    pub(in crate::wal) fn pages(&self) -> &[u32] {
        &self.pages
    }

    /// The log's size with every indexed frame in it.
    pub(in crate::wal) fn log_bytes(&self) -> u64 {
        self.header.page_size.frame_offset(self.pages.len() as u64)
    }

    /// The log bytes of the commits after `from`, up to `to`.
    pub(in crate::wal) fn bytes_between(&self, from: Lsn, to: Lsn) -> u64 {
        u64::from(self.at(to).end.saturating_sub(self.at(from).end))
            * self.header.page_size.frame_len() as u64
    }

    /// The commit that `frame` belongs to, and its place in it.
    pub(in crate::wal) fn owner(&self, frame: u32) -> (Lsn, usize) {
        let commit = self.commits.partition_point(|mark| mark.end <= frame);
        (self.base().plus(commit as u64 + 1), (frame - self.mark(commit).end) as usize)
    }

    /// Every frame of `page`, ascending.
    pub(in crate::wal) fn frames(&self, page: u32) -> &[u32] {
        let matches = |entry: &u32| self.pages[frames_of(entry, &self.lists)[0] as usize] == page;
        self.table.find(hash(page), matches).map_or(&[], |entry| frames_of(entry, &self.lists))
    }

    /// The shrinks that end after `start` and no later than `end`.
    pub(in crate::wal) fn shrinks(&self, start: u32, end: u32) -> &[CommitMark] {
        let upto = |end: u32| self.shrinks.partition_point(|shrink| shrink.end <= end);
        &self.shrinks[upto(start.min(end))..upto(end)]
    }

    pub(in crate::wal) fn locate(&self, page: u32, lsn: Lsn) -> Location {
        let end = self.at(lsn).end;
        let frames = self.frames(page);
        let frame = frames[..frames.partition_point(|frame| *frame < end)].last().copied();
        let cut = |shrink: &CommitMark| shrink.page_count < page;
        if page > self.low_water && self.shrinks(frame.unwrap_or(0), end).iter().any(cut) {
            return Location::Zeros;
        }
        // An empty database's file may have a page that only stands in for it.
        let is_stand_in = page == 1 && self.start.page_count == 0 && self.base() == Lsn::ZERO;
        frame.map_or(if is_stand_in { Location::Zeros } else { Location::Database }, Location::Frame)
    }
}
