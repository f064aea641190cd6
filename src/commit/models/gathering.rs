//! A flusher that waits for more writers, and everything that ends its wait.

use std::pin::pin;
use std::time::Duration;

use super::harness::{BYTES, Log, config, explore, poll_once, run};
use super::sink::FLUSH_TIME;
use crate::commit::{Durability, GatherPolicy, GroupCommitConfig, Intent};
use crate::error::Error;
use crate::sync::clock;

/// Makes the log remember many groups of two writers, so that the next flusher waits for a second.
fn expect_two_writers(log: &Log) {
    let gatherer = &mut log.state.lock().gatherer;
    for _ in 0..20 {
        gatherer.writer_arrived(true);
        gatherer.writer_arrived(true);
        gatherer.flush_completed(2, 0, clock::now() - FLUSH_TIME, clock::now());
    }
}

fn window() -> GroupCommitConfig {
    config(GatherPolicy::Window).min_siblings(1)
}

/// Commits beside `other`, with a flusher that gathers, and returns the groups.
fn beside(log: &Log, other: fn(&Log)) -> Vec<usize> {
    expect_two_writers(log);
    let ticket = log.enter().unwrap();
    let other = log.spawn(other);
    log.redeem(ticket).unwrap();
    other.join();
    log.disk.groups()
}

fn commit(log: &Log) {
    log.commit().unwrap();
}

#[test]
fn the_expected_writer_ends_a_spin() {
    assert_eq!(explore(config(GatherPolicy::Adaptive), |log| beside(log, commit)), [[2]]);
}

#[test]
fn the_expected_writer_ends_a_sleep() {
    let seen = explore(config(GatherPolicy::Adaptive), |log| {
        clock::set_yield_time(Duration::from_micros(400));
        beside(log, commit)
    });
    assert_eq!(seen, [[2]]);
}

#[test]
fn the_last_of_a_line_ends_the_wait_for_it() {
    let seen = explore(config(GatherPolicy::Adaptive), |log| {
        *log.disk.in_line.lock() = 1;
        let ticket = log.enter().unwrap();
        let other = log.spawn(commit);
        log.redeem(ticket).unwrap();
        other.join();
        log.disk.groups()
    });
    assert_eq!(seen, [[2]]);
}

#[test]
fn a_line_that_gives_up_is_not_waited_out() {
    let seen = explore(config(GatherPolicy::Adaptive), |log| {
        *log.disk.in_line.lock() = 1;
        let started = clock::now();
        let ticket = log.enter().unwrap();
        let other = log.spawn(|log| {
            *log.disk.in_line.lock() = 0;
            clock::fire_timers();
        });
        log.redeem(ticket).unwrap();
        other.join();
        clock::now() - started
    });
    assert_eq!(seen, [FLUSH_TIME, FLUSH_TIME + Duration::from_millis(1)]);
}

#[test]
fn a_full_group_ends_the_window_though_nobody_waits_on_its_last_commit() {
    let seen = explore(window().max_group_size(2), |log| beside(log, |log| assert_eq!(log.defer().get(), 2)));
    assert_eq!(seen, [[2]]);
}

#[test]
fn a_synced_commit_ends_the_window() {
    let synced = |log: &Log| {
        let intent = Intent::commit_with(Some(Durability::Synced));
        log.redeem(log.submit(intent, BYTES, &mut log.admit()).unwrap()).unwrap();
    };
    assert_eq!(explore(window(), move |log| beside(log, synced)), [[2]]);
}

#[test]
fn force_flush_ends_the_window() {
    let blocking = |log: &Log| log.disk.assert_synced(log.force_flush().unwrap());
    let future = |log: &Log| log.disk.assert_synced(run(log.force_flush_async()).unwrap());
    for flush in [blocking, future] {
        assert_eq!(explore(window(), move |log| beside(log, flush)), [[1]]);
    }
}

#[test]
fn a_full_queue_ends_the_window() {
    let seen = explore(window().max_queue_bytes(1), |log| beside(log, |log| drop(log.hand_in().unwrap())));
    assert!(seen.iter().all(|groups| groups[0] == 1));
}

#[test]
fn closing_ends_the_window() {
    assert_eq!(explore(window(), |log| beside(log, |log| log.close().unwrap())), [[1]]);
}

#[test]
fn the_deadline_ends_the_window_and_a_late_writer_gets_the_next() {
    let seen = explore(window(), |log| {
        beside(log, |log| {
            clock::fire_timers();
            commit(log);
        })
    });
    assert_eq!(seen, [vec![1, 1], vec![2]]);
}

#[test]
fn a_deferred_commit_that_is_due_gets_no_window() {
    let seen = explore(window().deferred_interval(FLUSH_TIME), |log| {
        expect_two_writers(log);
        let submitted = clock::now();
        log.defer();
        clock::fire_timers();
        log.observe(1).unwrap();
        clock::now() - submitted
    });
    assert_eq!(seen, [2 * FLUSH_TIME]);
}

#[test]
fn a_deferred_commit_that_is_due_ends_the_window_of_the_background_thread() {
    for interval in [Duration::ZERO, FLUSH_TIME] {
        let seen = explore(window().deferred_interval(interval), move |log| {
            expect_two_writers(log);
            let submitted = clock::now();
            let mut ticket = pin!(log.enter().unwrap());
            poll_once(ticket.as_mut());
            log.defer();
            // Firing the timers wakes every sleeper, which would hide a lost wake-up.
            if !interval.is_zero() {
                clock::fire_timers();
            }
            log.observe(2).unwrap();
            clock::now() - submitted
        });
        assert_eq!(seen, [interval + FLUSH_TIME]);
    }
}

#[test]
fn poison_ends_a_spin_and_a_sleep() {
    for config in [config(GatherPolicy::Adaptive), window()] {
        let seen = explore(config, |log| {
            expect_two_writers(log);
            let ticket = log.enter().unwrap();
            let other = log.spawn(|log| log.poison(Error::Panicked));
            assert!(matches!(log.redeem(ticket), Err(Error::OutcomeUnknown { .. })));
            other.join();
            log.disk.groups().len()
        });
        assert_eq!(seen, [0]);
    }
}
