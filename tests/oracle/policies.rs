//! Grouping leaves no trace in the database, or in the log's header and frames.

use std::sync::Mutex;
use std::thread;

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{
    FrameSubmission, GatherPolicy, GroupCommitConfig, Options, TransactionFrameBatch, Wal, WalFile,
    WalFileOptions, write_consolidated_frames,
};

use crate::files::image;

const POLICIES: [GatherPolicy; 4] =
    [GatherPolicy::Off, GatherPolicy::Immediate, GatherPolicy::Window, GatherPolicy::Adaptive];
const PAGE: usize = 4096;
const ID: u32 = 0x5eed;

/// Small transactions, and in their midst one that is larger than a group.
fn batches() -> Vec<TransactionFrameBatch> {
    let mut rng = fastrand::Rng::with_seed(4);
    let mut batch = |n: u32| {
        let pages = if n == 150 { 1..1100 } else { rng.u32(1..20)..rng.u32(20..24) };
        let mut images = vec![0; pages.len() * PAGE];
        rng.fill(&mut images);
        let frames = pages.zip(images.chunks(PAGE)).map(|(page, image)| FrameSubmission::new(page, image));
        TransactionFrameBatch::seal(PAGE, if n < 150 { 30 } else { 1100 }, frames).unwrap()
    };
    (0..200).map(&mut batch).collect()
}

fn open(disk: &SimDisk, policy: GatherPolicy) -> Wal {
    let config = GroupCommitConfig::default().policy(policy).min_siblings(1);
    Wal::open("app.db", Options::default().storage(disk.clone()).database_id(ID).group_commit(config))
        .unwrap()
}

/// Commits `batches` in their order, from threads that share syncs as they happen to.
fn commit_all(wal: &Wal, batches: &[TransactionFrameBatch], threads: usize) {
    let queue = Mutex::new(batches.iter());
    let submit_next = || {
        let mut queue = queue.lock().unwrap();
        queue.next().map(|batch| wal.submit(batch.clone()).unwrap())
    };
    thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| std::iter::from_fn(submit_next).for_each(|ticket| _ = ticket.wait().unwrap()));
        }
    });
}

fn files(disk: &SimDisk) -> [Vec<u8>; 2] {
    [disk.contents("app.db").unwrap(), frames(disk)]
}

/// The log without what follows its last commit: the last group's mark, and fill.
fn frames(disk: &SimDisk) -> Vec<u8> {
    let frames = walfold::inspect(disk, "app.db-wal").unwrap().committed_frames() as usize;
    assert!(frames > 0);
    disk.contents("app.db-wal").unwrap()[..32 + frames * (24 + PAGE)].to_vec()
}

#[test]
fn every_policy_and_every_grouping_writes_the_same_bytes() {
    let (batches, one_by_one) = (batches(), SimDisk::new(1));
    commit_all(&open(&one_by_one, GatherPolicy::Off), &batches, 1);
    let expected = files(&one_by_one);
    for policy in POLICIES {
        let disk = SimDisk::new(1);
        commit_all(&open(&disk, policy), &batches, 8);
        assert!(files(&disk) == expected, "{policy:?}");
    }
    for at_once in [1, 7, batches.len()] {
        let disk = SimDisk::new(1);
        let options = WalFileOptions::default().storage(disk.clone()).database_id(ID);
        let mut log = WalFile::open("app.db-wal", options).unwrap();
        batches.chunks(at_once).for_each(|group| _ = write_consolidated_frames(&mut log, group).unwrap());
        assert!(frames(&disk) == expected[1], "{at_once} at once");
        assert!(at_once == 1 || disk.count(OpKind::Sync) < one_by_one.count(OpKind::Sync) / 4);
    }
}

#[test]
fn a_log_written_under_one_policy_opens_and_goes_on_under_any_other() {
    let (batches, straight) = (&batches()[..60], SimDisk::new(1));
    let reference = open(&straight, GatherPolicy::Off);
    commit_all(&reference, batches, 1);
    for first in POLICIES {
        let half = SimDisk::new(1);
        commit_all(&open(&half, first), &batches[..30], 4);
        for second in POLICIES {
            let disk = half.fork();
            let wal = open(&disk, second);
            assert_eq!(wal.durable_lsn().get(), 30);
            commit_all(&wal, &batches[30..], 4);
            assert!(image(&wal) == image(&reference), "{first:?}, then {second:?}");
            assert!(files(&disk) == files(&straight), "{first:?}, then {second:?}");
        }
    }
}
