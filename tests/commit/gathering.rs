//! When a flusher waits for more writers, and what ends its wait.

use std::time::Duration;

use walfold::{Durability, GatherPolicy, GroupCommitConfig, Receipt, Result};

use crate::common::eventually;
use crate::rig::{POLICIES, Rig, config, many, on_both, one};

fn window() -> GroupCommitConfig {
    config().policy(GatherPolicy::Window).min_siblings(1).max_group_delay(Duration::from_secs(10))
}

/// Leaves a flusher waiting out its window with two commits of epoch 2.
fn start_gathering(log: &Rig) -> impl FnOnce() -> [Result<Receipt>; 2] + use<> {
    let (pause, leader) = log.stall();
    let siblings = [1, 2].map(|fill| log.spawn(move |log| log.commit(one(fill))));
    log.await_waiters(3);
    pause.resume();
    leader().unwrap();
    eventually("the flusher gathers", || log.stats().gathers() == 1);
    || siblings.map(|join| join())
}

#[test]
fn a_lone_writer_never_gathers() {
    for policy in POLICIES {
        on_both(window().policy(policy), |log| {
            for fill in 0..200 {
                log.commit(one(fill)).unwrap();
                assert_eq!(log.stats().gathers(), 0);
            }
            for fill in 0..20 {
                log.submit(one(fill)).unwrap().wait().unwrap();
                assert_eq!(log.stats().gathers(), 0);
            }
            assert_eq!(log.stats().wake_reasons().never_slept(), 220);
        });
    }
}

#[test]
fn a_window_takes_late_commits_until_the_group_has_its_size() {
    on_both(window().max_group_size(5), |log| {
        let siblings = start_gathering(&log);
        let late = log.submit(one(3)).unwrap();
        assert_eq!(log.durable_lsn().get(), 1);
        assert_eq!(log.commit(many(2, 4)).unwrap().epoch().get(), 2);
        assert_eq!(late.wait().unwrap().epoch().get(), 2);
        assert_eq!(siblings().map(|receipt| receipt.unwrap().epoch().get()), [2, 2]);
    });
}

#[test]
fn a_window_ends_at_its_delay() {
    on_both(window().max_group_delay(Duration::from_millis(2)), |log| {
        assert_eq!(start_gathering(&log)().map(|receipt| receipt.unwrap().epoch().get()), [2, 2]);
    });
}

#[test]
fn a_synced_commit_does_not_gather_where_a_grouped_one_would() {
    on_both(window(), |log| {
        let (pause, leader) = log.stall();
        let grouped = log.spawn(|log| log.commit(one(1)));
        let synced = log.spawn(|log| log.commit_with(one(2), Some(Durability::Synced)));
        log.await_waiters(3);
        pause.resume();
        assert!(leader().is_ok() && grouped().is_ok() && synced().is_ok());
        assert_eq!((log.stats().gathers(), log.stats().syncs()), (0, 2));
    });
}
