//! The size of the log under readers of every kind.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use walfold::{CheckpointMode, Error, Wal};

use crate::common::{HANG, batch, eventually, fills, fills_at, put};
use crate::rig::{FRAME, HEADER, RaiseOnDrop, automatic, log_len, manual, open, watch_log_len};

/// Four writers that never pause, and a reader that takes its next snapshot before it drops the last.
fn stays_within_twice(threshold: u64, commit: fn(&Wal, u32, u8)) {
    // So patient that no reader counts as held for good, however busy the machine.
    let (disk, wal) = open(automatic(threshold).reader_patience(HANG));
    put(&wal, &[(4, 0)]);
    let (peak, done) = (watch_log_len(&disk), AtomicBool::new(false));
    thread::scope(|scope| {
        let _stop = RaiseOnDrop(&done);
        scope.spawn(|| {
            let mut held = wal.snapshot();
            while !done.load(SeqCst) {
                let seen = fills_at(&wal, &held);
                thread::yield_now();
                assert_eq!(fills_at(&wal, &held), seen);
                held = wal.snapshot();
            }
        });
        let (wal, peak) = (&wal, &peak);
        let write = move |page| {
            for round in 0..1000 {
                commit(wal, page, (round % 250) as u8);
                assert!(peak.load(SeqCst) <= 2 * threshold * FRAME, "the log reached {peak:?} bytes");
            }
        };
        for writer in [1, 2, 3, 4].map(|page| scope.spawn(move || write(page))) {
            writer.join().unwrap();
        }
    });
    wal.force_flush().unwrap();
    assert!(peak.load(SeqCst) <= 2 * threshold * FRAME, "the log reached {peak:?} bytes");
    assert_eq!(fills(&wal), [249; 4]);
}

#[test]
fn the_log_stays_within_twice_its_threshold_under_overlapping_readers() {
    for threshold in [8, 64] {
        stays_within_twice(threshold, |wal, page, fill| _ = put(wal, &[(page, fill)]));
    }
}

#[test]
fn the_log_stays_within_twice_its_threshold_when_writers_do_not_wait_for_their_syncs() {
    stays_within_twice(64, |wal, page, fill| drop(wal.submit(batch(wal, &[(page, fill)])).unwrap()));
}

#[test]
fn the_log_stays_within_twice_its_threshold_when_each_writer_holds_a_snapshot_over_its_commit() {
    for threshold in [8, 64] {
        stays_within_twice(threshold, |wal, page, fill| {
            let snapshot = wal.snapshot();
            let seen = fills_at(wal, &snapshot);
            put(wal, &[(page, fill)]);
            assert_eq!(fills_at(wal, &snapshot), seen);
        });
    }
}

#[test]
fn a_snapshot_held_for_good_is_named_and_holds_back_only_manual_resets() {
    let (disk, wal) = open(automatic(10).reader_patience(Duration::ZERO));
    let peak = watch_log_len(&disk);
    let pinned = put(&wal, &[(1, 1), (2, 1)]);
    let snapshot = wal.snapshot();
    (0..=200).for_each(|fill| _ = put(&wal, &[(1, fill)]));
    assert!(peak.load(SeqCst) <= 20 * FRAME, "the log reached {peak:?} bytes");
    eventually("the metrics name the snapshot", || wal.metrics().snapshot().held_by() == Some(pinned));
    for mode in [CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate] {
        let result = wal.checkpoint(mode).unwrap();
        assert_eq!((result.held_by(), result.was_reset()), (Some(pinned), false), "{mode:?}");
    }
    assert_eq!(fills_at(&wal, &snapshot), [1, 1]);

    drop(snapshot);
    assert!(wal.checkpoint(CheckpointMode::Restart).unwrap().was_reset());
    let metrics = wal.metrics().snapshot();
    assert_eq!((metrics.held_by(), metrics.log_bytes(), metrics.checkpoint_lag_bytes()), (None, HEADER, 0));
    assert_eq!(fills(&wal), [200, 1]);
}

