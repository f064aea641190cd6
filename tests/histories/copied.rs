//! A passive checkpoint leaves commits in both files. A shorter log over its pages is half a transaction.

use std::sync::{Arc, Mutex};

use walfold::storage::sim::{OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, Error, RecoveryMode, Wal};

use crate::common::put;
use crate::rig::*;

const MODES: [RecoveryMode; 3] = [RecoveryMode::Normal, RecoveryMode::Strict, RecoveryMode::Salvage];

/// The second commit is frames 1 and 2.
fn two_commits() -> (SimDisk, Wal) {
    let (disk, wal) = new_leader();
    put(&wal, &[(1, 1)]);
    put(&wal, &[(1, 2), (2, 2)]);
    (disk, wal)
}

/// Page 2 is older than the log, so that a prefix of the log shows what the database has of it.
fn two_commits_over_a_reset() -> (SimDisk, Wal) {
    let (disk, wal) = new_leader();
    put(&wal, &[(1, 9), (2, 9)]);
    wal.checkpoint(CheckpointMode::Truncate).unwrap();
    put(&wal, &[(1, 1)]);
    put(&wal, &[(1, 2), (2, 2)]);
    (disk, wal)
}

#[track_caller]
fn assert_whole_or_refused(disk: &SimDisk) {
    for mode in MODES {
        match open_in(&disk.fork(), mode).map(|wal| state(&wal)) {
            Ok((lsn, pages)) => assert!(
                matches!((lsn, &pages[..]), (1, [9, 9]) | (2, [1, 9]) | (3, [2, 2])),
                "{mode:?} shows {pages:?} at LSN {lsn}"
            ),
            Err(error) => {
                assert!(matches!(error, Error::Damaged { .. } | Error::Incompatible { .. }), "{error}")
            }
        }
    }
}

#[test]
fn damage_to_a_copied_commit_is_refused_and_salvaged_at_the_checkpoint() {
    for ending in ENDINGS {
        let (disk, wal) = two_commits();
        wal.checkpoint(CheckpointMode::Passive).unwrap();
        end(&disk, wal, ending);
        for offset in (0..3).flat_map(|frame| FIELDS.map(|field| frame_offset(frame) + field)) {
            let disk = flipped(&disk, offset);
            assert_damaged(&disk);
            assert_eq!(state(&open_in(&disk, RecoveryMode::Salvage).unwrap()), (2, vec![2, 2]));
        }
    }
}

#[test]
fn no_mode_shows_half_of_a_copied_transaction() {
    let (disk, wal) = two_commits_over_a_reset();
    wal.checkpoint(CheckpointMode::Passive).unwrap();
    drop(wal);
    (0..3).rev().for_each(|frame| assert_whole_or_refused(&flipped(&disk, frame_offset(frame) + 100)));
}

#[test]
fn no_mode_shows_half_of_one_when_the_log_is_cut_short() {
    let (disk, wal) = two_commits_over_a_reset();
    wal.checkpoint(CheckpointMode::Passive).unwrap();
    drop(wal);
    let log = disk.contents(LOG).unwrap();
    for frames in 0..3 {
        disk.set_contents(LOG, &log[..frame_offset(frames) as usize]);
        // A log with no commit says nothing of the pages, and they may count as a new database.
        match open_in(&disk.fork(), RecoveryMode::Normal) {
            Ok(wal) if frames == 0 => assert_eq!(state(&wal).1, [2, 2]),
            _ => assert_whole_or_refused(&disk),
        }
    }
}

#[test]
fn no_mode_shows_half_of_one_after_a_crash_at_any_point_of_any_checkpoint() {
    for mode in [CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate] {
        let (disk, wal) = two_commits_over_a_reset();
        let images = Arc::new(Mutex::new(Vec::new()));
        let kept = Arc::clone(&images);
        disk.add_hook(move |disk, op| {
            if matches!(op.kind(), OpKind::Write | OpKind::Sync) {
                let cuts = (0..8).map(|seed| disk.crash_image(seed, Survival::Random));
                kept.lock().unwrap().extend(cuts.chain([disk.fork()]));
            }
            Ok(None)
        });
        wal.checkpoint(mode).unwrap();
        disk.clear_hooks();
        for image in images.lock().unwrap().iter() {
            let len = image.contents(LOG).unwrap().len() as u64;
            let offsets = (0..3).map(|frame| frame_offset(frame) + 100).filter(|offset| *offset < len);
            offsets.for_each(|offset| assert_whole_or_refused(&flipped(image, offset)));
        }
    }
}

#[test]
fn a_checkpoint_that_a_reader_held_back_counts_as_far_as_it_went() {
    let (disk, wal) = two_commits_over_a_reset();
    let snapshot = wal.snapshot();
    put(&wal, &[(1, 3)]);
    put(&wal, &[(2, 4)]);
    assert_eq!(wal.checkpoint(CheckpointMode::Passive).unwrap().lsn(), snapshot.lsn());
    drop((snapshot, wal));
    for (frame, expected) in [(1, (3, vec![2, 2])), (3, (3, vec![2, 2])), (4, (4, vec![3, 2]))] {
        let disk = flipped(&disk, frame_offset(frame) + 100);
        assert_damaged(&disk);
        assert_eq!(state(&open_in(&disk, RecoveryMode::Salvage).unwrap()), expected, "frame {frame}");
    }
}

#[test]
fn what_was_copied_is_remembered_over_an_opening_and_further_commits() {
    let (disk, wal) = two_commits_over_a_reset();
    wal.checkpoint(CheckpointMode::Passive).unwrap();
    end(&disk, wal, Ending::PowerCut);
    let wal = open(&disk);
    put(&wal, &[(1, 3)]);
    let follower =
        wal.backup("/copy.db").and_then(|_| Wal::open("/copy.db", options(&disk.fork()).follower(true)));
    end(&disk, wal, Ending::PowerCut);
    flip(&disk, 2);
    assert_damaged(&disk);
    let wal = open_in(&disk, RecoveryMode::Salvage).unwrap();
    assert_eq!(state(&wal), (3, vec![2, 2]));
    assert_gap(&wal, &follower.unwrap());
}

#[test]
fn a_copy_of_the_two_files_refuses_too() {
    let (disk, wal) = two_commits_over_a_reset();
    wal.checkpoint(CheckpointMode::Passive).unwrap();
    let copy = copy_of(&disk, &[DATABASE, LOG]);
    flip(&copy, 2);
    assert_damaged(&copy);
}
