//! A database on a simulated disk, ways to damage it, and a follower to hold against it.

use std::path::PathBuf;
use std::time::Duration;

use walfold::storage::sim::{SimDisk, Survival};
use walfold::{CommittedBatch, Error, GroupCommitConfig, Options, RecoveryMode, Result, Wal};

use crate::common::{fills, put};

pub const DATABASE: &str = "/app.db";
pub const LOG: &str = "/app.db-wal";
pub const SIDE_FILE: &str = "/app.db-walfold";
pub const PAGE: usize = 512;

/// In a frame: the page number, the size, both salts, both sums, and the page's first and last bytes.
pub const FIELDS: [u64; 8] = [3, 7, 8, 12, 16, 20, 24, 24 + PAGE as u64 - 1];

/// How a process ends without a checkpoint.
#[derive(Clone, Copy, Debug)]
pub enum Ending {
    Drop,
    Kill,
    PowerCut,
}

pub const ENDINGS: [Ending; 3] = [Ending::Drop, Ending::Kill, Ending::PowerCut];

pub fn end(disk: &SimDisk, wal: Wal, ending: Ending) {
    match ending {
        Ending::Drop => {}
        Ending::Kill => disk.kill(),
        Ending::PowerCut => disk.cut_power(Survival::Nothing),
    }
    drop(wal);
    disk.restart();
}

/// Nothing happens under these unless a call asks for it.
pub fn options(disk: &SimDisk) -> Options {
    let group_commit = GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600));
    Options::default().storage(disk.clone()).page_size(PAGE).checkpoint_bytes(None).group_commit(group_commit)
}

pub fn open(disk: &SimDisk) -> Wal {
    open_in(disk, RecoveryMode::Normal).unwrap()
}

pub fn open_in(disk: &SimDisk, mode: RecoveryMode) -> Result<Wal> {
    Wal::open(DATABASE, options(disk).recovery(mode))
}

pub fn new_leader() -> (SimDisk, Wal) {
    let disk = SimDisk::new(0);
    let wal = open(&disk);
    (disk, wal)
}

/// Makes `count` commits of one frame, each in a group of its own. Another `seed` gives other pages.
pub fn commit_many(wal: &Wal, count: u32, seed: u8) {
    (0..count).for_each(|n| _ = put(wal, &[(n % 7 + 1, seed.wrapping_add(n as u8))]));
}

/// Where frame `frame`, from 0, starts.
pub fn frame_offset(frame: u64) -> u64 {
    32 + frame * (24 + PAGE as u64)
}

/// Flips a bit in the page of frame `frame`.
pub fn flip(disk: &SimDisk, frame: u64) {
    disk.flip_bits(LOG, frame_offset(frame) + 100, 4).unwrap();
}

/// A copy of `disk`, with a bit of the log's byte at `offset` flipped.
pub fn flipped(disk: &SimDisk, offset: u64) -> SimDisk {
    let copy = disk.fork();
    copy.flip_bits(LOG, offset, 4).unwrap();
    copy
}

pub fn files(disk: &SimDisk) -> Vec<(PathBuf, Vec<u8>)> {
    disk.files().into_iter().map(|path| (path.clone(), disk.contents(path).unwrap())).collect()
}

/// A disk with only these files of `disk`.
pub fn copy_of(disk: &SimDisk, paths: &[&str]) -> SimDisk {
    let copy = SimDisk::new(0);
    paths.iter().for_each(|path| copy.set_contents(path, &disk.contents(path).unwrap()));
    copy
}

/// `Normal` and `Strict` refuse, read-only or not, and change nothing.
#[track_caller]
pub fn assert_damaged(disk: &SimDisk) {
    let before = files(disk);
    for mode in [RecoveryMode::Strict, RecoveryMode::Normal] {
        for read_only in [true, false] {
            let opened = Wal::open(DATABASE, options(disk).recovery(mode).read_only(read_only));
            assert!(matches!(opened, Err(Error::Damaged { .. })), "{mode:?} gives {opened:?}");
        }
    }
    assert!(files(disk) == before, "a refusal has changed the files");
}

/// A follower that has all of `leader`, whose log still holds the first commit.
pub fn follower_of(leader: &Wal) -> Wal {
    let follower = Wal::open(DATABASE, options(&SimDisk::new(1)).follower(true)).unwrap();
    resume(leader, &follower).unwrap();
    follower
}

/// Ships what is missing, over the wire's encoding. If that succeeds, the two must be alike.
#[track_caller]
pub fn resume(leader: &Wal, follower: &Wal) -> Result<()> {
    let mut tail = leader.tail(follower.snapshot().position())?;
    for _ in follower.durable_lsn().get()..leader.durable_lsn().get() {
        let mut wire = Vec::new();
        tail.next_timeout(Duration::ZERO)?.unwrap().encode(&mut wire).unwrap();
        drop(follower.apply(&CommittedBatch::decode(&wire[..], u64::MAX)?.unwrap())?);
    }
    follower.force_flush()?;
    assert_eq!(fills(follower), fills(leader), "the follower has diverged with no error");
    Ok(())
}

/// Takes the leader past the follower, which must then get a gap: from a tail, and from the next
/// commit if that is brought to it unasked.
#[track_caller]
pub fn assert_gap(leader: &Wal, follower: &Wal) {
    let (position, pages) = (follower.snapshot().position(), fills(follower));
    commit_many(leader, position.lsn().get().saturating_sub(leader.durable_lsn().get()) as u32 + 1, 200);
    let tail = leader.tail(position);
    assert!(matches!(tail, Err(Error::Gap { .. })), "a follower of another history is accepted: {tail:?}");
    if let Ok(mut tail) = leader.tail(position.lsn()) {
        let applied = follower.apply(&tail.next().unwrap().unwrap());
        assert!(matches!(applied, Err(Error::Gap { .. })), "a follower mixes two histories: {applied:?}");
    }
    assert_eq!((follower.snapshot().position(), fills(follower)), (position, pages));
}

pub fn state(wal: &Wal) -> (u64, Vec<u8>) {
    (wal.durable_lsn().get(), fills(wal))
}
