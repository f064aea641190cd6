//! `wait_for_lsn` and `force_flush`, in all their forms.

use std::time::Duration;

use futures_lite::future::block_on;
use walfold::{Error, Lsn, Result, SubmitOutcome};

use crate::common::HANG;
use crate::rig::{Log, config, on_both, one};

type Wait = fn(&dyn Log, Lsn) -> Result<()>;
type Flush = fn(&dyn Log) -> Result<Lsn>;

pub const WAITS: [Wait; 4] = [
    |log, lsn| log.wait_for_lsn(lsn),
    |log, lsn| log.wait_for_lsn_timeout(lsn, HANG),
    |log, lsn| log.wait_for_lsn_timeout(lsn, Duration::MAX),
    |log, lsn| block_on(log.wait_for_lsn_async(lsn)),
];
pub const FLUSHES: [Flush; 2] = [|log| log.force_flush(), |log| block_on(log.force_flush_async())];

#[test]
fn waiting_for_a_queued_lsn_gets_it_flushed() {
    for wait in WAITS {
        on_both(config(), |log| {
            let held = log.submit(one(1)).unwrap();
            assert_eq!(log.survivors(), [0; 0]);
            log.spawn(move |log| wait(log, Lsn::new(1)))().unwrap();
            assert_eq!(log.survivors(), [1]);
            assert_eq!(held.wait().unwrap().outcome(), SubmitOutcome::Waiter);
        });
    }
}

#[test]
fn a_durable_lsn_is_answered_while_the_disk_is_stuck_and_a_later_one_is_not() {
    on_both(config(), |log| {
        log.commit(one(1)).unwrap();
        let (pause, leader) = log.stall();
        for wait in WAITS {
            wait(&*log, Lsn::ZERO).unwrap();
            wait(&*log, Lsn::new(1)).unwrap();
        }
        log.wait_for_lsn_timeout(Lsn::new(1), Duration::ZERO).unwrap();
        let waiters = WAITS.map(|wait| log.spawn(move |log| wait(log, Lsn::new(2))));
        log.await_waiters(5);
        pause.resume();
        leader().unwrap();
        assert!(waiters.into_iter().all(|join| join().is_ok()));
        assert_eq!((log.stats().syncs(), log.stats().waiters()), (2, 0));
    });
}

#[test]
fn a_timeout_on_a_stuck_disk_leaves_the_commit_going_and_the_ticket_good() {
    on_both(config(), |log| {
        let pause = log.pause_sync();
        let ticket = log.submit(one(1)).unwrap();
        for timeout in [Duration::ZERO, Duration::from_millis(2)] {
            assert!(matches!(ticket.wait_timeout(timeout), Err(Error::NotDurableYet { .. })));
            assert!(matches!(
                log.wait_for_lsn_timeout(ticket.lsn(), timeout),
                Err(Error::NotDurableYet { .. })
            ));
        }
        assert_eq!((log.stats().wake_reasons().timed_out(), log.stats().waiters()), (4, 0));
        pause.wait_until_reached();
        pause.resume();
        assert_eq!(ticket.wait_timeout(HANG).unwrap().lsn(), ticket.lsn());
        assert_eq!(log.survivors(), [1]);
    });
}

#[test]
fn force_flush_syncs_all_that_is_queued_at_once_and_then_has_nothing_to_do() {
    for flush in FLUSHES {
        on_both(config(), |log| {
            assert_eq!(flush(&*log).unwrap(), Lsn::ZERO);
            let _held = [1, 2, 3].map(|fill| log.submit(one(fill)).unwrap());
            assert_eq!(flush(&*log).unwrap().get(), 3);
            assert_eq!((log.survivors(), log.stats().syncs()), (vec![1, 2, 3], 1));
            log.take_ops();
            assert_eq!(flush(&*log).unwrap().get(), 3);
            assert_eq!(log.take_log_io(), []);
        });
    }
}

#[test]
fn force_flush_with_an_empty_queue_waits_for_the_sync_under_way() {
    for flush in FLUSHES {
        on_both(config(), |log| {
            let (pause, leader) = log.stall();
            let flushed = log.spawn(flush);
            log.await_waiters(2);
            pause.resume();
            assert_eq!(flushed().unwrap(), leader().unwrap().lsn());
        });
    }
}
