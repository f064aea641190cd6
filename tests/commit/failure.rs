//! A flush that fails or panics: everybody hears, and nothing more is written.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures_lite::future::block_on;
use walfold::storage::sim::{Fault, OpKind};
use walfold::{Durability, Error, Lsn, Result};

use crate::common::eventually;
use crate::rig::{FRAME, Rig, Task, config, on_both, one};
use crate::waiting::{FLUSHES, WAITS};

/// Checks that every later call fails with no I/O, and returns the cause that they give.
fn poison_of(log: &Rig) -> Error {
    log.take_ops();
    let mut errors = vec![
        log.commit(one(9)).err(),
        log.commit_with(one(9), Some(Durability::Deferred)).err(),
        log.submit(one(9)).err(),
        log.try_submit(&one(9)).err(),
        block_on(log.submit_async(one(9))).err(),
    ];
    errors.extend(FLUSHES.map(|flush| flush(&**log).err()));
    errors.push(log.close().err());
    assert!(errors.iter().all(|error| matches!(error, Some(Error::Poisoned { .. }))), "{errors:?}");
    assert!(log.take_ops().is_empty());
    let Some(Some(Error::Poisoned { cause, .. })) = errors.pop() else { unreachable!() };
    Error::clone(&cause)
}

fn unknown_lsn<T: std::fmt::Debug>(result: Result<T>) -> u64 {
    match result {
        Err(Error::OutcomeUnknown { lsn, .. }) => lsn.get(),
        other => panic!("{other:?}"),
    }
}

/// Has every kind of waiter wait on a stuck sync and on the group behind it, and ends the sync with
/// what `arm` adds to the disk.
fn fail_under_waiters(log: &Rig, arm: impl FnOnce()) {
    log.commit(one(1)).unwrap();
    let pause = log.pause_sync();
    arm();
    let (task, mut ticket) = (Task::new(), log.submit(one(2)).unwrap());
    assert!(task.poll(&mut ticket).is_pending());
    pause.wait_until_reached();
    let waiters = WAITS.map(|wait| log.spawn(move |log| wait(log, Lsn::new(2))));
    let behind = log.spawn(|log| log.commit(one(3)));
    log.await_waiters(6);
    let (outside, mut no_room) = (Task::new(), log.submit_async(one(4)));
    assert!(outside.poll(&mut no_room).is_pending());
    pause.resume();

    assert_eq!(unknown_lsn(task.finish(&mut ticket)), 2);
    assert_eq!(waiters.map(|join| unknown_lsn(join())), [2; 4]);
    assert_eq!(unknown_lsn(behind()), 3);
    assert!(matches!(outside.finish(&mut no_room), Err(Error::Poisoned { .. })));
    let stats = log.stats();
    assert_eq!((stats.wake_reasons().failed(), stats.waiters(), stats.queue_depth()), (6, 0, 0));
    log.wait_for_lsn(Lsn::new(1)).unwrap();
    assert_eq!((log.durable_lsn().get(), log.survivors()), (1, vec![1]));
}

#[test]
fn a_failed_sync_reaches_every_kind_of_waiter() {
    on_both(config().max_queue_bytes(2 * FRAME as u64), |log| {
        fail_under_waiters(&log, || {
            log.disk.inject(OpKind::Sync, 0..1, Fault::Error(ErrorKind::StorageFull))
        });
        assert_eq!(poison_of(&log).io_kind(), Some(ErrorKind::StorageFull));
    });
}

#[test]
fn the_death_of_a_dedicated_flusher_reaches_every_kind_of_waiter() {
    on_both(config().max_queue_bytes(2 * FRAME as u64).dedicated_flusher(true), |log| {
        let panic_in_sync = || {
            log.disk.add_hook(
                |_, op| if op.kind() == OpKind::Sync { panic!("the disk's own") } else { Ok(None) },
            );
        };
        fail_under_waiters(&log, panic_in_sync);
        assert!(matches!(poison_of(&log), Error::Panicked));
    });
}

#[test]
fn a_committer_that_panics_as_the_flusher_poisons_the_log() {
    on_both(config(), |log| {
        let other = log.submit(one(1)).unwrap();
        log.disk.add_hook(|_, _| panic!("the disk's own"));
        assert!(catch_unwind(AssertUnwindSafe(|| log.commit(one(2)))).is_err());
        assert_eq!(unknown_lsn(other.wait()), 1);
        assert!(matches!(poison_of(&log), Error::Panicked));
    });
}

#[test]
fn a_failure_in_the_background_surfaces_on_the_next_call() {
    let dropped: fn(&Rig) = |log| drop(log.submit(one(1)).unwrap());
    let deferred: fn(&Rig) = |log| assert!(log.commit_with(one(1), Some(Durability::Deferred)).is_ok());
    for (leave, config) in [(dropped, config()), (deferred, config().deferred_interval(Default::default()))] {
        on_both(config, |log| {
            log.disk.inject(OpKind::Write, 0..1, Fault::Error(ErrorKind::StorageFull));
            leave(&log);
            eventually("the flush fails", || log.stats().queue_depth() == 0);
            assert_eq!(unknown_lsn(log.wait_for_lsn(Lsn::new(1))), 1);
            assert_eq!(poison_of(&log).io_kind(), Some(ErrorKind::StorageFull));
            let reopened = log.level.open(&log.disk, self::config()).unwrap();
            assert_eq!(reopened.commit(one(2)).unwrap().lsn().get(), 1);
        });
    }
}
