//! Groups that follow one another, while the flusher's role goes to the background thread and comes back.

use super::harness::{Log, config, explore};
use super::sink::Fault;
use crate::commit::GatherPolicy;

/// Makes the log remember so many groups that each found the next one queued. Eight are a run.
fn remember(log: &Log, groups: usize) {
    (0..groups).for_each(|_| log.state.lock().gatherer.note_group(1, true));
}

/// Returns how many of three commits succeed, one of them on a thread of its own.
fn commit_three(log: &Log) -> usize {
    let other = log.spawn(Log::commit);
    [log.commit(), log.commit(), other.join()].into_iter().flatten().count()
}

#[test]
fn nobody_is_stranded_as_a_run_begins_or_ends() {
    for groups in [7, 8] {
        let seen = explore(config(GatherPolicy::Adaptive), move |log| {
            log.start_background();
            remember(log, groups);
            assert_eq!(commit_three(log), 3);
            (log.disk.groups().len() - log.disk.foreground_flushes(), log.disk.foreground_flushes())
        });
        assert!(seen.iter().any(|(background, foreground)| *background > 0 && *foreground > 0), "{seen:?}");
    }
}

#[test]
fn a_sleeper_in_a_run_starts_the_background_thread() {
    let seen = explore(config(GatherPolicy::Adaptive), |log| {
        remember(log, 16);
        assert_eq!(commit_three(log), 3);
        log.disk.groups().len() > log.disk.foreground_flushes()
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn a_waiter_that_writes_early_hears_of_its_flush_or_of_the_failure_before() {
    for fails in [false, true] {
        let seen = explore(config(GatherPolicy::Adaptive), move |log| {
            remember(log, 16);
            if fails {
                log.disk.inject(1, Fault::Fail);
            }
            let first = log.enter().unwrap();
            let other = log.spawn(|log| log.enter().and_then(|_ticket| log.commit()).is_ok());
            assert_eq!((log.redeem(first).is_ok(), other.join()), (!fails, !fails));
            log.disk.written_early()
        });
        assert_eq!(seen, [0, 2]);
    }
}

#[test]
fn a_sleeper_that_is_promoted_as_a_run_begins_wakes_the_background_thread_for_an_old_demand() {
    explore(config(GatherPolicy::Adaptive), |log| {
        log.start_background();
        remember(log, 7);
        let first = log.enter().unwrap();
        let other = log.spawn(|log| {
            let (second, third) = (log.enter().unwrap(), log.enter().unwrap());
            log.demand_flush(second.lsn());
            log.redeem(second).and_then(|_| log.redeem(third)).unwrap();
        });
        log.redeem(first).unwrap();
        other.join();
    });
}
