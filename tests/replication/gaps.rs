//! A tail gets every commit, or an explicit gap error.

use std::time::Duration;

use walfold::storage::sim::SimDisk;
use walfold::{CheckpointMode, Error, Lsn, Position, Wal};

use crate::common::{eventually, put};
use crate::rig::{
    FRAME, assert_gap, history, leader, leader_with, next, options, pages, position, put_each, reset,
};

#[test]
fn a_position_saved_before_two_resets_is_a_gap_though_the_log_has_the_same_shape_again() {
    let wal = leader();
    put_each(&wal, 1..=2);
    let saved = position(&wal);
    for _ in 0..2 {
        put_each(&wal, 3..=4);
        reset(&wal);
        put_each(&wal, 1..=2);
    }
    assert_gap(wal.tail(saved), 2, "checkpoint");
    assert_gap(wal.tail(Lsn::new(7)), 7, "checkpoint");
    assert_eq!(history(&wal, Lsn::new(8)).len(), 2);
}

#[test]
fn a_position_at_the_end_outlasts_resets_and_a_close() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    put_each(&wal, 1..=2);
    let saved = position(&wal);
    reset(&wal);
    reset(&wal);
    wal.close().unwrap();
    let wal = leader_with(options(&disk));
    put_each(&wal, [3]);
    assert_eq!(history(&wal, saved).iter().map(pages).collect::<Vec<_>>(), [[(1, 3)]]);
}

#[test]
fn a_position_ahead_or_of_another_database_is_a_gap() {
    let [wal, other] = [1, 2].map(|id| leader_with(options(&SimDisk::new(1)).database_id(id)));
    put_each(&wal, 1..=3);
    put_each(&other, 1..=2);
    assert_gap(wal.tail(position(&other)), 2, "another database");
    assert_gap(wal.tail(Position::new(1, Lsn::new(4))), 4, "ahead");
    assert_gap(wal.tail(Lsn::new(u64::MAX)), u64::MAX, "ahead");
    assert_eq!(history(&wal, Position::new(1, Lsn::new(2))).len(), 1);
}

#[test]
fn a_live_tail_holds_a_reset_back_up_to_the_bound_and_not_a_frame_beyond() {
    for behind in [10, 11] {
        // The commit that it is about to read does not count.
        let wal = leader_with(options(&SimDisk::new(1)).max_tail_lag_bytes(9 * FRAME));
        let mut tail = wal.tail_from_now().unwrap();
        put_each(&wal, 0..behind);
        assert_eq!(wal.checkpoint(CheckpointMode::Restart).unwrap().was_reset(), behind > 10);
        put_each(&wal, [99]);
        if behind == 10 {
            assert!((0..11).map(|_| pages(&next(&mut tail))[0].1).eq((0..10).chain([99])));
        } else {
            assert_gap(tail.next_timeout(Duration::ZERO), 0, "checkpoint");
            assert_gap(tail.next().unwrap(), 0, "checkpoint");
            assert!(tail.next().is_none());
        }
    }
}

#[test]
fn a_stuck_tail_is_named_as_holding_a_reset_back_until_it_reads_or_leaves() {
    for leaves in [false, true] {
        let wal = leader();
        let mut tail = wal.tail_from_now().unwrap();
        put_each(&wal, 1..=2);
        let result = wal.checkpoint(CheckpointMode::Restart).unwrap();
        assert_eq!((result.was_reset(), result.held_by()), (false, Some(Lsn::ZERO)));
        assert_eq!(wal.metrics().snapshot().held_by(), Some(Lsn::ZERO));
        if leaves {
            drop(tail);
        } else {
            assert_eq!([next(&mut tail), next(&mut tail)].map(|batch| pages(&batch)), [[(1, 1)], [(1, 2)]]);
        }
        reset(&wal);
    }
}

#[test]
fn a_stuck_tail_cannot_make_the_log_grow_for_ever() {
    let (threshold, bound) = (20 * FRAME, 100 * FRAME);
    let wal = leader_with(options(&SimDisk::new(1)).checkpoint_bytes(threshold).max_tail_lag_bytes(bound));
    let mut tail = wal.tail_from_now().unwrap();
    let log_bytes = |wal: &Wal| wal.metrics().snapshot().log_bytes();
    for _ in 0..500 {
        put(&wal, &[(1, 1)]);
        eventually("the log is within its bound", || log_bytes(&wal) <= bound + 2 * threshold);
    }
    assert_gap(tail.next().unwrap(), 0, "checkpoint");
}

#[test]
fn a_tail_that_keeps_a_long_distance_cannot_make_the_log_grow_for_ever() {
    const MIB: u64 = 1 << 20;
    let options =
        options(&SimDisk::new(1)).page_size(65536).checkpoint_bytes(MIB).max_tail_lag_bytes(40 * MIB);
    let wal = Wal::open("app.db", options).unwrap();
    let mut tail = wal.tail_from_now().unwrap();
    let mebibyte: Vec<_> = (1..=16).map(|page| (page, 1)).collect();
    // It stays 36 MiB behind: within its bound, and more than a reset keeps in memory.
    let ended = (0..60).try_for_each(|commit| {
        put(&wal, &mebibyte);
        eventually("the log is within its bound", || wal.metrics().snapshot().log_bytes() <= 44 * MIB);
        if commit < 36 { Ok(()) } else { tail.next().unwrap().map(drop) }
    });
    assert!(tail.position().lsn() > Lsn::ZERO && matches!(ended, Err(Error::Gap { .. })), "{ended:?}");
}
