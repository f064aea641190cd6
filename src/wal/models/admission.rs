//! Room in the log and on the disk.

use std::io::ErrorKind;
use std::pin::pin;
use std::task::{Context, Waker};

use super::harness::{FRAME, beside, blind, explore, get, open, options, put};
use crate::error::Error;
use crate::sync::{block_on, clock};
use crate::wal::{CheckpointMode, Options};

/// One commit fills the log.
fn narrow() -> Options {
    options().checkpoint_bytes(1)
}

#[test]
fn a_commit_that_waits_for_room_gets_it_though_its_own_thread_holds_a_snapshot() {
    explore(|| {
        let (_disk, wal) = open(narrow());
        put(&wal, 1);
        let snapshot = wal.snapshot();
        assert_eq!(put(&wal, 2), 2);
        assert_eq!(get(&snapshot).unwrap(), 1);
    });
}

#[test]
fn room_goes_to_the_submitter_that_has_waited_and_not_to_a_newcomer() {
    let seen = explore(|| {
        let (_disk, wal) = open(narrow());
        put(&wal, 1);
        let mut first = pin!(wal.submit_async(blind(1, 2)));
        if first.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready() {
            return false;
        }
        assert!(matches!(wal.try_submit(&blind(1, 3)), Err(Error::QueueFull)));
        assert_eq!(block_on(first, None).unwrap().unwrap().lsn().get(), 2);
        true
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn a_waiting_submitter_hears_of_a_close() {
    let seen = explore(|| {
        let (_disk, wal) = open(narrow());
        put(&wal, 1);
        let closer = beside(&wal, |wal| wal.close().unwrap());
        let committed = wal.commit(blind(1, 2));
        closer.join();
        assert!(matches!(committed, Ok(_) | Err(Error::Closed)), "{committed:?}");
        committed.is_ok()
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn two_submitters_for_whom_the_file_must_grow_both_get_in() {
    let seen = explore(|| {
        let (_disk, wal) = open(options());
        put(&wal, 1);
        wal.checkpoint(CheckpointMode::Truncate).unwrap();
        let other = beside(&wal, |wal| put(wal, 2));
        let own = put(&wal, 3);
        (own, other.join())
    });
    assert_eq!(seen, [(2, 3), (3, 2)]);
}

#[test]
fn a_future_has_the_file_grown_for_it_or_hears_that_the_disk_is_full() {
    for is_full in [false, true] {
        explore(move || {
            let (disk, wal) = open(options());
            wal.checkpoint(CheckpointMode::Truncate).unwrap();
            disk.set_capacity(is_full.then(|| disk.used()));
            let submitted = block_on(wal.submit_async(blind(1, 1)), None).unwrap();
            let expected = if is_full { Err(Some(ErrorKind::StorageFull)) } else { Ok(1) };
            assert_eq!(submitted.map(|ticket| ticket.lsn().get()).map_err(|error| error.io_kind()), expected);
        });
    }
}

#[test]
fn a_commit_during_a_truncation_keeps_its_room() {
    explore(|| {
        let (disk, wal) = open(options());
        put(&wal, 1);
        let checkpoint = beside(&wal, |wal| wal.checkpoint(CheckpointMode::Truncate).unwrap());
        put(&wal, 2);
        checkpoint.join();
        let parts = wal.shared();
        let space = parts.appender.space().unwrap();
        assert_eq!(space.claimed(), parts.pages.inspect(|versions| versions.index.log_bytes()));
        assert_eq!(space.len(), disk.contents("app.db-wal").unwrap().len() as u64);
        assert_eq!(get(&wal.snapshot()).unwrap(), 2);
    });
}

#[test]
fn a_commit_that_finds_the_disk_full_gets_in_after_a_checkpoint() {
    explore(|| {
        let (disk, wal) = open(options().checkpoint_bytes(1 << 20));
        put(&wal, 1);
        wal.checkpoint(CheckpointMode::Truncate).unwrap();
        disk.set_capacity(Some(disk.used()));
        // The log's one block takes seven frames.
        (2..=9).for_each(|fill| assert_eq!(put(&wal, fill), u64::from(fill)));
        assert!(disk.contents("app.db-wal").unwrap().len() as u64 <= 8 * FRAME);
    });
}

#[test]
fn a_grant_to_a_future_that_nobody_polls_lapses() {
    explore(|| {
        let config = options().group_commit.max_queue_bytes(1);
        let (_disk, wal) = open(options().group_commit(config));
        let _held = wal.submit(blind(1, 1)).unwrap();
        let mut forgotten = pin!(wal.submit_async(blind(1, 2)));
        drop(forgotten.as_mut().poll(&mut Context::from_waker(Waker::noop())));
        clock::fire_timers();
        assert!(put(&wal, 3) >= 2);
    });
}