#[test]
fn within_the_patience_a_held_snapshot_is_named_but_neither_blocks_commits_nor_grows_the_log() {
    let (disk, wal) = open(automatic(10).reader_patience(HANG));
    let peak = watch_log_len(&disk);
    let pinned = put(&wal, &[(1, 1), (2, 1)]);
    let snapshot = wal.snapshot();
    (0..=200).for_each(|fill| _ = put(&wal, &[(1, fill)]));
    assert!(peak.load(SeqCst) <= 20 * FRAME, "the log reached {peak:?} bytes");
    assert_eq!(wal.metrics().snapshot().held_by(), Some(pinned));
    assert_eq!(fills_at(&wal, &snapshot), [1, 1]);
    drop(snapshot);
    eventually("the metrics name nobody", || wal.metrics().snapshot().held_by().is_none());
}

#[test]
fn a_tail_that_outstays_the_patience_grows_the_log_which_shrinks_after_it() {
    let (disk, wal) = open(automatic(4).reader_patience(Duration::from_millis(20)));
    let stuck = put(&wal, &[(1, 1)]);
    let tail = wal.tail_from_now().unwrap();
    eventually("the log grows, and the metrics say why", || {
        put(&wal, &[(1, 2)]);
        wal.metrics().snapshot().held_by() == Some(stuck) && log_len(&disk) > 20 * FRAME
    });
    drop(tail);
    eventually("the log shrinks with no further call", || log_len(&disk) <= 8 * FRAME);
}

#[test]
fn at_the_hard_limit_commits_fail_naming_the_tail_and_resume_when_it_goes() {
    let limit = HEADER + 30 * FRAME;
    let (disk, wal) = open(automatic(10).reader_patience(Duration::ZERO).max_log_bytes(limit));
    let peak = watch_log_len(&disk);
    let stuck = put(&wal, &[(1, 0)]);
    let tail = wal.tail_from_now().unwrap();
    let refused = (1..100).find_map(|fill| Some((fill, wal.commit(batch(&wal, &[(1, fill)])).err()?)));
    let (fill, error) = refused.expect("the limit is reached");
    assert!(matches!(error, Error::LogFull { held_by, .. } if held_by == Some(stuck)), "{error}");
    assert!(fill >= 30 && error.to_string().contains("max_log_bytes"), "{fill}: {error}");
    assert_eq!(fills(&wal), [fill - 1]);

    drop(tail);
    (0..100).for_each(|fill| _ = put(&wal, &[(1, fill)]));
    assert!(peak.load(SeqCst) <= limit, "the log reached {peak:?} bytes");
}

#[test]
fn a_hard_limit_below_the_threshold_checkpoints_instead_of_failing() {
    let limit = HEADER + 5 * FRAME;
    let (disk, wal) = open(automatic(1000).max_log_bytes(limit));
    let peak = watch_log_len(&disk);
    (0..=100).for_each(|fill| _ = put(&wal, &[(1, fill), (2, fill)]));
    assert!(peak.load(SeqCst) <= limit, "the log reached {peak:?} bytes");
    assert_eq!(fills(&wal), [100, 100]);
}

#[test]
fn without_background_checkpoints_the_hard_limit_holds_until_a_manual_one() {
    let (_disk, wal) = open(manual().max_log_bytes(HEADER + 2 * FRAME));
    let is_full = |pages| matches!(wal.commit(batch(&wal, pages)), Err(Error::LogFull { held_by: None, .. }));
    assert!(is_full(&[(1, 9), (2, 9), (3, 9)]));
    put(&wal, &[(1, 1), (2, 1)]);
    assert!(is_full(&[(1, 9)]));
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    put(&wal, &[(2, 2)]);
    assert_eq!(fills(&wal), [1, 2]);
}

#[test]
fn a_transaction_larger_than_twice_the_threshold_commits_and_the_log_shrinks_after_it() {
    let (disk, wal) = open(automatic(4));
    for fill in 1..=3 {
        put(&wal, &(1..=50).map(|page| (page, fill)).collect::<Vec<_>>());
    }
    eventually("the log shrinks", || log_len(&disk) <= 8 * FRAME);
    assert_eq!(fills(&wal), [3; 50]);
}
