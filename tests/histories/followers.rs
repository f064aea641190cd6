//! A follower that has seen what its leader lost gets a gap. Any other resumes.

use walfold::storage::Storage;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, RecoveryMode, Wal};

use crate::common::{batch, put};
use crate::rig::*;

/// A leader that has lost its fifth and last commit, and followers at LSNs 3, 4 and 5.
fn lose_the_last_commit() -> (SimDisk, Wal, [Wal; 3]) {
    let (disk, wal) = new_leader();
    commit_many(&wal, 2, 1);
    let followers = [3, 4, 5].map(|fill| {
        put(&wal, &[(1, fill)]);
        follower_of(&wal)
    });
    end(&disk, wal, Ending::PowerCut);
    flip(&disk, 4);
    let wal = open(&disk);
    assert_eq!(state(&wal), (4, vec![4, 2]));
    (disk, wal, followers)
}

#[test]
fn after_a_salvage_and_a_thousand_other_commits_every_follower_gets_a_gap() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 5, 0);
    let early = follower_of(&wal);
    commit_many(&wal, 995, 5);
    let late = follower_of(&wal);
    drop(wal);
    flip(&disk, 10);

    let wal = open_in(&disk, RecoveryMode::Salvage).unwrap();
    commit_many(&wal, 1000, 100);
    assert_gap(&wal, &late);
    assert_gap(&wal, &early);
}

#[test]
fn a_follower_that_has_a_lost_last_commit_gets_a_gap() {
    let (_disk, wal, [.., ahead]) = lose_the_last_commit();
    assert_gap(&wal, &ahead);
}

#[test]
fn followers_that_never_had_the_lost_commit_resume() {
    let (_disk, wal, [behind, level, _]) = lose_the_last_commit();
    commit_many(&wal, 3, 50);
    for follower in [behind, level] {
        resume(&wal, &follower).unwrap();
        assert_eq!(follower.snapshot().position(), wal.snapshot().position());
    }
}

#[test]
fn the_gap_outlasts_any_ending_before_or_after_the_next_commit() {
    for (ending, commits) in ENDINGS.into_iter().flat_map(|ending| [(ending, 0), (ending, 1)]) {
        let (disk, wal, [_, level, ahead]) = lose_the_last_commit();
        commit_many(&wal, commits, 50);
        end(&disk, wal, ending);
        let wal = open(&disk);
        assert_gap(&wal, &ahead);
        resume(&wal, &level).unwrap();
    }
}

#[test]
fn the_gap_outlasts_a_reset_and_a_close() {
    let next_lives: [fn(&SimDisk, Wal) -> Wal; 2] = [
        |_, wal| wal.checkpoint(CheckpointMode::Truncate).map(|_| wal).unwrap(),
        |disk, wal| wal.close().map(|()| open(disk)).unwrap(),
    ];
    for (next_life, commits) in next_lives.into_iter().flat_map(|life| [(life, 0), (life, 1)]) {
        let (disk, wal, [.., ahead]) = lose_the_last_commit();
        commit_many(&wal, commits, 50);
        assert_gap(&next_life(&disk, wal), &ahead);
    }
}

#[test]
fn the_gap_outlasts_the_side_file() {
    for commits in [0, 1] {
        let (disk, wal, [.., ahead]) = lose_the_last_commit();
        commit_many(&wal, commits, 50);
        drop(wal);
        drop(disk.remove(SIDE_FILE.as_ref()));
        assert_gap(&open(&disk), &ahead);
    }
}

#[test]
fn two_losses_at_one_lsn_make_three_histories() {
    let (disk, wal, [_, second, first]) = lose_the_last_commit();
    put(&wal, &[(2, 50)]);
    resume(&wal, &second).unwrap();
    end(&disk, wal, Ending::PowerCut);
    flip(&disk, 4);

    let wal = open(&disk);
    assert_gap(&wal, &first);
    assert_gap(&wal, &second);
}

#[test]
fn a_log_cut_short_at_a_commit_does_not_hide_its_loss() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 5, 1);
    let follower = follower_of(&wal);
    end(&disk, wal, Ending::PowerCut);
    disk.set_contents(LOG, &disk.contents(LOG).unwrap()[..frame_offset(3) as usize]);
    let wal = open(&disk);
    assert_eq!(state(&wal), (3, vec![1, 2, 3]));
    assert_gap(&wal, &follower);
}

#[test]
fn followers_resume_after_power_cuts_in_the_middle_of_commits() {
    for seed in 0..20 {
        let disk = SimDisk::new(seed);
        let mut wal = open(&disk);
        put(&wal, &[(1, 1)]);
        let (eager, late) = (follower_of(&wal), follower_of(&wal));
        for fill in 2..7 {
            disk.inject(OpKind::Sync, .., Fault::PowerCut(Survival::Random));
            wal.commit(batch(&wal, &[(1, fill), (2, fill)])).unwrap_err();
            drop(wal);
            disk.clear_hooks();
            disk.restart();
            wal = open(&disk);
            put(&wal, &[(3, fill)]);
            resume(&wal, &eager).unwrap();
        }
        resume(&wal, &late).unwrap();
    }
}

#[test]
fn a_leader_that_loses_nothing_keeps_its_identity() {
    let (disk, mut wal) = new_leader();
    put(&wal, &[(1, 1)]);
    let id = wal.snapshot().position().database_id();
    for ending in ENDINGS {
        end(&disk, wal, ending);
        wal = open(&disk);
        put(&wal, &[(1, 2)]);
        assert_eq!(wal.snapshot().position().database_id(), id, "{ending:?}");
    }
}
