//! The database as a vector of stamps, and random transactions that record what they saw.

use std::collections::BTreeSet;

use fastrand::Rng;
use walfold::{Error, Lsn, Snapshot, Transaction, Wal};

use crate::rig::PAGE;

/// The stamp that fills each page. A page that was never written has 0.
pub type Pages = Vec<u32>;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// `None` is "beyond the size".
    Read(u32, Option<u32>),
    Write(u32, u32),
    Size(u32),
    Truncate(u32),
}

/// What a transaction did and saw.
#[derive(Clone, Debug, Default)]
pub struct Script(pub Vec<Step>);

fn stamp_of(image: &[u8; PAGE]) -> u32 {
    assert_eq!(image[4..], image[..PAGE - 4], "a page is a mix");
    u32::from_le_bytes(image[..4].try_into().unwrap())
}

fn stamps(page_count: u32, mut read: impl FnMut(u32, &mut [u8]) -> walfold::Result<()>) -> Pages {
    let stamp = |page| {
        let mut image = [0xee; PAGE];
        read(page, &mut image).unwrap();
        stamp_of(&image)
    };
    (1..=page_count).map(stamp).collect()
}

pub fn pages_of(snapshot: &Snapshot) -> Pages {
    stamps(snapshot.page_count(), |page, image| snapshot.read_page(page, image))
}

pub fn pages_in(tx: &Transaction) -> Pages {
    stamps(tx.page_count(), |page, image| tx.read_page(page, image))
}

impl Script {
    /// Takes one random step in a database of up to `span` pages.
    pub fn step(&mut self, tx: &mut Transaction, rng: &mut Rng, span: u32) {
        let page = rng.u32(1..=span);
        match rng.u8(..20) {
            0 => self.0.push(Step::Size(tx.page_count())),
            1 | 2 => {
                tx.truncate(page).unwrap();
                self.0.push(Step::Truncate(page));
            }
            3..10 => {
                let mut image = [0xee; PAGE];
                let seen = match tx.read_page(page, &mut image) {
                    Err(Error::PageBeyondSize { .. }) => None,
                    read => Some(read.map(|()| stamp_of(&image)).unwrap()),
                };
                self.0.push(Step::Read(page, seen));
            }
            _ => self.write(tx, page, rng.u32(1..)),
        }
    }

    pub fn write(&mut self, tx: &mut Transaction, page: u32, stamp: u32) {
        tx.write_page(page, &stamp.to_le_bytes().repeat(PAGE / 4)).unwrap();
        self.0.push(Step::Write(page, stamp));
    }

    /// A few random steps, which change something.
    pub fn random(tx: &mut Transaction, rng: &mut Rng, span: u32) -> Script {
        let mut script = Script::default();
        (0..rng.u8(1..5)).for_each(|_| script.step(tx, rng, span));
        if tx.is_empty() {
            script.write(tx, rng.u32(1..=span), rng.u32(1..));
        }
        script
    }

    /// Runs the script alone on `pages`, and fails unless it sees there what it saw.
    pub fn replay(&self, pages: &Pages) -> Pages {
        let mut now = pages.clone();
        for step in &self.0 {
            let same = match *step {
                Step::Read(page, seen) => now.get(page as usize - 1).copied() == seen,
                Step::Size(seen) => now.len() == seen as usize,
                Step::Write(page, stamp) => {
                    now.resize(now.len().max(page as usize), 0);
                    now[page as usize - 1] = stamp;
                    true
                }
                Step::Truncate(size) => {
                    now.resize(size as usize, 0);
                    true
                }
            };
            assert!(same, "{step:?} of {self:?} cannot happen on {pages:?}");
        }
        now
    }

    pub fn pages_read(&self) -> BTreeSet<u32> {
        let read = |step: &Step| if let Step::Read(page, Some(_)) = step { Some(*page) } else { None };
        self.0.iter().filter_map(read).collect()
    }

    pub fn resizes(&self) -> bool {
        self.0.iter().any(|step| matches!(step, Step::Truncate(_)))
    }

    pub fn uses_size(&self) -> bool {
        self.resizes() || self.0.iter().any(|step| matches!(step, Step::Size(_) | Step::Read(_, None)))
    }
}

/// The database after each commit, by LSN.
#[derive(Debug)]
pub struct History(Vec<Pages>);

impl History {
    pub fn new() -> History {
        History(vec![Pages::new()])
    }

    pub fn at(&self, lsn: Lsn) -> &Pages {
        &self.0[lsn.get() as usize]
    }

    pub fn last(&self) -> &Pages {
        self.0.last().unwrap()
    }

    /// Fails unless `script` could have run alone, straight after the commit before `lsn`.
    pub fn push(&mut self, lsn: Lsn, script: &Script) {
        assert_eq!(lsn.get(), self.0.len() as u64, "LSNs count up by one");
        self.0.push(script.replay(self.last()));
    }

    /// Submits a random transaction, and leaves it to be flushed.
    pub fn submit(&mut self, wal: &Wal, rng: &mut Rng, span: u32) -> walfold::Ticket {
        let mut tx = wal.begin().unwrap();
        let script = Script::random(&mut tx, rng, span);
        let ticket = wal.submit(tx.seal().unwrap()).unwrap();
        self.push(ticket.lsn(), &script);
        ticket
    }

    pub fn check(&self, snapshot: &Snapshot) {
        assert_eq!(&pages_of(snapshot), self.at(snapshot.lsn()), "the snapshot at {}", snapshot.lsn());
    }
}
