//! Checkpoints against snapshots and tails. Commit n fills page 1 with n.

use std::time::Duration;

use super::harness::{FRAME, beside, explore, get, open, options, put, spawn};
use crate::error::Error;
use crate::lsn::Lsn;
use crate::sync::{block_on, clock};
use crate::wal::CheckpointMode::{Passive, Restart, Truncate};
use crate::wal::read::Reader;

#[test]
fn a_read_of_the_log_sees_its_page_whenever_the_reset_and_the_next_commit_come() {
    let seen = explore(|| {
        let (_disk, wal) = open(options());
        put(&wal, 1);
        let reader = beside(&wal, |wal| {
            let snapshot = wal.snapshot();
            assert_eq!(u64::from(get(&snapshot).unwrap()), snapshot.lsn().get());
            snapshot.lsn().get()
        });
        assert!(wal.checkpoint(Truncate).unwrap().was_reset());
        put(&wal, 2);
        reader.join()
    });
    assert_eq!(seen, [1, 2]);
}

#[test]
fn a_read_of_the_database_sees_its_page_whenever_the_background_checkpoint_overwrites_it() {
    let seen = explore(|| {
        let (_disk, wal) = open(options().checkpoint_bytes(2 * FRAME));
        put(&wal, 1);
        wal.checkpoint(Restart).unwrap();
        let snapshot = wal.snapshot();
        put(&wal, 2);
        put(&wal, 3);
        assert_eq!(get(&snapshot).unwrap(), 1);
        wal.metrics().snapshot().resets()
    });
    assert_eq!(seen, [1, 2]);
}

#[test]
fn a_passive_checkpoint_stops_at_a_reader_or_goes_past_one_that_has_left() {
    let seen = explore(|| {
        let (_disk, wal) = open(options());
        put(&wal, 1);
        let snapshot = wal.snapshot();
        put(&wal, 2);
        let reader = beside(&wal, move |_| assert_eq!(get(&snapshot).unwrap(), 1));
        let copied = wal.checkpoint(Passive).unwrap().lsn().get();
        reader.join();
        copied
    });
    assert_eq!(seen, [1, 2]);
}

#[test]
fn a_manual_checkpoint_is_woken_by_the_last_older_reader_and_then_names_nobody() {
    explore(|| {
        let (_disk, wal) = open(options());
        put(&wal, 1);
        let (snapshot, tail) = (wal.snapshot(), wal.tail_from_now().unwrap());
        put(&wal, 2);
        let reader = beside(&wal, move |_| drop((snapshot, tail)));
        assert!(wal.checkpoint(Restart).unwrap().was_reset());
        reader.join();
        assert_eq!(wal.metrics().snapshot().held_by(), None);
    });
}

#[test]
fn a_manual_checkpoint_gives_up_on_a_reader_that_stays_and_hears_of_a_close() {
    let seen = explore(|| {
        let (_disk, wal) = open(options());
        put(&wal, 1);
        let _snapshot = wal.snapshot();
        put(&wal, 2);
        let checkpoint = beside(&wal, |wal| wal.checkpoint(Restart));
        clock::fire_timers();
        wal.close().unwrap();
        match checkpoint.join() {
            Ok(result) => result.held_by().map(Lsn::get),
            Err(Error::Closed) => None,
            Err(error) => panic!("{error}"),
        }
    });
    assert_eq!(seen, [None, Some(1)]);
}

#[test]
fn a_tail_gets_its_commit_from_the_log_or_from_what_the_reset_carried() {
    explore(|| {
        let (_disk, wal) = open(options().checkpoint_bytes(FRAME));
        let mut tail = wal.tail_from_now().unwrap();
        put(&wal, 1);
        let batch = block_on(tail.next_async(), None).unwrap().unwrap().unwrap();
        assert_eq!(batch.frames().map(|frame| frame.image()[0]).collect::<Vec<_>>(), [1]);
    });
}

#[test]
fn a_checkpoint_that_a_tail_has_held_goes_on_when_the_tail_leaves() {
    explore(|| {
        let limits = options().checkpoint_bytes(FRAME).max_log_bytes(32 + FRAME);
        let (_disk, wal) = open(limits.reader_patience(Duration::ZERO));
        let tail = wal.tail_from_now().unwrap();
        put(&wal, 1);
        put(&wal, 2);
        drop(tail);
        // Only a reset makes room for it.
        assert_eq!(put(&wal, 3), 3);
    });
}

#[test]
fn a_leased_pin_is_taken_up_or_revoked_but_never_passed_unseen() {
    let seen = explore(|| {
        let (_disk, wal) = open(options().checkpoint_bytes(2 * FRAME));
        put(&wal, 1);
        wal.checkpoint(Restart).unwrap();
        let mut reader = Reader::new(&wal);
        drop(reader.snapshot().unwrap());
        let reading = spawn(move || {
            let snapshot = reader.snapshot().unwrap();
            assert_eq!(u64::from(get(&snapshot).unwrap()), snapshot.lsn().get());
            (snapshot.lsn().get(), reader)
        });
        put(&wal, 2);
        // It would wait for ever if the lease stayed, or went unheard.
        assert!(wal.checkpoint(Restart).unwrap().was_reset());
        reading.join().0
    });
    assert_eq!(seen, [1, 2]);
}
