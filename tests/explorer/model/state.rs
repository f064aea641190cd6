//! The model: a database is a list of pages, and its history is a list of those.

use std::sync::Arc;

use fastrand::Rng;
use walfold::{FrameSubmission, Result, Snapshot, TransactionFrameBatch};

use super::contents;
use super::setup::Setup;

/// The database after one commit.
#[derive(Clone)]
pub struct State {
    pub lsn: u64,
    pub page_size: usize,
    pub pages: Vec<Arc<[u8]>>,
    /// Makes this state of the one before, with the same bytes in the log as the first time.
    pub redo: Option<TransactionFrameBatch>,
    /// Its commit has written a page with regular contents.
    pub is_regular: bool,
    regular_in_four: u8,
}

impl State {
    pub fn empty(setup: &Setup) -> State {
        let Setup { page_size, regular_in_four, .. } = *setup;
        State { lsn: 0, page_size, pages: Vec::new(), redo: None, is_regular: false, regular_in_four }
    }

    /// Whatever `snapshot` shows, as a state of the same history as `like`.
    pub fn read(snapshot: &Snapshot, like: &State) -> State {
        let read = |page| {
            let mut image = vec![0xee; like.page_size];
            snapshot.read_page(page, &mut image).unwrap();
            image.into()
        };
        let pages = (1..=snapshot.page_count()).map(read).collect();
        State { lsn: snapshot.lsn().get(), pages, ..like.successor() }
    }

    /// The start of the next commit.
    pub fn successor(&self) -> State {
        State { lsn: self.lsn + 1, redo: None, is_regular: false, ..self.clone() }
    }

    pub fn page_count(&self) -> u32 {
        self.pages.len() as u32
    }

    pub fn page(&self, page: u32) -> &[u8] {
        &self.pages[page as usize - 1]
    }

    pub fn resize(&mut self, page_count: u32) {
        self.pages.resize(page_count as usize, vec![0; self.page_size].into());
    }

    /// Gives `page` new contents.
    pub fn scribble(&mut self, page: u32, rng: &mut Rng) -> &[u8] {
        let mut image = vec![0; self.page_size];
        if rng.u8(..4) < self.regular_in_four {
            contents::regular(&mut image, rng);
            self.is_regular = true;
        } else {
            contents::random(&mut image, rng);
        }
        self.resize(self.page_count().max(page));
        self.pages[page as usize - 1] = image.into();
        self.page(page)
    }

    /// A blind batch that writes `pages` as they are here, and leaves this size.
    pub fn batch_of(&self, pages: impl IntoIterator<Item = u32>) -> TransactionFrameBatch {
        let frames = pages.into_iter().map(|page| FrameSubmission::new(page, self.page(page)));
        TransactionFrameBatch::seal(self.page_size, self.page_count(), frames).unwrap().truncating()
    }

    /// Panics unless `snapshot` is this state.
    pub fn check(&self, snapshot: &Snapshot) -> Result<()> {
        assert_eq!(snapshot.lsn().get(), self.lsn, "the LSN");
        assert_eq!(snapshot.page_count(), self.page_count(), "the size at LSN {}", self.lsn);
        let mut image = vec![0xee; self.page_size];
        for page in 1..=self.page_count() {
            snapshot.read_page(page, &mut image)?;
            assert!(image == self.page(page), "page {page} is wrong at LSN {}", self.lsn);
        }
        Ok(())
    }
}

/// The part of `history` from LSN `first` to LSN `last`.
pub fn between(history: &[State], first: u64, last: u64) -> &[State] {
    let start = history[0].lsn;
    &history[(first - start) as usize..=(last - start) as usize]
}

/// Panics unless `snapshot` is one of `allowed`, whose LSNs are consecutive. Returns which.
pub fn identify(allowed: &[State], snapshot: &Snapshot) -> Result<usize> {
    let (lsn, first, last) = (snapshot.lsn().get(), allowed[0].lsn, allowed[allowed.len() - 1].lsn);
    assert!(lsn >= first, "commits are lost: the LSN is {lsn}, but {first} was acknowledged or shown");
    assert!(lsn <= last, "dropped commits have returned: the LSN is {lsn}, but the last is {last}");
    let index = (lsn - first) as usize;
    allowed[index].check(snapshot).map(|()| index)
}
