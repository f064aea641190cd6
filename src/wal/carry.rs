//! Carrying recent readers over a reset.
//!
//! Under steady traffic some snapshot or tail is always a few commits behind. Waiting for it with
//! flushing paused would stall every writer, and never end if that reader is itself committing. So
//! the reset saves in memory the little that such readers still need, and goes ahead.

use std::collections::{HashMap, VecDeque};

use super::handle::Shared;
use super::readers::Readers;
use super::state::State;
use crate::batch::Commit;
use crate::error::Result;
use crate::lsn::Lsn;

/// The most that is carried for snapshots, and again for tails.
pub(super) const CARRY_BYTES: u64 = 32 << 20;

/// A page's image as it was just before the commit with this LSN.
type OldImage = (Lsn, Vec<u8>);

#[derive(Debug, Default)]
pub(super) struct Carried {
    /// Ascending for each page.
    pages: HashMap<u32, Vec<OldImage>>,
    /// No pin from here on needs `pages`.
    pages_until: Lsn,
    /// The last commits before this generation.
    commits: VecDeque<Commit>,
    commit_bytes: u64,
}

impl Carried {
    /// The page as of the pin `lsn`, if a checkpoint has replaced it since.
    pub(super) fn page(&self, page: u32, lsn: Lsn) -> Option<&[u8]> {
        let images = self.pages.get(&page).filter(|_| lsn < self.pages_until)?;
        images.iter().find(|(replaced, _)| lsn < *replaced).map(|(_, image)| &image[..])
    }

    pub(super) fn commits(&self) -> &VecDeque<Commit> {
        &self.commits
    }

    pub(super) fn commit_bytes(&self) -> u64 {
        self.commit_bytes
    }

    pub(super) fn set_commits(&mut self, commits: VecDeque<Commit>) {
        self.commit_bytes = commits.iter().map(|commit| commit.frames.log_bytes()).sum();
        self.commits = commits;
    }

    /// Drops each image that no pin sees, and returns how many are left.
    fn prune(&mut self, readers: &Readers) -> usize {
        self.pages.retain(|_, images| {
            let mut from = Lsn::ZERO;
            images.retain(|(replaced, _)| {
                let from = std::mem::replace(&mut from, *replaced);
                readers.pin_before(*replaced).is_some_and(|(pin, _)| pin >= from)
            });
            !images.is_empty()
        });
        self.pages.values().map(Vec::len).sum()
    }

    /// Frees what the oldest pin and the oldest tail have passed.
    pub(super) fn release(&mut self, oldest_pin: Option<Lsn>, oldest_tail: Option<Lsn>, base: Lsn) {
        if !self.pages.is_empty() && oldest_pin.is_none_or(|pin| pin >= self.pages_until) {
            self.pages = HashMap::new();
        }
        let needed = oldest_tail.map_or(0, |tail| base.since(tail));
        let passed = self.commits.drain(..(self.commits.len() as u64).saturating_sub(needed) as usize);
        self.commit_bytes -= passed.map(|commit| commit.frames.log_bytes()).sum::<u64>();
    }
}

/// A page to save: the commit that replaces it, and a pin that sees the image before that.
struct Need {
    page: u32,
    replaced: Lsn,
    pin: Lsn,
}

/// What the pins before `durable` need, or the oldest of them if that is too much.
fn needs(state: &mut State, durable: Lsn) -> Result<Vec<Need>, Lsn> {
    let Some(oldest) = state.readers.oldest_pin() else { return Ok(Vec::new()) };
    let most = CARRY_BYTES as usize / state.index.header.page_size.bytes();
    let most = most.saturating_sub(state.carried.prune(&state.readers));
    let mut needs = Vec::new();
    let mut last_change: HashMap<u32, Lsn> = HashMap::new();
    for number in oldest.max(state.index.base()).get()..durable.get() {
        let lsn = Lsn::new(number + 1);
        let (before, after) = (state.index.at(Lsn::new(number)), state.index.at(lsn));
        let Some((pin, pin_page_count)) = state.readers.pin_before(lsn) else { continue };
        let written = state.index.pages()[before.end as usize..after.end as usize].iter().copied();
        let cut = (after.page_count..before.page_count.min(pin_page_count)).map(|page| page + 1);
        for page in written.chain(cut) {
            // A pin before the page's previous change has its image already.
            let unsaved = last_change.insert(page, lsn).is_none_or(|changed| changed <= pin);
            if unsaved && page <= pin_page_count && state.carried.page(page, pin).is_none() {
                needs.push(Need { page, replaced: lsn, pin });
            }
            if needs.len() > most {
                return Err(oldest);
            }
        }
    }
    Ok(needs)
}

impl Shared {
    /// With flushing paused at `durable`: saves the pages that older pins need, and returns the
    /// commits that tails have yet to read. Or names the reader that needs too much.
    pub(super) fn carry(&self, durable: Lsn, forced: bool) -> Result<Result<VecDeque<Commit>, Lsn>> {
        let mut state = self.store.state.lock();
        let page_size = state.index.header.page_size;
        let needs = match if forced { Ok(Vec::new()) } else { needs(&mut state, durable) } {
            Ok(needs) => needs,
            Err(pin) => return Ok(Err(pin)),
        };
        let tail = match state.oldest_tail() {
            Some(tail) if state.tail_lag(tail) <= CARRY_BYTES => tail,
            Some(tail) if !forced => return Ok(Err(tail)),
            _ => durable,
        };
        drop(state);

        let mut commits = VecDeque::new();
        for lsn in tail.get()..durable.get() {
            match self.store.read_commit(Lsn::new(lsn + 1))? {
                Some(commit) => commits.push_back(commit),
                // Carried by the last reset, and since passed by its tail.
                None => commits.clear(),
            }
        }
        let mut images = Vec::new();
        for Need { page, replaced, pin } in needs {
            let mut image = vec![0; page_size.bytes()];
            // Only a checkpoint moves pages, and this is the only one.
            self.store.try_read_page(pin, page, &mut image, false)?;
            images.push((page, (replaced, image)));
        }
        let mut state = self.store.state.lock();
        images.into_iter().for_each(|(page, image)| state.carried.pages.entry(page).or_default().push(image));
        state.carried.pages_until = durable;
        // A read that was sent to the database must look again, before the copy overwrites it.
        self.store.announce_move(&state);
        Ok(Ok(commits))
    }
}
