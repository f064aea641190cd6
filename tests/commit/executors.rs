//! Futures on real executors, whose threads must never touch the disk.

use std::sync::Arc;
use std::thread;

use futures_lite::future::{block_on, zip};
use walfold::storage::sim::SimDisk;
use walfold::{Lsn, Ticket, Wal};

use crate::common::{HANG, fills};
use crate::rig::{FRAME, PAGE, Rig, config, on_both, one, options};

fn assert_no_io_on_this_thread(log: &Rig) {
    let ops = log.take_ops();
    assert!(!ops.is_empty());
    assert_eq!(ops.iter().filter(|(_, thread)| thread.id() == thread::current().id()).count(), 0);
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap()
}

#[test]
fn ten_thousand_tasks_on_one_thread_commit_beside_blocking_writers() {
    // The narrow queue makes most tasks wait for room too.
    on_both(config().max_queue_bytes(500 * FRAME as u64), |log| {
        let writers = [251, 252, 253].map(|fill| {
            log.spawn(move |log| (0..200).map(|_| (log.commit(one(fill)).unwrap().lsn(), fill)).collect())
        });
        let task = |number: u32| {
            let (log, fill) = (Arc::clone(&log.log), (number % 250) as u8);
            tokio::spawn(async move {
                let ticket = log.submit_async(one(fill)).await.unwrap();
                let lsn = ticket.lsn();
                match number % 3 {
                    0 => assert_eq!(ticket.await.unwrap().lsn(), lsn),
                    1 => log.wait_for_lsn_async(lsn).await.unwrap(),
                    _ => assert!(log.force_flush_async().await.unwrap() >= lsn),
                }
                assert!(log.durable_lsn() >= lsn);
                (lsn, fill)
            })
        };
        let mut acknowledged: Vec<(Lsn, u8)> = Vec::new();
        runtime().block_on(async {
            for task in (0..10_000).map(task).collect::<Vec<_>>() {
                acknowledged.push(tokio::time::timeout(HANG, task).await.unwrap().unwrap());
            }
        });
        acknowledged.extend(writers.into_iter().flat_map(|join| -> Vec<_> { join() }));
        assert_no_io_on_this_thread(&log);
        acknowledged.sort();
        assert!(acknowledged.iter().map(|(lsn, _)| lsn.get()).eq(1..=10_600));
        assert!(acknowledged.iter().map(|(_, fill)| *fill).eq(log.survivors()));
    });
}

#[test]
fn an_executor_runs_other_tasks_while_the_disk_is_stuck() {
    on_both(config().max_queue_bytes(1), |log| {
        let pause = log.pause_sync();
        let commit = |fill| {
            let log = &log;
            async move { log.submit_async(one(fill)).await?.await }
        };
        // Polled last, so it runs only if neither commit blocks the thread.
        let unstick = async move {
            pause.wait_until_reached();
            pause.resume();
        };
        let ((first, second), ()) = block_on(zip(zip(commit(1), commit(2)), unstick));
        assert_eq!([first, second].map(|receipt| receipt.unwrap().lsn().get()), [1, 2]);
        assert_no_io_on_this_thread(&log);
    });
}

#[test]
fn exclusive_transactions_of_spawned_tasks_lose_no_update() {
    let wal = Wal::open("app.db", options(&SimDisk::new(1))).unwrap();
    wal.commit(one(0)).unwrap();
    let increment = |wal: Wal| async move {
        let mut tx = wal.begin_exclusive_async().await?;
        let mut page = [0; PAGE];
        tx.read_page(1, &mut page)?;
        tokio::task::yield_now().await;
        tx.write_page(1, &[page[0] + 1; PAGE])?;
        wal.submit_async(tx.seal()?).await?.await
    };
    runtime().block_on(async {
        for task in (0..200).map(|_| tokio::spawn(increment(wal.clone()))).collect::<Vec<_>>() {
            tokio::time::timeout(HANG, task).await.unwrap().unwrap().unwrap();
        }
    });
    assert_eq!(fills(&wal), [200]);
}

const _: () = {
    const fn moves_between_tasks<T: Future + Send + Sync + Unpin + 'static>() {}
    moves_between_tasks::<Ticket>();
};
