//! Closing and dropping flush, join the threads and let the files go.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::thread;

use futures_lite::future::block_on;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{Durability, Error, Wal};

use crate::common::eventually;
use crate::rig::{FLUSHER, Log, POLICIES, config, on_both, one, options};
use crate::waiting::FLUSHES;

/// Which of the library's threads have used a disk. Each holds a clone until it exits.
type Threads = Arc<Mutex<BTreeSet<String>>>;

fn watch_threads(disk: &SimDisk) -> Threads {
    thread_local!(static HELD: RefCell<Option<Threads>> = const { RefCell::new(None) });
    let threads = Threads::default();
    let weak = Arc::downgrade(&threads);
    disk.add_hook(move |_, _| {
        if let Some(name) = thread::current().name().filter(|name| name.starts_with("walfold-"))
            && let Some(threads) = weak.upgrade()
        {
            threads.lock().unwrap().insert(name.to_owned());
            HELD.set(Some(threads));
        }
        Ok(None)
    });
    threads
}

#[test]
fn closing_and_dropping_flush_what_is_queued_and_join_the_flusher() {
    let close: fn(Arc<dyn Log>) -> _ = |log| log.close().map(|()| Some(log)).unwrap();
    for end in [close, |_| None] {
        for dedicated in [false, true] {
            on_both(config().dedicated_flusher(dedicated), |log| {
                let threads = watch_threads(&log.disk);
                block_on(log.submit(one(1)).unwrap()).unwrap();
                log.commit_with(one(2), Some(Durability::Deferred)).unwrap();
                let outlives = log.submit(one(3)).unwrap();
                assert_eq!(Arc::strong_count(&threads), 2);
                let _closed = end(log.log);
                assert_eq!(Arc::strong_count(&threads), 1);
                assert_eq!(outlives.wait().unwrap().lsn().get(), 3);
                for disk in [log.disk.crash_image(0, Survival::Nothing), log.disk] {
                    assert_eq!(log.level.open(&disk, config()).unwrap().durable_lsn().get(), 3);
                }
            });
        }
    }
}

#[test]
fn dropping_the_last_clone_joins_the_checkpointer_too() {
    let disk = SimDisk::new(1);
    let threads = watch_threads(&disk);
    let wal = Wal::open("app.db", options(&disk).checkpoint_bytes(2000)).unwrap();
    for fill in 0..50 {
        block_on(wal.submit(one(fill)).unwrap()).unwrap();
    }
    assert!(threads.lock().unwrap().iter().eq(["walfold-checkpoint", FLUSHER]));
    let clone = wal.clone();
    drop(wal);
    assert_eq!(Arc::strong_count(&threads), 3);
    drop(clone);
    assert_eq!(Arc::strong_count(&threads), 1);
}

#[test]
fn close_reports_that_its_flush_failed_and_lets_the_files_go() {
    on_both(config(), |log| {
        log.commit_with(one(1), Some(Durability::Deferred)).unwrap();
        log.disk.inject(OpKind::Sync, 0..1, Fault::LostSync);
        assert!(matches!(log.close(), Err(Error::OutcomeUnknown { .. })));
        log.level.open(&log.disk, config()).unwrap().commit(one(2)).unwrap();
    });
}

#[test]
fn a_closed_log_refuses_work_and_closes_again_quietly() {
    on_both(config(), |log| {
        let lsn = log.commit(one(1)).unwrap().lsn();
        log.close().unwrap();
        log.take_ops();
        assert!(matches!(log.commit(one(2)), Err(Error::Closed)));
        assert!(matches!(log.try_submit(&one(2)), Err(Error::Closed)));
        assert!(matches!(block_on(log.submit_async(one(2))), Err(Error::Closed)));
        assert!(FLUSHES.iter().all(|flush| matches!(flush(&*log), Err(Error::Closed))));
        log.wait_for_lsn(lsn).unwrap();
        log.close().unwrap();
        assert!(log.take_ops().is_empty());
    });
}

#[test]
fn under_busy_writers_close_keeps_exactly_the_acknowledged_commits() {
    for policy in POLICIES {
        on_both(config().policy(policy), |log| {
            let write = |log: &dyn Log| {
                let mut acknowledged = 0;
                loop {
                    match log.commit(one(1)) {
                        Ok(_) => acknowledged += 1,
                        Err(Error::Closed) => return acknowledged,
                        Err(other) => panic!("{other}"),
                    }
                }
            };
            let writers = [(); 4].map(|()| log.spawn(write));
            eventually("commits flow", || log.durable_lsn().get() > 50);
            log.close().unwrap();
            let acknowledged: u64 = writers.map(|join| join()).iter().sum();
            assert_eq!(log.level.open(&log.disk, config()).unwrap().durable_lsn().get(), acknowledged);
        });
    }
}
