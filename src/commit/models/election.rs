//! Blocking committers: who flushes, and who wakes whom.

use super::harness::{Log, config, explore, immediate};
use crate::commit::{GatherPolicy, SubmitOutcome};
use crate::sync::CROWD;

/// Commits from `threads` threads at once, and counts those that flushed their own commit.
fn commit_together(log: &Log, threads: usize) -> usize {
    let others: Vec<_> = (1..threads).map(|_| log.spawn(Log::commit)).collect();
    let outcomes = [log.commit()].into_iter().chain(others.into_iter().map(|other| other.join()));
    outcomes.filter(|outcome| *outcome.as_ref().unwrap() == SubmitOutcome::Flusher).count()
}

#[test]
fn each_group_elects_exactly_one_flusher() {
    let seen = explore(immediate(), |log| (commit_together(log, 2), log.disk.groups()));
    assert_eq!(seen, [(1, vec![2]), (2, vec![1, 1])]);
}

#[test]
fn the_role_passes_from_epoch_to_epoch() {
    let seen = explore(immediate(), |log| {
        assert_eq!(commit_together(log, 3), log.disk.groups().len());
        assert_eq!(log.state.lock().writers, 0);
        log.disk.groups()
    });
    assert_eq!(seen, [vec![1, 1, 1], vec![1, 2], vec![2, 1], vec![3]]);
}

#[test]
fn the_role_passes_down_a_queue_of_single_commits() {
    let seen = explore(config(GatherPolicy::Off), |log| {
        commit_together(log, 3);
        log.disk.groups()
    });
    assert_eq!(seen, [[1, 1, 1]]);
}

#[test]
fn a_running_committer_may_take_the_role_from_a_promoted_one() {
    let seen = explore(immediate(), |log| {
        let other = log.spawn(Log::commit);
        log.commit().unwrap();
        log.commit().unwrap();
        other.join().unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [vec![1, 1, 1], vec![1, 2], vec![2, 1]]);
}

#[test]
fn every_sleeper_on_one_commit_wakes() {
    two_sleep_on_one_commit();
}

#[test]
fn a_crowd_wakes_in_turn_to_the_last() {
    CROWD.set(1);
    two_sleep_on_one_commit();
    CROWD.set(8);
}

fn two_sleep_on_one_commit() {
    let seen = explore(immediate(), |log| {
        let ticket = log.enter().unwrap();
        let lsn = ticket.lsn();
        let wait = move |log: &Log| log.wait(lsn).inspect(|_| log.disk.assert_synced(lsn));
        let others = [log.spawn(wait), log.spawn(wait)];
        log.redeem(ticket).unwrap();
        for other in others {
            other.join().unwrap();
        }
        log.disk.groups()
    });
    assert_eq!(seen, [[1]]);
}

#[test]
fn force_flush_covers_all_that_was_submitted() {
    let seen = explore(config(GatherPolicy::Off), |log| {
        let _unredeemed = log.enter().unwrap();
        let other = log.spawn(Log::commit);
        let lsn = log.force_flush().unwrap();
        log.disk.assert_synced(lsn);
        other.join().unwrap();
        lsn.get()
    });
    assert_eq!(seen, [1, 2]);
}

#[test]
fn a_dedicated_flusher_does_every_flush() {
    let seen = explore(immediate().dedicated_flusher(true), |log| {
        assert_eq!(commit_together(log, 2), 0);
        assert_eq!(log.disk.foreground_flushes(), 0);
        log.disk.groups()
    });
    assert_eq!(seen, [vec![1, 1], vec![2]]);
}
