//! A batch that no log of this size can take is refused, also from a place in the line.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{Error, GroupCommitConfig, Options, Wal};

use crate::common::batch;

#[test]
fn a_batch_larger_than_the_log_is_refused_after_waiting_for_the_queue() {
    let group_commit =
        GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600)).max_queue_bytes(4096);
    let disk = SimDisk::new(0);
    let options = Options::default()
        .storage(disk.clone())
        .checkpoint_bytes(Some(64 << 10))
        .max_log_bytes(Some(256 << 10))
        .group_commit(group_commit);
    let wal = Wal::open("/app.db", options).unwrap();
    let oversized = || batch(&wal, &Vec::from_iter((2..100).map(|page| (page, 2))));
    assert!(matches!(wal.commit(oversized()), Err(Error::LogFull { .. })));

    // One slow sync, so that the batch is asleep in the line when the queue empties.
    let is_first = AtomicBool::new(true);
    disk.add_hook(move |_, op| {
        if op.kind() == OpKind::Sync && is_first.swap(false, Relaxed) {
            thread::sleep(Duration::from_millis(300));
        }
        Ok(None)
    });
    let _queued = wal.submit(batch(&wal, &[(1, 1)])).unwrap();
    let ((send, receive), oversized, clone) = (mpsc::channel(), oversized(), wal.clone());
    thread::spawn(move || send.send(clone.commit(oversized)));
    let answer = receive.recv_timeout(Duration::from_secs(5));
    let checkpoints = wal.metrics().snapshot().checkpoints();
    wal.close().unwrap();
    assert!(matches!(answer, Ok(Err(Error::LogFull { .. }))), "{answer:?} after {checkpoints} checkpoints");
}
