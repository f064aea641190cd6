//! A body's records: commits, and their pages. A page that the body has had before is stored as a difference.

use std::collections::HashMap;
use std::ops::ControlFlow;

use bytes::{Buf, BufMut};
use twox_hash::XxHash3_64;

use super::{Body, Name};
use crate::Result;

const COMMIT: u8 = 1;
const PAGE: u8 = 2;
const DIFFERENCE: u8 = 3;

/// Differences are counted in words, and looked for in blocks.
const WORD: usize = 8;
const BLOCK: usize = 128;

pub(in crate::archive) fn is_zeros(image: &[u8]) -> bool {
    image.as_chunks::<BLOCK>().0.iter().all(|block| *block == [0; BLOCK])
}

/// A page of zeros counts for nothing, so holes need not be visited.
pub(in crate::archive) fn page_hash(page: u32, image: &[u8]) -> u64 {
    if is_zeros(image) { 0 } else { XxHash3_64::oneshot_with_seed(page.into(), image) }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::archive) enum Record<'a> {
    /// The pages that follow are this commit's. `sum` is the point's after it.
    Commit {
        time: u64,
        page_count: u32,
        sum: u64,
    },
    Page(u32, &'a [u8]),
}

/// A body that is being written.
#[derive(Debug, Default)]
pub(in crate::archive) struct Records {
    bytes: Vec<u8>,
    /// Where each page's newest image is in `images`.
    places: HashMap<u32, usize>,
    images: Vec<u8>,
    runs: Vec<u8>,
}

impl Records {
    /// What a commit of so many pages can take.
    pub(in crate::archive) fn most_bytes(pages: usize, page_size: usize) -> u64 {
        32 + pages as u64 * (page_size as u64 + 8)
    }

    pub(in crate::archive) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(in crate::archive) fn commit(&mut self, time: u64, page_count: u32, sum: u64) {
        self.bytes.put_u8(COMMIT);
        self.bytes.put_u64(time);
        self.bytes.put_u32(page_count);
        self.bytes.put_u64(sum);
    }

    /// For a page that will not come again.
    pub(in crate::archive) fn whole_page(&mut self, page: u32, image: &[u8]) {
        self.bytes.put_u8(PAGE);
        self.bytes.put_u32(page);
        self.bytes.put_slice(image);
    }

    pub(in crate::archive) fn page(&mut self, page: u32, image: &[u8]) {
        let place = *self.places.entry(page).or_insert(self.images.len());
        let Some(known) = self.images.get_mut(place..place + image.len()) else {
            self.images.extend_from_slice(image);
            return self.whole_page(page, image);
        };
        let count = find_runs(known, image, &mut self.runs);
        known.copy_from_slice(image);
        if self.runs.len() >= image.len() {
            return self.whole_page(page, image);
        }
        self.bytes.put_u8(DIFFERENCE);
        self.bytes.put_u32(page);
        self.bytes.put_u16(count);
        self.bytes.put_slice(&self.runs);
    }

    /// Leaves it empty.
    pub(in crate::archive) fn seal(&mut self) -> Body {
        let body = Body::compress(&self.bytes);
        self.bytes.clear();
        self.places.clear();
        self.images.clear();
        body
    }
}

/// Writes where `new` differs from `old`, each run as its start, its length and its words. Returns their number.
fn find_runs(old: &[u8], new: &[u8], runs: &mut Vec<u8>) -> u16 {
    let blocks = old.as_chunks::<BLOCK>().0.iter().zip(new.as_chunks::<BLOCK>().0).enumerate();
    let changed_blocks = blocks.filter(|(_, (old, new))| old != new).map(|(block, _)| block * BLOCK / WORD);
    let (old, new) = (old.as_chunks::<WORD>().0, new.as_chunks::<WORD>().0);
    let mut changed = changed_blocks
        .flat_map(|first| first..first + BLOCK / WORD)
        .filter(|word| old[*word] != new[*word])
        .peekable();
    let mut count = 0;
    runs.clear();
    while let Some(start) = changed.next() {
        let mut end = start + 1;
        while changed.next_if_eq(&end).is_some() {
            end += 1;
        }
        runs.put_u16(start as u16);
        runs.put_u16((end - start) as u16);
        runs.put_slice(new[start..end].as_flattened());
        count += 1;
    }
    count
}

/// Shows `visit` each record of a decompressed body, which it uses as room for the pages, until that breaks off.
pub(in crate::archive) fn read_records(
    name: Name,
    bytes: &mut [u8],
    page_size: usize,
    mut visit: impl FnMut(Record<'_>) -> Result<ControlFlow<()>>,
) -> Result<ControlFlow<()>> {
    let (mut at, mut places) = (0, HashMap::new());
    while at < bytes.len() {
        let record = next_record(bytes, &mut at, page_size, &mut places);
        if visit(record.ok_or_else(|| name.damaged("has a record that cannot be read"))?)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}

fn next_record<'a>(
    bytes: &'a mut [u8],
    at: &mut usize,
    page_size: usize,
    places: &mut HashMap<u32, usize>,
) -> Option<Record<'a>> {
    let len = bytes.len();
    let (done, rest) = bytes.split_at_mut(*at);
    let mut rest = &*rest;
    let (page, place) = match rest.try_get_u8().ok()? {
        COMMIT => {
            let (time, page_count, sum) =
                (rest.try_get_u64().ok()?, rest.try_get_u32().ok()?, rest.try_get_u64().ok()?);
            *at = len - rest.len();
            return (page_count > 0).then_some(Record::Commit { time, page_count, sum });
        }
        PAGE => {
            let (page, place) = (rest.try_get_u32().ok()?, len - rest.len());
            rest = rest.get(page_size..)?;
            places.insert(page, place);
            (page, place)
        }
        DIFFERENCE => {
            let page = rest.try_get_u32().ok()?;
            let place = *places.get(&page)?;
            for _ in 0..rest.try_get_u16().ok()? {
                let [start, len] = [rest.try_get_u16().ok()?, rest.try_get_u16().ok()?]
                    .map(|words| usize::from(words) * WORD);
                rest.try_copy_to_slice(done[place..][..page_size].get_mut(start..start + len)?).ok()?;
            }
            (page, place)
        }
        _ => return None,
    };
    *at = len - rest.len();
    (page > 0).then_some(Record::Page(page, &bytes[place..][..page_size]))
}
