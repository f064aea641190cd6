//! Commits that nobody waits on. A model only observes them, so the background thread must act.

use std::pin::Pin;

use super::harness::{Log, config, explore, immediate, poll_once};
use super::sink::Fault;
use crate::commit::{ConsolidationPhase, Durability, GatherPolicy, SubmitOutcome};
use crate::sync::clock;
use crate::sync::thread;

#[test]
fn a_dropped_ticket_is_flushed_without_a_timer() {
    for polled in [false, true] {
        let seen = explore(immediate(), move |log| {
            let mut ticket = log.hand_in().unwrap();
            if polled {
                poll_once(Pin::new(&mut ticket));
            }
            drop(ticket);
            log.observe(1).unwrap();
            log.disk.groups()
        });
        assert_eq!(seen, [[1]]);
    }
}

#[test]
fn a_ticket_dropped_during_a_flush_is_not_forgotten() {
    let seen = explore(immediate(), |log| {
        let first = log.enter().unwrap();
        let other = log.spawn(|log| log.redeem(first));
        drop(log.hand_in().unwrap());
        log.observe(2).unwrap();
        other.join().unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [vec![1, 1], vec![2]]);
}

#[test]
fn a_blocking_flusher_wakes_an_idle_background_thread_for_the_commits_behind_it() {
    let seen = explore(immediate(), |log| {
        log.disk.inject(1, Fault::Stall);
        let first = log.enter().unwrap();
        let flusher = log.spawn(|log| log.redeem(first));
        log.start_background();
        while log.current().1 != ConsolidationPhase::Flushing {
            thread::yield_now();
        }
        drop(log.enter().unwrap());
        // The background thread looks, finds the role taken, and sleeps.
        thread::yield_now();
        log.disk.release();
        log.observe(2).unwrap();
        (flusher.join().unwrap() == SubmitOutcome::Flusher, log.disk.groups())
    });
    assert_eq!(seen, [(true, vec![1, 1])]);
}

#[test]
fn a_deferred_commit_waits_for_its_interval_and_sets_the_alarm_again() {
    let seen = explore(immediate(), |log| {
        let first = log.defer();
        assert!(log.durable_lsn() < first);
        clock::fire_timers();
        log.observe(1).unwrap();
        log.defer();
        log.observe(2).unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1, 1]]);
}

#[test]
fn a_deferred_commit_beside_a_durable_one_is_flushed_by_either_thread() {
    let seen = explore(immediate(), |log| {
        let other = log.spawn(Log::commit);
        log.defer();
        clock::fire_timers();
        log.observe(2).unwrap();
        other.join().unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [vec![1, 1], vec![2]]);
}

#[test]
fn a_group_that_takes_no_more_does_not_wait_for_its_interval() {
    let seen = explore(config(GatherPolicy::Off), |log| {
        log.defer();
        log.defer();
        log.observe(1).unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1]]);
}

#[test]
fn a_synced_ticket_is_flushed_while_it_is_merely_held() {
    let seen = explore(immediate().default_durability(Durability::Synced), |log| {
        let _held = log.hand_in().unwrap();
        log.observe(1).unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1]]);
}

#[test]
fn a_held_ticket_that_found_the_disk_busy_follows_on_without_a_timer() {
    let seen = explore(immediate(), |log| {
        log.disk.inject(1, Fault::Stall);
        let first = log.enter().unwrap();
        let flusher = log.spawn(|log| log.redeem(first));
        while log.current().1 != ConsolidationPhase::Flushing {
            thread::yield_now();
        }
        let _held = log.hand_in().unwrap();
        log.disk.release();
        log.observe(2).unwrap();
        flusher.join().unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1, 1]]);
}
