//! Synced, grouped and deferred commits, and the dedicated flusher.

use std::time::Duration;

use walfold::Durability::{Deferred, Grouped, Synced};
use walfold::storage::sim::SimDisk;
use walfold::{CommitOutcome, Lsn, SubmitOutcome, Wal};

use crate::common::fills;
use crate::rig::{FLUSHER, PAGE, POLICIES, config, on_both, one, options};
use crate::waiting::{FLUSHES, WAITS};

#[test]
fn synced_and_grouped_commits_are_durable_on_return_with_the_deferred_ones_before_them() {
    for durability in [Synced, Grouped] {
        on_both(config(), |log| {
            assert_eq!(
                log.commit_with(one(1), Some(Deferred)).unwrap(),
                CommitOutcome::Deferred(Lsn::new(1))
            );
            assert_eq!((log.durable_lsn(), log.take_log_io()), (Lsn::ZERO, vec![]));
            let outcome = log.commit_with(one(2), Some(durability)).unwrap();
            assert!(matches!(outcome, CommitOutcome::Durable(receipt) if receipt.lsn().get() == 2));
            assert_eq!((log.survivors(), log.stats().syncs()), (vec![1, 2], 1));
        });
    }
}

#[test]
fn a_deferred_commit_or_a_held_ticket_is_flushed_when_its_interval_is_up() {
    for interval in [Duration::ZERO, Duration::from_millis(2)] {
        on_both(config().deferred_interval(interval), |log| {
            for round in 0..5 {
                log.commit_with(one(2 * round), Some(Deferred)).unwrap();
                log.await_durable(Lsn::new(u64::from(2 * round + 1)));
                let held = log.submit(one(2 * round + 1)).unwrap();
                log.await_durable(held.lsn());
            }
            assert!(log.survivors().into_iter().eq(0..10));
        });
    }
}

#[test]
fn held_tickets_that_found_the_disk_busy_are_flushed_together_as_soon_as_it_is_free() {
    on_both(config(), |log| {
        let (pause, leader) = log.stall();
        let held = [1, 2].map(|fill| log.submit(one(fill)).unwrap());
        drop(pause);
        leader().unwrap();
        log.await_durable(held[1].lsn());
        assert_eq!((log.survivors(), log.stats().syncs()), (vec![0, 1, 2], 2));
    });
}

#[test]
fn a_deferred_commit_is_seen_by_transactions_at_once_and_by_snapshots_once_durable() {
    let wal = Wal::open("app.db", options(&SimDisk::new(1)).group_commit(config())).unwrap();
    wal.commit(one(1)).unwrap();
    wal.commit_with(one(2), Deferred).unwrap();
    let (tx, mut page) = (wal.begin().unwrap(), [0; PAGE]);
    tx.read_page(1, &mut page).unwrap();
    assert_eq!((page[0], fills(&wal)), (2, vec![1]));
    // Its caller may act on what it read, so ending it makes that durable.
    tx.rollback().unwrap();
    assert_eq!(fills(&wal), [2]);
}

#[test]
fn the_default_changes_at_run_time_and_commit_is_durable_under_any() {
    on_both(config().default_durability(Deferred), |log| {
        let is_deferred =
            |named| matches!(log.commit_with(one(1), named).unwrap(), CommitOutcome::Deferred(_));
        assert!(is_deferred(None) && !is_deferred(Some(Grouped)));
        assert_eq!(log.commit(one(1)).unwrap().lsn(), log.durable_lsn());
        log.set_default_durability(Grouped);
        assert!(!is_deferred(None) && is_deferred(Some(Deferred)));
        log.set_default_durability(Synced);
        let held = log.submit(one(1)).unwrap();
        log.await_durable(held.lsn());
        assert_eq!(log.survivors().len(), 6);
    });
}

#[test]
fn a_dedicated_flusher_does_all_the_io_of_every_kind_of_commit() {
    for policy in POLICIES {
        on_both(config().policy(policy).dedicated_flusher(true), |log| {
            let write = |_| log.spawn(|log| (0..20).map(|fill| log.commit(one(fill)).unwrap()).collect());
            let receipts = [(); 4].map(write).into_iter().flat_map(|join| -> Vec<_> { join() });
            assert!(receipts.map(|receipt| receipt.outcome()).eq([SubmitOutcome::Waiter; 80]));
            log.commit_with(one(1), Some(Synced)).unwrap();
            for wait in WAITS {
                let held = log.submit(one(1)).unwrap();
                wait(&*log, held.lsn()).unwrap();
            }
            for flush in FLUSHES {
                log.commit_with(one(1), Some(Deferred)).unwrap();
                flush(&*log).unwrap();
            }
            assert_eq!(log.survivors().len(), 87);
            assert!(log.take_ops().iter().all(|(_, thread)| thread.name() == Some(FLUSHER)));
        });
    }
}
