//! Every member of a group hears its own true outcome, and only after the sync.

use std::future::Future;
use std::io::ErrorKind;
use std::pin::pin;
use std::task::{Context, Waker};
use std::thread;
use std::time::Duration;

use futures_lite::future::block_on;
use walfold::storage::sim::{Fault, OpKind, SimDisk};
use walfold::{CheckpointMode, CommitOutcome, Durability, Error, Ticket, Wal};

use crate::common::{HANG, batch, eventually, put};
use crate::history::History;
use crate::pause::Pause;
use crate::rig::*;

type Way = fn(&Wal, Ticket) -> walfold::Result<()>;

/// The ways to learn that a submitted commit is durable.
const WAYS: [Way; 6] = [
    |_, ticket| ticket.wait().map(drop),
    |_, ticket| ticket.wait_timeout(HANG).map(drop),
    |_, ticket| block_on(ticket).map(drop),
    |wal, ticket| wal.wait_for_lsn(ticket.lsn()),
    |wal, ticket| wal.wait_for_lsn_timeout(ticket.lsn(), HANG),
    |wal, ticket| block_on(wal.wait_for_lsn_async(ticket.lsn())),
];

fn poll_once(future: impl Future) -> bool {
    pin!(future).poll(&mut Context::from_waker(Waker::noop())).is_ready()
}

#[test]
fn every_member_of_a_failed_group_and_of_the_next_hears_the_error() {
    for policy in POLICIES {
        for kind in [OpKind::Write, OpKind::Sync] {
            let disk = logged(1);
            let wal = Wal::open(DB, options(&disk).group_commit(config().policy(policy))).unwrap();
            let pause = Pause::at(&disk, kind, LOG);
            disk.inject(kind, 0..1, Fault::Error(ErrorKind::TimedOut));
            let group = || {
                let tickets = WAYS.map(|way| (way, submit(&wal, &[(1, 2)])));
                tickets.map(|(way, ticket)| spawn(&wal, move |wal| way(&wal, ticket)))
            };
            let first = group();
            pause.wait_until_reached();
            let next = group();
            eventually("the members wait", || wal.metrics().snapshot().waiters() >= 11);
            pause.resume();

            for member in first.into_iter().chain(next) {
                let error = finish(member).unwrap().unwrap_err();
                assert!(matches!(error, Error::OutcomeUnknown { .. }), "{policy:?}: {error}");
                assert_eq!(error.io_kind(), Some(ErrorKind::TimedOut));
            }
            assert_eq!(wal.durable_lsn().get(), 1);
        }
    }
}

#[test]
fn a_batch_that_conflicts_fails_alone_wherever_it_stands_in_its_group() {
    for policy in POLICIES {
        for place in 0..=3 {
            let disk = SimDisk::new(1);
            let wal = Wal::open(DB, options(&disk).group_commit(config().policy(policy))).unwrap();
            let stale = batch(&wal, &[(1, 9), (5, 9)]);
            put(&wal, &[(1, 1)]);
            let mut others: Vec<_> = (2..2 + place).map(|page| submit(&wal, &[(page, 2)])).collect();
            assert!(wal.commit(stale).unwrap_err().is_conflict());
            others.extend((2 + place..5).map(|page| submit(&wal, &[(page, 2)])));
            let lsns: Vec<_> = others.into_iter().map(|ticket| ticket.wait().unwrap().lsn().get()).collect();
            assert_eq!(lsns, [2, 3, 4]);
            assert_eq!(after_power_cut(&disk), (4, vec![1, 2, 2, 2]));
        }
    }
}

#[test]
fn a_durable_commit_is_synced_even_when_a_deferred_one_leads_its_group() {
    for policy in POLICIES {
        for durability in [Durability::Synced, Durability::Grouped] {
            let disk = SimDisk::new(1);
            let config = config().policy(policy).default_durability(Durability::Deferred);
            let wal = Wal::open(DB, options(&disk).group_commit(config)).unwrap();
            assert!(matches!(wal.commit_with(batch(&wal, &[(1, 1)]), None), Ok(CommitOutcome::Deferred(_))));
            let outcome = wal.commit_with(batch(&wal, &[(2, 2)]), durability);
            assert!(matches!(outcome, Ok(CommitOutcome::Durable(_))));
            assert_eq!(after_power_cut(&disk), (2, vec![1, 2]));
            wal.commit_with(batch(&wal, &[(1, 3)]), None).unwrap();
            put(&wal, &[(2, 4)]);
            assert_eq!(after_power_cut(&disk), (4, vec![3, 4]));
        }
    }
}

