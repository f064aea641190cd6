//! Leaders and followers on simulated disks, and a load to put on them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use walfold::storage::sim::SimDisk;
use walfold::{CheckpointMode, CommittedBatch, Error, Lsn, Options, Position, Result, Tail, Wal};

use crate::common::{HANG, put};

pub const PAGE: usize = 512;
pub const FRAME: u64 = PAGE as u64 + 24;
pub const LOG: &str = "app.db-wal";

/// Checkpoints are manual, and do not wait for readers.
pub fn options(disk: &SimDisk) -> Options {
    Options::default().storage(disk.clone()).checkpoint_bytes(None).reader_patience(Duration::ZERO)
}

pub fn leader_with(options: Options) -> Wal {
    Wal::open("app.db", options.page_size(PAGE)).unwrap()
}

pub fn leader() -> Wal {
    leader_with(options(&SimDisk::new(1)))
}

pub fn follower_on(disk: &SimDisk) -> Wal {
    Wal::open("copy.db", options(disk).follower(true)).unwrap()
}

pub fn follower() -> Wal {
    follower_on(&SimDisk::new(2))
}

pub fn position(wal: &Wal) -> Position {
    wal.snapshot().position()
}

/// Commits page 1 with each of `fills`.
pub fn put_each(wal: &Wal, fills: impl IntoIterator<Item = u8>) {
    for fill in fills {
        put(wal, &[(1, fill)]);
    }
}

pub fn reset(wal: &Wal) {
    assert!(wal.checkpoint(CheckpointMode::Restart).unwrap().was_reset());
}

pub fn next(tail: &mut Tail) -> CommittedBatch {
    tail.next_timeout(HANG).unwrap().expect("the log closed")
}

/// The durable commits after `from`.
pub fn history(wal: &Wal, from: impl Into<Position>) -> Vec<CommittedBatch> {
    let mut tail = wal.tail(from).unwrap();
    (tail.position().lsn().get()..wal.durable_lsn().get()).map(|_| next(&mut tail)).collect()
}

pub fn apply_all(follower: &Wal, batches: &[CommittedBatch]) {
    for batch in batches {
        assert_eq!(follower.apply(batch).unwrap().unwrap().wait().unwrap().lsn(), batch.lsn());
    }
}

/// Each page that a commit wrote, with the byte that fills it.
pub type Pages = Vec<(u32, u8)>;

pub fn pages(batch: &CommittedBatch) -> Pages {
    assert!(batch.frames().all(|frame| frame.image().iter().all(|byte| *byte == frame.image()[0])));
    batch.frames().map(|frame| (frame.page_number(), frame.image()[0])).collect()
}

pub fn encoded(batch: &CommittedBatch) -> Vec<u8> {
    let mut bytes = Vec::new();
    batch.encode(&mut bytes).unwrap();
    bytes
}

#[track_caller]
pub fn assert_gap<T: std::fmt::Debug>(result: Result<T>, at: u64, says: &str) {
    match result {
        Err(Error::Gap { after, reason, .. }) if after.get() == at && reason.contains(says) => {}
        other => panic!("expected a gap after {at} ({says}), got {other:?}"),
    }
}

/// Runs `work` while three writers commit without a pause, and returns all that they committed.
pub fn under_load<T>(wal: &Wal, work: impl FnOnce() -> T) -> (T, BTreeMap<Lsn, Pages>) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let stopped = AtomicBool::new(false);
    let write = |writer: u32| {
        let mut rng = fastrand::Rng::with_seed(writer.into());
        let mut commits = Vec::new();
        while !stopped.load(SeqCst) {
            let pages: Pages = (0..rng.u32(1..=4)).map(|slot| (1 + writer + 3 * slot, rng.u8(..))).collect();
            commits.push((put(wal, &pages), pages));
        }
        commits
    };
    thread::scope(|scope| {
        let stop = Stop(&stopped);
        let writers = [0, 1, 2].map(|writer| scope.spawn(move || write(writer)));
        let result = work();
        drop(stop);
        (result, writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect())
    })
}

/// The fill of each page after the commits up to `lsn`.
pub fn model(commits: &BTreeMap<Lsn, Pages>, lsn: Lsn) -> Vec<u8> {
    let mut fills = Vec::new();
    for (page, fill) in commits.range(..=lsn).flat_map(|(_, pages)| pages) {
        fills.resize(fills.len().max(*page as usize), 0);
        fills[*page as usize - 1] = *fill;
    }
    fills
}
