//! Waits that leave the flush to another thread: futures and timeouts.

use std::pin::{Pin, pin};

use super::harness::{LONG, Log, explore, immediate, poll_once};
use super::sink::Fault;
use crate::error::Error;
use crate::lsn::Lsn;
use crate::sync::clock;

#[test]
fn a_future_is_woken_and_never_flushes() {
    let seen = explore(immediate(), |log| {
        for _ in 0..2 {
            log.redeem_async(log.hand_in().unwrap()).unwrap();
        }
        (log.disk.foreground_flushes(), log.disk.groups())
    });
    assert_eq!(seen, [(0, vec![1, 1])]);
}

#[test]
fn a_blocking_flusher_serves_a_future_or_hands_it_to_the_background() {
    let seen = explore(immediate(), |log| {
        let other = log.spawn(Log::commit);
        log.redeem_async(log.hand_in().unwrap()).unwrap();
        other.join().unwrap();
        (log.disk.foreground_flushes(), log.disk.groups())
    });
    assert!(seen.contains(&(1, vec![2])) && seen.contains(&(1, vec![1, 1])), "{seen:?}");
}

#[test]
fn a_future_starts_the_background_thread_and_wakes_its_latest_waker() {
    let seen = explore(immediate(), |log| {
        let mut ticket = log.enter().unwrap();
        poll_once(Pin::new(&mut ticket));
        log.redeem_async(ticket).unwrap();
        log.disk.foreground_flushes()
    });
    assert_eq!(seen, [0]);
}

#[test]
fn a_dropped_future_strands_no_other_on_the_same_commit() {
    let seen = explore(immediate(), |log| {
        let ticket = log.hand_in().unwrap();
        let other = log.spawn(|log| poll_once(pin!(log.wait_async(Lsn::new(1)))));
        log.redeem_async(ticket).unwrap();
        other.join()
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn a_timeout_races_the_flush_and_leaves_the_ticket_good() {
    let seen = explore(immediate(), |log| {
        let ticket = log.enter().unwrap();
        let timer = log.spawn(|_| clock::fire_timers());
        let in_time = match ticket.wait_timeout(LONG) {
            Ok(receipt) => {
                log.disk.assert_synced(receipt.lsn());
                true
            }
            Err(Error::NotDurableYet { .. }) => false,
            Err(other) => panic!("{other}"),
        };
        assert_eq!(log.disk.foreground_flushes(), 0);
        log.redeem(ticket).unwrap();
        timer.join();
        in_time
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn a_stuck_disk_does_not_hold_a_timed_wait_and_the_commit_goes_on() {
    let seen = explore(immediate(), |log| {
        log.disk.inject(1, Fault::Stall);
        clock::fire_timers();
        let ticket = log.enter().unwrap();
        assert!(matches!(ticket.wait_timeout(LONG), Err(Error::NotDurableYet { .. })));
        assert_eq!(log.state.lock().awaiting_lsn.len(), 0);
        log.disk.release();
        log.observe(1).unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1]]);
}
