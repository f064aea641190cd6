//! Damage before the last group is told from a power cut.

use walfold::storage::sim::SimDisk;
use walfold::{CheckpointMode, Durability, Error, RecoveryMode, Wal};

use crate::common::{batch, put};
use crate::rig::*;

fn commit_group(wal: &Wal, fills: [u8; 3]) {
    for fill in fills {
        let _deferred = wal.commit_with(batch(wal, &[(1, fill)]), Durability::Deferred).unwrap();
    }
    wal.force_flush().unwrap();
}

#[test]
fn a_flipped_bit_in_the_eleventh_of_a_thousand_commits_is_refused() {
    for ending in ENDINGS {
        let (disk, wal) = new_leader();
        commit_many(&wal, 1000, 0);
        end(&disk, wal, ending);
        flip(&disk, 10);
        assert_damaged(&disk);
    }
}

#[test]
fn damage_to_any_field_of_any_commit_before_the_last_is_refused() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 5, 1);
    end(&disk, wal, Ending::PowerCut);
    for frame in 0..4 {
        FIELDS.iter().for_each(|field| assert_damaged(&flipped(&disk, frame_offset(frame) + field)));
    }
}

#[test]
fn damage_over_an_older_generation_is_refused() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 20, 1);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    commit_many(&wal, 3, 50);
    end(&disk, wal, Ending::PowerCut);
    flip(&disk, 1);
    assert_damaged(&disk);
}

#[test]
fn a_sector_of_zeros_before_the_last_group_is_refused() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 10, 1);
    end(&disk, wal, Ending::PowerCut);
    let mut log = disk.contents(LOG).unwrap();
    log[1024..1536].fill(0);
    disk.set_contents(LOG, &log);
    assert_damaged(&disk);
}

#[test]
fn a_copy_of_the_two_files_is_enough_to_tell() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 10, 1);
    let copy = copy_of(&disk, &[DATABASE, LOG]);
    flip(&copy, 3);
    assert_damaged(&copy);
}

#[test]
fn the_line_falls_between_groups_and_not_between_commits() {
    let (disk, wal) = new_leader();
    commit_group(&wal, [1, 2, 3]);
    commit_group(&wal, [4, 5, 6]);
    end(&disk, wal, Ending::PowerCut);
    (0..3).for_each(|frame| assert_damaged(&flipped(&disk, frame_offset(frame) + 100)));
    for frame in 3..6 {
        let (lsn, pages) = state(&open(&flipped(&disk, frame_offset(frame) + 100)));
        assert!((3..=frame).contains(&lsn) && pages == [lsn as u8], "{pages:?} at LSN {lsn}");
    }
}

#[test]
fn a_last_group_that_an_opening_has_shown_cannot_pass_for_torn() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 3, 1);
    end(&disk, wal, Ending::PowerCut);
    end(&disk, open(&disk), Ending::PowerCut);
    flip(&disk, 2);
    assert_damaged(&disk);
}

#[test]
fn salvage_keeps_what_lies_before_the_damage_and_saves_the_rest() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 6, 1);
    drop(wal);
    flip(&disk, 2);
    let wal = open_in(&disk, RecoveryMode::Salvage).unwrap();
    assert_eq!(state(&wal), (2, vec![1, 2]));
    let saved = disk.contents(wal.recovery_report().saved_to().unwrap()).unwrap();
    assert!(saved.windows(PAGE).any(|page| page == [6; PAGE]));
    end(&disk, wal, Ending::PowerCut);
    assert_eq!(state(&open(&disk)), (2, vec![1, 2]));
}

#[test]
fn losing_the_first_commit_leaves_an_empty_database_and_no_blank_page() {
    for (commits, mode) in [(1, RecoveryMode::Normal), (1, RecoveryMode::Salvage), (3, RecoveryMode::Salvage)]
    {
        let (disk, wal) = new_leader();
        commit_many(&wal, commits, 1);
        end(&disk, wal, Ending::PowerCut);
        flip(&disk, 0);
        match open_in(&disk, mode) {
            Err(Error::Damaged { .. }) if mode == RecoveryMode::Normal => {}
            opened => assert_eq!(state(&opened.unwrap()), (0, vec![]), "{mode:?}"),
        }
    }
}

fn three_commits_over_a_passive_checkpoint() -> SimDisk {
    let (disk, wal) = new_leader();
    commit_many(&wal, 2, 1);
    wal.checkpoint(CheckpointMode::Passive).unwrap();
    put(&wal, &[(3, 3)]);
    end(&disk, wal, Ending::PowerCut);
    disk
}

#[test]
fn a_flipped_bit_behind_the_last_commit_loses_nothing() {
    let disk = three_commits_over_a_passive_checkpoint();
    for offset in frame_offset(3)..frame_offset(3) + 64 {
        assert_eq!(state(&open(&flipped(&disk, offset))), (3, vec![1, 2, 3]), "offset {offset}");
    }
}

#[test]
fn a_side_file_that_is_missing_cut_or_flipped_loses_nothing() {
    let disk = three_commits_over_a_passive_checkpoint();
    let whole = disk.contents(SIDE_FILE).unwrap_or_default();
    let flips = (0..whole.len()).map(|at| [&whole[..at], &[whole[at] ^ 1], &whole[at + 1..]].concat());
    let cuts = [0, whole.len() / 2].map(|len| whole[..len].to_vec());
    for side_file in flips.chain(cuts).chain([vec![0xab; 5000]]).map(Some).chain([None]) {
        let copy = copy_of(&disk, &[DATABASE, LOG]);
        side_file.iter().for_each(|bytes| copy.set_contents(SIDE_FILE, bytes));
        assert_eq!(state(&open(&copy)), (3, vec![1, 2, 3]));
    }
}
