//! A tail yields whole, durable transactions in order, and ends with the log.

use std::pin::pin;
use std::thread;
use std::time::Duration;

use futures_lite::future::{block_on, poll_once};
use walfold::storage::sim::{Fault, OpKind, SimDisk};
use walfold::{CheckpointMode, CommittedBatch, Durability, Error, GroupCommitConfig, Lsn, Tail, Wal};

use crate::common::{HANG, batch, eventually, put};
use crate::pause::Pause;
use crate::rig::{
    FRAME, LOG, assert_gap, history, leader, leader_with, next, options, pages, put_each, reset, under_load,
};

fn has_nothing(tail: &mut Tail) -> bool {
    matches!(tail.next_timeout(Duration::ZERO), Err(Error::Timeout { .. }))
}

/// Runs `meanwhile` when a checkpoint has set its goal and is copying, and lets that reset the log.
fn checkpoint_around<T>(disk: &SimDisk, wal: &Wal, mode: CheckpointMode, meanwhile: impl FnOnce() -> T) -> T {
    thread::scope(|scope| {
        let pause = Pause::at(disk, OpKind::Write, "app.db");
        let checkpoint = scope.spawn(|| wal.checkpoint(mode));
        pause.wait_until_reached();
        let result = meanwhile();
        pause.resume();
        assert!(checkpoint.join().unwrap().unwrap().was_reset());
        result
    })
}

#[test]
fn every_form_of_tail_gets_every_commit_across_resets_under_writers_that_never_pause() {
    let forms: [fn(&mut Tail) -> CommittedBatch; 3] =
        [|tail| tail.next().unwrap().unwrap(), next, |tail| block_on(tail.next_async()).unwrap().unwrap()];
    // A patient checkpoint holds the writers to the log's ceiling, so they cannot outrun the tails.
    let wal = leader_with(options(&SimDisk::new(1)).checkpoint_bytes(40 * FRAME).reader_patience(HANG));
    let tails = forms.map(|form| (form, wal.tail(Lsn::ZERO).unwrap()));
    let follow = |form: fn(&mut Tail) -> CommittedBatch, mut tail: Tail| {
        let mut seen = Vec::new();
        while seen.len() < 1000 {
            let batch = form(&mut tail);
            assert!(batch.lsn() <= wal.durable_lsn());
            assert_eq!(tail.position(), batch.position());
            seen.push((batch.lsn(), pages(&batch)));
        }
        seen
    };
    let (seen, commits) = under_load(&wal, || {
        thread::scope(|scope| {
            tails.map(|(form, tail)| scope.spawn(move || follow(form, tail))).map(|each| each.join().unwrap())
        })
    });
    for seen in seen {
        assert!(seen.iter().map(|(lsn, pages)| (lsn, pages)).eq(commits.iter().take(1000)));
    }
    assert!(wal.metrics().snapshot().resets() >= 10);
}

#[test]
fn a_tail_that_is_behind_at_a_reset_or_a_truncation_misses_nothing() {
    for mode in [CheckpointMode::Restart, CheckpointMode::Truncate] {
        let disk = SimDisk::new(1);
        let wal = leader_with(options(&disk));
        let mut tail = wal.tail_from_now().unwrap();
        for round in [0, 4, 8] {
            put_each(&wal, [round]);
            assert_eq!(pages(&next(&mut tail)), [(1, round)]);
            checkpoint_around(&disk, &wal, mode, || put_each(&wal, [round + 1, round + 2]));
            put_each(&wal, [round + 3]);
            assert!((0..3).map(|_| pages(&next(&mut tail))[0].1).eq(round + 1..=round + 3));
        }
        assert!(has_nothing(&mut tail));
    }
}

#[test]
fn a_tail_that_is_reading_when_the_log_is_reused_still_gets_its_own_commit() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    put_each(&wal, [1]);
    reset(&wal);
    put_each(&wal, [2]);
    let mut tail = wal.tail_from_now().unwrap();
    let (pause, reader) = checkpoint_around(&disk, &wal, CheckpointMode::Restart, || {
        put_each(&wal, [3]);
        let pause = Pause::at(&disk, OpKind::Read, LOG);
        let reader = thread::spawn(move || pages(&next(&mut tail)));
        pause.wait_until_reached();
        (pause, reader)
    });
    put_each(&wal, [4, 5]);
    pause.resume();
    assert_eq!(reader.join().unwrap(), [(1, 3)]);
}

