//! Failures, panics and closing: nobody hangs, and each hears the truth.

use super::harness::{Log, config, explore, immediate};
use super::sink::Fault;
use crate::commit::{GatherPolicy, SubmitOutcome};
use crate::error::{Error, Result};
use crate::sync::survive;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Heard {
    Durable,
    Unknown,
    Refused,
    Panicked,
}
use Heard::{Durable, Panicked, Refused, Unknown};

fn hear(commit: impl FnOnce() -> Result<SubmitOutcome>) -> Heard {
    match survive(commit) {
        Some(Ok(_)) => Durable,
        Some(Err(Error::OutcomeUnknown { .. })) => Unknown,
        Some(Err(Error::Poisoned { .. })) => Refused,
        Some(Err(other)) => panic!("{other}"),
        None => Panicked,
    }
}

/// What two committers hear, in ascending order, when the commit `lsn` meets `fault`.
fn two_committers(log: &Log, lsn: u64, fault: Fault) -> [Heard; 2] {
    log.disk.inject(lsn, fault);
    let other = log.spawn(|log| hear(|| log.commit()));
    let mut heard = [hear(|| log.commit()), other.join()];
    heard.sort();
    assert!(matches!(log.commit(), Err(Error::Poisoned { .. })));
    assert_eq!(heard.iter().filter(|heard| **heard == Durable).count() as u64, log.durable_lsn().get());
    heard
}

#[test]
fn a_failed_flush_reaches_its_group_and_the_next() {
    let seen = explore(immediate(), |log| {
        let heard = two_committers(log, 1, Fault::Fail);
        assert!(log.disk.was_told_to_stop());
        heard
    });
    assert_eq!(seen, [[Unknown, Unknown], [Unknown, Refused]]);
}

#[test]
fn a_failed_flush_takes_nothing_from_the_group_before() {
    let seen = explore(config(GatherPolicy::Off), |log| two_committers(log, 2, Fault::Fail));
    assert_eq!(seen, [[Durable, Unknown]]);
}

#[test]
fn a_flusher_that_panics_strands_nobody() {
    let seen = explore(immediate(), |log| two_committers(log, 1, Fault::Panic));
    assert_eq!(seen, [[Unknown, Panicked], [Refused, Panicked]]);
}

#[test]
fn the_death_of_a_dedicated_flusher_reaches_every_waiter() {
    let seen = explore(immediate().dedicated_flusher(true), |log| two_committers(log, 1, Fault::Panic));
    assert_eq!(seen, [[Unknown, Unknown], [Unknown, Refused]]);
}

#[test]
fn a_background_failure_reaches_a_future_and_a_watcher() {
    let seen = explore(immediate(), |log| {
        log.disk.inject(1, Fault::Fail);
        let watcher = log.spawn(|log| log.observe(1));
        let heard = hear(|| log.redeem_async(log.hand_in()?));
        assert!(matches!(watcher.join(), Err(Error::Poisoned { .. })));
        heard
    });
    assert_eq!(seen, [Unknown]);
}

#[test]
fn poison_from_outside_races_a_flush() {
    let seen = explore(immediate(), |log| {
        let checkpoint = log.spawn(|log| log.poison(Error::Panicked));
        let other = log.spawn(|log| hear(|| log.commit()));
        let heard = hear(|| log.commit());
        other.join();
        checkpoint.join();
        heard
    });
    assert_eq!(seen, [Durable, Unknown, Refused]);
}

#[test]
fn a_commit_that_races_close_is_durable_or_refused() {
    let blocking = Log::commit;
    let future = |log: &Log| log.redeem_async(log.hand_in()?);
    for (commit, dedicated) in [(blocking as fn(&Log) -> _, false), (blocking, true), (future, false)] {
        let seen = explore(immediate().dedicated_flusher(dedicated), move |log| {
            let committer = log.spawn(commit);
            log.close().unwrap();
            let groups = log.disk.groups();
            let result = committer.join();
            assert!(matches!(result, Ok(_) | Err(Error::Closed)), "{result:?}");
            (result.is_ok(), groups)
        });
        assert_eq!(seen, [(false, vec![]), (true, vec![1])]);
    }
}

#[test]
fn each_of_two_closers_returns_after_the_deferred_commit_is_durable() {
    let seen = explore(immediate(), |log| {
        let lsn = log.defer();
        let close = move |log: &Log| log.close().map(|()| log.disk.assert_synced(lsn)).unwrap();
        let other = log.spawn(close);
        close(log);
        other.join();
        log.disk.groups()
    });
    assert_eq!(seen, [[1]]);
}

#[test]
fn a_watcher_sees_the_last_commit_and_then_the_end() {
    let seen = explore(immediate(), |log| {
        let watcher = log.spawn(|log| (log.observe(1), log.observe(2)));
        log.commit().unwrap();
        log.close().unwrap();
        matches!(watcher.join(), (Ok(()), Err(Error::Closed)))
    });
    assert_eq!(seen, [true]);
}
