//! The plainest reading of a log, and a database that is cheap even with 2³² pages.

use std::collections::{BTreeMap, BTreeSet};

use walfold::Snapshot;

pub const MAGIC: u32 = 0x377f_0682;
pub const VERSION: u32 = 3_007_000;

pub fn checksum(big_endian: bool, [mut s1, mut s2]: [u32; 2], bytes: &[u8]) -> [u32; 2] {
    let read = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
    for [x0, x1] in bytes.as_chunks::<4>().0.as_chunks::<2>().0 {
        s1 = s1.wrapping_add(read(*x0)).wrapping_add(s2);
        s2 = s2.wrapping_add(read(*x1)).wrapping_add(s1);
    }
    [s1, s2]
}

/// The big-endian word number `index`.
pub fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_be_bytes(bytes.as_chunks().0[index])
}

pub struct Commit<'a> {
    pub frames: Vec<(u32, &'a [u8])>,
    pub page_count: u32,
}

/// The whole transactions before the first invalid frame.
pub fn commits(log: &[u8]) -> Vec<Commit<'_>> {
    let Some((header, rest)) = log.split_at_checked(32) else { return Vec::new() };
    let (big_endian, page_size) = (word(header, 0) & 1 == 1, word(header, 2) as usize);
    let mut sum = checksum(big_endian, [0, 0], &header[..24]);
    let is_valid = word(header, 0) & !1 == MAGIC
        && word(header, 1) == VERSION
        && page_size.is_power_of_two()
        && (512..=65536).contains(&page_size)
        && sum == [word(header, 6), word(header, 7)];
    if !is_valid {
        return Vec::new();
    }
    let (mut commits, mut frames) = (Vec::new(), Vec::new());
    for frame in rest.chunks_exact(24 + page_size) {
        sum = checksum(big_endian, checksum(big_endian, sum, &frame[..8]), &frame[24..]);
        if word(frame, 0) == 0 || frame[8..16] != header[16..24] || sum != [word(frame, 4), word(frame, 5)] {
            break;
        }
        frames.push((word(frame, 0), &frame[24..]));
        if word(frame, 1) != 0 {
            commits.push(Commit { frames: std::mem::take(&mut frames), page_count: word(frame, 1) });
        }
    }
    commits
}

#[derive(Clone)]
pub struct Database {
    pub page_size: usize,
    pub page_count: u32,
    pages: BTreeMap<u32, Vec<u8>>,
    /// Pages that a shrink took and nothing has written since.
    pub cut_off: BTreeSet<u32>,
}

impl Database {
    /// The database `file` after `commits`.
    pub fn new(page_size: usize, file: &[u8], commits: &[Commit<'_>]) -> Database {
        let pad = |page: &[u8]| [page, &vec![0; page_size - page.len()]].concat();
        let pages: BTreeMap<_, _> = (1..).zip(file.chunks(page_size).map(pad)).collect();
        let mut database =
            Database { page_size, page_count: pages.len() as u32, pages, cut_off: BTreeSet::new() };
        commits.iter().for_each(|commit| database.apply(commit));
        database
    }

    pub fn apply(&mut self, commit: &Commit<'_>) {
        for (page, image) in &commit.frames {
            self.pages.insert(*page, image.to_vec());
            self.cut_off.remove(page);
        }
        self.page_count = commit.page_count;
        self.cut_off
            .extend(self.pages.extract_if(.., |page, _| *page > commit.page_count).map(|(page, _)| page));
    }

    /// Compares the size, the first and last pages, and every page that ever had contents.
    pub fn check(&self, snapshot: &Snapshot) {
        assert_eq!(snapshot.page_count(), self.page_count);
        let (zeros, mut image) = (vec![0; self.page_size], vec![0xee; self.page_size]);
        for page in self.pages.keys().chain(&self.cut_off).chain(&[1, self.page_count]) {
            if (1..=self.page_count).contains(page) {
                snapshot.read_page(*page, &mut image).unwrap();
                assert!(image == *self.pages.get(page).unwrap_or(&zeros), "page {page} is wrong");
            }
        }
    }
}

impl PartialEq for Database {
    /// A page that was never written is zeros.
    fn eq(&self, other: &Database) -> bool {
        let is_written = |(_, image): &(&u32, &Vec<u8>)| image.iter().any(|byte| *byte != 0);
        self.page_count == other.page_count
            && self.pages.iter().filter(is_written).eq(other.pages.iter().filter(is_written))
    }
}
