//! The bound on what is submitted and not durable.

use walfold::{Durability, Error, GroupCommitConfig};

use crate::common::eventually;
use crate::rig::{FRAME, Task, config, many, on_both, one};

const BOUND: u64 = 3 * FRAME as u64;

fn three_frames() -> GroupCommitConfig {
    config().max_queue_bytes(BOUND)
}

#[test]
fn try_submit_refuses_at_the_bound_and_uses_up_no_lsn() {
    on_both(three_frames(), |log| {
        let (pause, leader) = log.stall();
        let _held = [1, 2].map(|fill| log.try_submit(&one(fill)).unwrap());
        let batch = one(3);
        assert!(matches!(log.try_submit(&batch), Err(Error::QueueFull)));
        assert_eq!(log.stats().queue_bytes(), BOUND);
        pause.resume();
        leader().unwrap();
        assert_eq!(log.try_submit(&batch).unwrap().wait().unwrap().lsn().get(), 4);
        assert_eq!(log.survivors(), [0, 1, 2, 3]);
    });
}

#[test]
fn a_refusal_starts_the_flush_that_makes_room() {
    on_both(three_frames(), |log| {
        let held = log.submit(many(3, 1)).unwrap();
        assert!(matches!(log.try_submit(&one(2)), Err(Error::QueueFull)));
        log.await_durable(held.lsn());
    });
}

#[test]
fn a_future_waits_for_room_and_is_woken_when_there_is_some() {
    on_both(three_frames(), |log| {
        let (pause, leader) = log.stall();
        let _held = log.submit(many(2, 1)).unwrap();
        let (task, mut submit) = (Task::new(), log.submit_async(one(2)));
        assert!(task.poll(&mut submit).is_pending());
        assert_eq!((task.wakes(), log.stats().queue_depth()), (0, 2));
        pause.resume();
        leader().unwrap();
        assert_eq!(task.finish(&mut submit).unwrap().lsn().get(), 3);
    });
}

#[test]
fn deferred_commits_that_outrun_the_disk_stop_at_the_bound() {
    on_both(three_frames(), |log| {
        let pause = log.pause_sync();
        let writer = log.spawn(|log| {
            (0..100).try_for_each(|fill| log.commit_with(one(fill), Some(Durability::Deferred)).map(drop))
        });
        // Only a submitter that has found the queue full starts a flush.
        pause.wait_until_reached();
        assert_eq!(log.stats().queue_bytes(), BOUND);
        pause.resume();
        writer().unwrap();
        log.force_flush().unwrap();
        assert_eq!(log.stats().peak_queue_bytes(), BOUND);
        assert!(log.survivors().into_iter().eq(0..100));
    });
}

#[test]
fn a_batch_above_the_bound_gets_in_and_its_own_ticket_does_not_block_the_submitter() {
    on_both(three_frames(), |log| {
        let _held = log.submit(many(10, 1)).unwrap();
        assert_eq!(log.spawn(|log| log.commit(one(2)))().unwrap().epoch().get(), 2);
        assert_eq!(log.survivors(), [1, 2]);
    });
}

#[test]
fn many_writers_get_through_a_narrow_queue() {
    on_both(three_frames(), |log| {
        let write = |_| log.spawn(|log| (0..50).try_for_each(|fill| log.commit(one(fill)).map(drop)));
        for join in [(); 8].map(write) {
            join().unwrap();
        }
        eventually("the queue empties", || log.stats().queue_bytes() == 0);
        assert!(log.stats().peak_queue_bytes() <= BOUND);
        assert_eq!(log.survivors().len(), 400);
    });
}