#[test]
fn a_tail_sees_nothing_before_its_sync_and_asks_for_no_flush() {
    let disk = SimDisk::new(1);
    let config = GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600));
    let wal = leader_with(options(&disk).group_commit(config));
    let mut tail = wal.tail_from_now().unwrap();
    wal.commit_with(batch(&wal, &[(1, 1), (2, 2)]), Durability::Deferred).unwrap();
    assert!(matches!(tail.next_timeout(Duration::from_millis(5)), Err(Error::Timeout { .. })));

    let pause = Pause::at(&disk, OpKind::Sync, LOG);
    drop(wal.submit(batch(&wal, &[(3, 3)])).unwrap());
    pause.wait_until_reached();
    assert!(has_nothing(&mut tail));
    assert!(block_on(poll_once(pin!(tail.next_async()))).is_none());
    pause.resume();
    assert_eq!(
        [next(&mut tail), next(&mut tail)].map(|batch| pages(&batch)),
        [vec![(1, 1), (2, 2)], vec![(3, 3)]]
    );
}

#[test]
fn a_saved_position_resumes_after_the_leader_restarts() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    put_each(&wal, 1..=3);
    let saved = history(&wal, Lsn::ZERO)[0].position();
    drop(wal);
    for read_only in [true, false] {
        let wal = leader_with(options(&disk).read_only(read_only));
        assert_eq!(history(&wal, saved).iter().map(pages).collect::<Vec<_>>(), [[(1, 2)], [(1, 3)]]);
    }
}

#[test]
fn closing_or_dropping_the_log_ends_a_blocked_tail_after_the_last_commit() {
    for close in [true, false] {
        let wal = leader();
        let tail = wal.tail_from_now().unwrap();
        let reader = thread::spawn(move || tail.map(|batch| batch.unwrap().lsn().get()).collect::<Vec<_>>());
        eventually("the tail waits", || wal.metrics().snapshot().waiters() == 1);
        wal.commit_with(batch(&wal, &[(1, 1)]), Durability::Deferred).unwrap();
        if close {
            wal.close().unwrap();
            assert!(matches!(wal.tail(Lsn::new(1)), Err(Error::Closed)));
        }
        drop(wal);
        assert_eq!(reader.join().unwrap(), [1]);
    }
}

#[test]
fn a_tail_that_is_behind_at_close_gets_the_rest_and_does_not_keep_the_files() {
    for close in [true, false] {
        let disk = SimDisk::new(1);
        let wal = leader_with(options(&disk));
        let mut tail = wal.tail_from_now().unwrap();
        put_each(&wal, 1..=3);
        if close {
            wal.close().unwrap();
        }
        drop(wal);
        let reopened = leader_with(options(&disk));
        put_each(&reopened, [9]);
        assert!(tail.by_ref().map(|batch| pages(&batch.unwrap())[0].1).eq(1..=3));
        assert!(tail.next().is_none() && matches!(block_on(tail.next_async()), Ok(None)));
    }
}

#[test]
fn a_tail_that_outlives_its_log_never_yields_the_commits_of_the_next_opening() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    let mut tail = wal.tail_from_now().unwrap();
    put_each(&wal, [1]);
    drop(wal);
    let reopened = leader_with(options(&disk));
    reset(&reopened);
    put_each(&reopened, [9]);
    assert_gap(tail.next().unwrap(), 0, "");
}

#[test]
fn a_poisoned_log_gives_its_tail_the_durable_commits_and_then_the_error() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    let mut tail = wal.tail_from_now().unwrap();
    put(&wal, &[(1, 1)]);
    disk.inject(OpKind::Sync, 0..1, Fault::LostSync);
    wal.commit(batch(&wal, &[(1, 2)])).unwrap_err();
    assert_eq!(pages(&next(&mut tail)), [(1, 1)]);
    assert!(matches!(tail.next(), Some(Err(Error::Poisoned { .. }))) && tail.next().is_none());
}

#[test]
fn a_failed_read_can_be_tried_again_and_a_rotten_frame_is_not_passed_on() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    let mut tail = wal.tail_from_now().unwrap();
    put_each(&wal, 1..=2);
    disk.inject(OpKind::Read, 0..1, Fault::Error(std::io::ErrorKind::Other));
    assert!(matches!(tail.next_timeout(Duration::ZERO), Err(Error::Io { .. })));
    disk.flip_bits(LOG, 32 + FRAME + 100, 1).unwrap();
    assert_eq!(pages(&next(&mut tail)), [(1, 1)]);
    assert!(matches!(tail.next(), Some(Err(Error::CorruptFrame { offset, .. })) if offset == 32 + FRAME));
    assert!(matches!(wal.begin(), Err(Error::Poisoned { .. })));
}

#[test]
fn a_tail_can_move_to_a_spawned_task() {
    let wal = leader();
    let mut tail = wal.tail_from_now().unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let reader = runtime.spawn(async move { tail.next_async().await });
    runtime.spawn(wal.submit(batch(&wal, &[(1, 7)])).unwrap());
    assert_eq!(pages(&runtime.block_on(reader).unwrap().unwrap().unwrap()), [(1, 7)]);
}
