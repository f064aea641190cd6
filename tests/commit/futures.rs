//! Dropping a future at each step cancels no submitted commit and strands nobody.

use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};

use walfold::storage::sim::{Fault, OpKind, SimDisk};
use walfold::{Lsn, Wal};

use crate::common::eventually;
use crate::rig::{Log, Task, config, on_both, one, options};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Dropped {
    Unpolled,
    Queued,
    Flushing,
    Woken,
}

#[test]
fn a_ticket_dropped_at_any_step_is_still_committed() {
    for when in [Dropped::Unpolled, Dropped::Queued, Dropped::Flushing, Dropped::Woken] {
        on_both(config(), |log| {
            let (first_sync, leader) = log.stall();
            let (task, mut ticket) = (Task::new(), Some(log.submit(one(1)).unwrap()));
            if when != Dropped::Unpolled {
                assert!(task.poll(ticket.as_mut().unwrap()).is_pending());
            }
            drop(ticket.take_if(|_| matches!(when, Dropped::Unpolled | Dropped::Queued)));
            let second_sync = log.pause_sync();
            first_sync.resume();
            leader().unwrap();
            second_sync.wait_until_reached();
            drop(ticket.take_if(|_| when == Dropped::Flushing));
            assert_eq!(log.stats().waiters(), u64::from(when == Dropped::Woken));
            second_sync.resume();
            eventually("a ticket that is still there is woken", || ticket.is_none() || task.wakes() == 1);
            drop(ticket);

            log.await_durable(Lsn::new(2));
            log.commit(one(2)).unwrap();
            assert_eq!((log.survivors(), task.wakes()), (vec![0, 1, 2], usize::from(when == Dropped::Woken)));
            assert_eq!(Arc::strong_count(&task), 1, "its waker was kept");
        });
    }
}

#[test]
fn a_dropped_wait_or_flush_leaves_the_others_waiting_and_the_flush_going() {
    on_both(config(), |log| {
        let pause = log.pause_sync();
        let (gone, stays) = (Task::new(), Task::new());
        let mut ticket = log.submit(one(1)).unwrap();
        assert!(gone.poll(&mut log.force_flush_async()).is_pending());
        pause.wait_until_reached();
        assert!(stays.poll(&mut ticket).is_pending());
        assert!(gone.poll(&mut log.wait_for_lsn_async(ticket.lsn())).is_pending());
        assert_eq!((log.stats().waiters(), Arc::strong_count(&gone)), (1, 1));
        pause.resume();
        stays.finish(&mut ticket).unwrap();
    });
}

#[test]
fn a_submission_dropped_before_or_after_its_wake_up_submits_nothing_and_takes_no_room() {
    on_both(config().max_queue_bytes(1), |log| {
        drop(log.submit_async(one(9)));
        let (pause, leader) = log.stall();
        let [early, late, stays] = [(); 3].map(|()| Task::new());
        assert!(early.poll(&mut log.submit_async(one(9))).is_pending());
        let (mut woken, mut kept) = (log.submit_async(one(9)), log.submit_async(one(1)));
        assert!(late.poll(&mut woken).is_pending() && stays.poll(&mut kept).is_pending());
        pause.resume();
        leader().unwrap();
        drop(woken);
        stays.finish(&mut kept).unwrap().wait().unwrap();
        assert_eq!((log.survivors(), early.wakes()), (vec![0, 1], 0));
    });
}

#[test]
fn a_submission_dropped_while_it_queues_for_the_writers_turn_passes_that_on() {
    let wal = Wal::open("app.db", options(&SimDisk::new(1))).unwrap();
    let exclusive = wal.begin_exclusive().unwrap();
    let (gone, stays) = (Task::new(), Task::new());
    let (mut woken, mut kept) = (Log::submit_async(&wal, one(9)), Log::submit_async(&wal, one(1)));
    assert!(gone.poll(&mut woken).is_pending() && stays.poll(&mut kept).is_pending());
    drop(exclusive);
    drop(woken);
    assert_eq!(stays.finish(&mut kept).unwrap().lsn().get(), 1);
}

#[test]
fn only_the_latest_waker_is_woken() {
    on_both(config(), |log| {
        let pause = log.pause_sync();
        let (old, new, mut ticket) = (Task::new(), Task::new(), log.submit(one(1)).unwrap());
        assert!(old.poll(&mut ticket).is_pending() && new.poll(&mut ticket).is_pending());
        pause.resume();
        new.finish(&mut ticket).unwrap();
        assert_eq!(old.wakes(), 0);
    });
}

#[test]
fn a_waker_may_drop_the_log_on_the_flushers_thread() {
    struct Owner(Mutex<Option<Arc<dyn Log>>>);
    impl Wake for Owner {
        fn wake(self: Arc<Self>) {
            self.0.lock().unwrap().take();
        }
    }
    on_both(config(), |log| {
        let pause = log.pause_sync();
        let mut ticket = log.submit(one(1)).unwrap();
        let waker = Waker::from(Arc::new(Owner(Mutex::new(Some(Arc::clone(&log.log))))));
        assert!(std::pin::Pin::new(&mut ticket).poll(&mut Context::from_waker(&waker)).is_pending());
        pause.wait_until_reached();
        let _queued = log.submit(one(2)).unwrap();
        drop(log.log);
        pause.resume();
        eventually("the files are let go", || {
            log.level.open(&log.disk, config()).map(|log| assert_eq!(log.durable_lsn().get(), 2)).is_ok()
        });
    });
}

#[test]
fn a_waker_that_panics_strands_no_other_and_harms_no_commit() {
    struct Broken;
    impl Wake for Broken {
        fn wake(self: Arc<Self>) {
            panic!("the executor's own");
        }
    }
    for sync_fails in [false, true] {
        on_both(config(), |log| {
            let pause = log.pause_sync();
            log.disk.inject(OpKind::Sync, 0..u64::from(sync_fails), Fault::LostSync);
            let [mut first, mut second] = [1, 2].map(|fill| log.submit(one(fill)).unwrap());
            let (broken, task) = (Waker::from(Arc::new(Broken)), Task::new());
            assert!(std::pin::Pin::new(&mut first).poll(&mut Context::from_waker(&broken)).is_pending());
            assert!(task.poll(&mut second).is_pending());
            pause.resume();
            let results = [task.finish(&mut second), first.wait(), log.commit(one(3))];
            assert_eq!(results.map(|result| result.is_err()), [sync_fails; 3]);
        });
    }
}
