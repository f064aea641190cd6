//! A queue that one commit fills.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::harness::{BYTES, Log, explore, immediate, poll_once};
use super::sink::Fault;
use crate::commit::{Admission, GroupCommitConfig, Intent};
use crate::error::Error;
use crate::sync::AtomicBool;

fn narrow() -> GroupCommitConfig {
    immediate().max_queue_bytes(1)
}

#[test]
fn committers_take_turns_at_a_full_queue() {
    let seen = explore(narrow(), |log| {
        let other = log.spawn(Log::commit);
        log.commit().unwrap();
        other.join().unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1, 1]]);
}

#[test]
fn a_submitter_is_not_stuck_behind_its_own_ticket() {
    let seen = explore(narrow(), |log| {
        let _held = log.enter().unwrap();
        log.commit().unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1, 1]]);
}

#[test]
fn a_dropped_submission_takes_nothing_from_the_next() {
    let seen = explore(narrow(), |log| {
        log.disk.inject(1, Fault::Stall);
        let _held = log.hand_in().unwrap();
        let other = log.spawn(|log| {
            assert!(!poll_once(pin!(log.submit_async(Intent::TICKET, BYTES, &mut log.admit()))));
            log.disk.release();
        });
        log.commit().unwrap();
        other.join();
        (log.submitted_lsn().get(), log.state.lock().awaiting_room.len())
    });
    assert_eq!(seen, [(2, 0)]);
}

#[test]
fn a_submitter_that_the_owner_put_off_asks_again_when_told() {
    let seen = explore(immediate(), |log| {
        let room = Arc::new(AtomicBool::new(false));
        let made = Arc::clone(&room);
        let owner = log.spawn(move |log| {
            made.store(true, Relaxed);
            log.offer_room();
        });
        let mut refusals = 0;
        let mut admit = |lsn, pages| {
            let has_room = room.load(Relaxed);
            refusals += usize::from(!has_room);
            if has_room { log.admit()(lsn, pages) } else { Ok(Admission::Later) }
        };
        log.redeem(log.submit(Intent::RECEIPT, BYTES, &mut admit).unwrap()).unwrap();
        owner.join();
        refusals
    });
    assert_eq!(seen, [0, 1, 2]);
}

#[test]
fn closing_refuses_a_waiting_submitter_before_the_disk_answers() {
    let seen = explore(narrow(), |log| {
        log.disk.inject(1, Fault::Stall);
        let _held = log.enter().unwrap();
        let closer = log.spawn(Log::close);
        assert!(matches!(log.enter(), Err(Error::Closed)));
        log.disk.release();
        closer.join().unwrap();
        log.disk.groups()
    });
    assert_eq!(seen, [[1]]);
}

#[test]
fn a_failure_refuses_a_waiting_submitter() {
    let seen = explore(narrow(), |log| {
        log.disk.inject(1, Fault::Fail);
        log.defer();
        assert!(matches!(log.enter(), Err(Error::Poisoned { .. })));
        log.submitted_lsn().get()
    });
    assert_eq!(seen, [1]);
}
