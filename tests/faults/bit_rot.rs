//! Damage that reaches a frame after its commit.

use walfold::storage::sim::SimDisk;
use walfold::{CheckpointMode, Error, Lsn, Wal};

use crate::common::{eventually, put};
use crate::rig::*;

/// Three pages of 1 in the database, and in the log a frame of 2 for each.
fn rewritten(wal: &Wal) {
    put(wal, &[(1, 1), (2, 1), (3, 1)]);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    put(wal, &[(1, 2), (2, 2)]);
    put(wal, &[(3, 2)]);
}

#[track_caller]
fn assert_not_copied(disk: &SimDisk, error: &Error, damaged: usize) {
    assert!(
        matches!(error, Error::CorruptFrame { offset, .. } if *offset == frame(damaged) as u64),
        "{error}"
    );
    let database = disk.contents(DB).unwrap();
    assert_eq!(database.len(), 3 * PAGE);
    assert_eq!(database[damaged * PAGE..][..PAGE], [1; PAGE]);
    assert!(database.chunks(PAGE).all(|page| page == [1; PAGE] || page == [2; PAGE]));
}

#[test]
fn a_checkpoint_never_copies_a_frame_damaged_after_its_commit() {
    for damaged in 0..3 {
        for byte in (0..24).chain((24..FRAME).step_by(93)).chain([FRAME - 1]) {
            for mode in CHECKPOINTS.map(Some).into_iter().chain([None]) {
                let (disk, wal) = fresh();
                rewritten(&wal);
                disk.flip_bits(LOG, (frame(damaged) + byte) as u64, 1 << (byte % 8)).unwrap();
                let log = disk.contents(LOG).unwrap();

                let folded = mode.map_or_else(|| wal.close(), |mode| wal.checkpoint(mode).map(drop));
                assert_not_copied(&disk, &folded.unwrap_err(), damaged);
                // Recovery would stop at the damage, so nothing behind it may be acknowledged.
                assert!(matches!(wal.begin(), Err(Error::Poisoned { .. })));
                drop(wal);
                assert!(disk.contents(LOG).unwrap() == log);
            }
        }
    }
}

#[test]
fn a_background_checkpoint_that_meets_a_damaged_frame_poisons_the_log() {
    let disk = SimDisk::new(1);
    let wal = Wal::open(DB, options(&disk).checkpoint_bytes(frame(4) as u64)).unwrap();
    rewritten(&wal);
    disk.flip_bits(LOG, frame(1) as u64 + 100, 1).unwrap();
    let _over_the_threshold = submit(&wal, &[(3, 2)]);
    eventually("the log is poisoned", || wal.begin().is_err());
    let Err(Error::Poisoned { cause, .. }) = wal.begin() else { panic!("not poisoned") };
    assert_not_copied(&disk, &cause, 1);
}

#[test]
fn a_checkpoint_never_copies_an_older_generations_frame_that_has_come_back() {
    let (disk, wal) = fresh();
    put(&wal, &[(1, 9), (2, 9), (3, 9)]);
    let old = disk.contents(LOG).unwrap();
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    rewritten(&wal);
    let mut log = disk.contents(LOG).unwrap();
    log[frame(0)..frame(3)].copy_from_slice(&old[frame(0)..frame(3)]);
    disk.set_contents(LOG, &log);
    assert_not_copied(&disk, &wal.checkpoint(CheckpointMode::Restart).unwrap_err(), 0);
}

#[test]
fn a_tail_that_meets_a_damaged_frame_yields_nothing_of_it_and_poisons_the_log() {
    let disk = logged(3);
    let wal = open(&disk);
    disk.flip_bits(LOG, frame(1) as u64 + 100, 1).unwrap();
    let mut tail = wal.tail(Lsn::ZERO).unwrap();
    assert_eq!(tail.next().unwrap().unwrap().lsn().get(), 1);
    assert!(matches!(tail.next(), Some(Err(Error::CorruptFrame { .. }))));
    assert!(matches!(wal.begin(), Err(Error::Poisoned { .. })));
}