#[test]
fn nothing_is_acknowledged_or_shown_while_its_sync_is_under_way() {
    let flush: [Way; 2] =
        [|wal, _| wal.force_flush().map(drop), |wal, _| block_on(wal.force_flush_async()).map(drop)];
    for way in WAYS.into_iter().chain(flush) {
        let disk = logged(1);
        let wal = open(&disk);
        let pause = Pause::at(&disk, OpKind::Sync, LOG);
        let ticket = submit(&wal, &[(1, 2)]);
        let flusher = spawn(&wal, |wal| wal.force_flush());
        pause.wait_until_reached();

        // The queue is empty now: its one group is with the flusher.
        assert!(matches!(ticket.wait_timeout(Duration::ZERO), Err(Error::NotDurableYet { .. })));
        let watched = disk.clone();
        let late = spawn(&wal, move |wal| way(&wal, ticket).map(|()| after_power_cut(&watched)));
        eventually("it waits", || late.is_finished() || wal.metrics().snapshot().waiters() >= 2);
        assert_eq!(shown(&wal), (1, vec![1]));
        pause.resume();
        assert_eq!(finish(late).unwrap().unwrap(), (2, vec![2]));
        assert_eq!(finish(flusher).unwrap().unwrap().get(), 2);
    }
}

#[test]
fn the_first_commit_after_a_reset_is_synced_before_it_is_acknowledged() {
    for mode in [CheckpointMode::Restart, CheckpointMode::Truncate] {
        let (disk, wal) = fresh();
        let mut history = History::varied(&wal);
        for (way, fill) in WAYS.into_iter().zip(10..) {
            assert!(wal.checkpoint(mode).unwrap().was_reset());
            assert_eq!(wal.force_flush().unwrap().get(), history.last().0);
            way(&wal, history.submit(&wal, &[(2, fill)])).unwrap();
            assert_eq!(after_power_cut(&disk), history.last());
        }
    }
}

#[test]
fn a_ticket_dropped_at_any_step_still_commits_and_holds_nobody_up() {
    for step in [None, Some(OpKind::Write), Some(OpKind::Sync)] {
        for polled in [false, true] {
            let disk = logged(1);
            let wal = open(&disk);
            let pause = step.map(|kind| Pause::at(&disk, kind, LOG));
            let mut leader = submit(&wal, &[(2, 2)]);
            let member = submit(&wal, &[(3, 3)]);
            if polled {
                poll_once(&mut leader);
            }
            let member = thread::spawn(move || member.wait());
            pause.iter().for_each(Pause::wait_until_reached);
            let mut queued = submit(&wal, &[(4, 4)]);
            if polled {
                poll_once(&mut queued);
            }
            drop((leader, queued));
            drop(pause);

            assert_eq!(finish(member).unwrap().unwrap().lsn().get(), 3);
            eventually("the dropped commit is flushed", || wal.durable_lsn().get() == 4);
            assert_eq!(shown(&wal), (4, vec![1, 2, 3, 4]));
            assert_eq!(after_power_cut(&disk), shown(&wal));
        }
    }
}

#[test]
fn a_future_dropped_while_it_waits_submits_nothing_and_holds_nobody_up() {
    let disk = logged(1);
    let wal = Wal::open(DB, options(&disk).group_commit(config().max_queue_bytes(1))).unwrap();
    let pause = Pause::at(&disk, OpKind::Sync, LOG);
    let first = submit(&wal, &[(2, 2)]);
    assert!(!poll_once(wal.submit_async(batch(&wal, &[(1, 9)]))));
    assert!(!poll_once(wal.force_flush_async()));
    assert!(!poll_once(wal.wait_for_lsn_async(first.lsn())));
    let exclusive = wal.begin_exclusive().unwrap();
    assert!(!poll_once(wal.begin_exclusive_async()));
    drop(exclusive);
    pause.resume();

    finish(spawn(&wal, |wal| put(&wal, &[(3, 3)]))).unwrap();
    assert_eq!(shown(&wal), (3, vec![1, 2, 3]));
    assert_eq!(after_power_cut(&disk), shown(&wal));
}
