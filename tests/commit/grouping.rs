//! Which commits share a write and a sync.

use walfold::ConsolidationPhase::{Complete, Filling, Flushing};
use walfold::storage::sim::OpKind::{Sync, Write};
use walfold::{Durability, GatherPolicy, Lsn, SubmitOutcome};

use crate::common::MARK;
use crate::rig::{FRAME, POLICIES, Rig, Task, config, many, on_both, one};

const CAP: usize = 4 << 20;

#[test]
fn commits_that_arrive_during_a_sync_share_the_next_write_and_sync() {
    on_both(config(), |log| {
        let (pause, leader) = log.stall();
        let others: Vec<_> =
            (1..=8).map(|fill| log.spawn(move |log| (log.commit(one(fill)), fill))).collect();
        log.await_waiters(9);
        assert_eq!((log.durable_lsn(), log.stats().queue_depth()), (Lsn::ZERO, 9));
        log.take_ops();
        pause.resume();

        let first = leader().unwrap();
        assert_eq!((first.lsn().get(), first.epoch().get(), first.outcome()), (1, 1, SubmitOutcome::Flusher));
        let (mut in_lsn_order, mut flushers) = ([0; 9], 0);
        for (receipt, fill) in others.into_iter().map(|join| join()) {
            let receipt = receipt.unwrap();
            assert_eq!(receipt.epoch().get(), 2);
            in_lsn_order[receipt.lsn().get() as usize - 1] = fill;
            flushers += usize::from(receipt.outcome() == SubmitOutcome::Flusher);
        }
        assert_eq!(flushers, 1);
        assert_eq!(log.take_log_io(), [(Write, 8 * FRAME + MARK), (Sync, 0)]);
        assert_eq!(log.survivors(), in_lsn_order);
    });
}

#[test]
fn an_epoch_fills_flushes_and_completes_while_the_next_fills() {
    on_both(config(), |log| {
        let epoch = |log: &Rig| (log.epoch().0.get(), log.epoch().1);
        assert_eq!(epoch(&log), (0, Complete));
        let first = log.submit(one(1)).unwrap();
        assert_eq!(epoch(&log), (1, Filling));

        let pause = log.pause_sync();
        let flusher = log.spawn(|_| first.wait());
        pause.wait_until_reached();
        // Deferred, since a ticket would be flushed as soon as the disk is free.
        log.commit_with(one(2), Some(Durability::Deferred)).unwrap();
        assert_eq!(epoch(&log), (1, Flushing));
        pause.resume();
        flusher().unwrap();
        assert_eq!(epoch(&log), (2, Filling));
        assert_eq!(log.survivors(), [1]);

        assert_eq!(log.commit(one(3)).unwrap().epoch().get(), 2);
        assert_eq!((epoch(&log), log.survivors()), ((2, Complete), vec![1, 2, 3]));
    });
}

#[test]
fn nothing_is_acknowledged_while_its_sync_is_under_way() {
    for policy in POLICIES {
        on_both(config().policy(policy), |log| {
            log.commit(one(1)).unwrap();
            let (pause, leader) = log.stall();
            assert_eq!((log.durable_lsn().get(), log.survivors()), (1, vec![1]));
            pause.resume();
            leader().unwrap();
            assert_eq!((log.durable_lsn().get(), log.survivors()), (2, vec![1, 0]));
        });
    }
}

#[test]
fn a_group_takes_all_that_fits_in_four_mebibytes_and_no_more() {
    on_both(config(), |log| {
        let (pause, leader) = log.stall();
        let most = (CAP / FRAME) as u32;
        let tickets = [most - 1, 1, 1, most + 1, 1].map(|pages| log.submit(many(pages, 1)).unwrap());
        pause.resume();
        leader().unwrap();
        assert_eq!(tickets.map(|ticket| ticket.wait().unwrap().epoch().get()), [2, 2, 3, 4, 5]);
        let io = log.take_log_io();
        assert_eq!(io.iter().filter(|(kind, _)| *kind == Sync).count(), 5);
        assert_eq!(io.iter().map(|(_, length)| *length).max(), Some(most as usize * FRAME + MARK));
        assert_eq!(log.survivors().len(), 6);
    });
}

#[test]
fn max_group_size_is_no_cap() {
    on_both(config().max_group_size(2), |log| {
        let tickets = [1, 2, 3, 4, 5].map(|fill| log.submit(one(fill)).unwrap());
        assert_eq!(tickets.map(|ticket| ticket.wait().unwrap().epoch().get()), [1; 5]);
    });
}

#[test]
fn the_policy_off_syncs_each_commit_alone() {
    on_both(config().policy(GatherPolicy::Off), |log| {
        let (pause, leader) = log.stall();
        let others: Vec<_> = (1..=5).map(|fill| log.spawn(move |log| log.commit(one(fill)))).collect();
        log.await_waiters(6);
        log.take_ops();
        pause.resume();
        leader().unwrap();
        for receipt in others.into_iter().map(|join| join().unwrap()) {
            assert_eq!(receipt.epoch().get(), receipt.lsn().get());
        }
        assert_eq!(log.take_log_io(), [(Write, FRAME + MARK), (Sync, 0)].repeat(5));
    });
}

#[test]
fn a_flush_wakes_those_it_served_and_one_thread_to_flush_next() {
    on_both(config(), |log| {
        let (first_sync, leader) = log.stall();
        let others: Vec<_> = (1..=6).map(|fill| log.spawn(move |log| log.commit(one(fill)))).collect();
        log.await_waiters(7);

        let second_sync = log.pause_sync();
        first_sync.resume();
        leader().unwrap();
        second_sync.wait_until_reached();
        let wakes = log.stats().wake_reasons();
        assert_eq!((wakes.promoted(), wakes.never_slept(), wakes.total()), (1, 1, 2));

        second_sync.resume();
        for join in others {
            join().unwrap();
        }
        let wakes = log.stats().wake_reasons();
        assert_eq!((wakes.durable(), wakes.total()), (5, 7));
    });
}

#[test]
fn a_flush_wakes_only_the_futures_that_it_served() {
    on_both(config(), |log| {
        let (first_sync, leader) = log.stall();
        let (served, unserved) = (Task::new(), Task::new());
        let (mut first, mut second) = (log.wait_for_lsn_async(Lsn::new(1)), log.submit(one(1)).unwrap());
        assert!(served.poll(&mut first).is_pending() && unserved.poll(&mut second).is_pending());
        let second_sync = log.pause_sync();
        first_sync.resume();
        leader().unwrap();
        assert_eq!((served.wakes(), unserved.wakes()), (1, 0));
        second_sync.resume();
        unserved.finish(&mut second).unwrap();
    });
}

#[test]
fn under_every_policy_lsn_order_is_file_order() {
    for policy in POLICIES {
        on_both(config().policy(policy).min_siblings(2), |log| {
            let writers = [1, 2, 3, 4, 5, 6].map(|writer| {
                log.spawn(move |log| {
                    let commit = |fill| (log.commit(one(fill)).unwrap().lsn().get(), fill);
                    (0..40).map(|round| commit(round * 6 + writer)).collect::<Vec<_>>()
                })
            });
            let mut acknowledged = writers.map(|join| join()).concat();
            acknowledged.sort();
            let (lsns, fills): (Vec<_>, Vec<_>) = acknowledged.into_iter().unzip();
            assert!(lsns.into_iter().eq(1..=240));
            assert_eq!(log.survivors(), fills);
        });
    }
}
