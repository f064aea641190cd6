//! An idle log gives its buffers back.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use walfold::{
    FrameSubmission, GroupCommitConfig, GroupCommitConsolidator, Options, TransactionFrameBatch, Wal,
    WalFile, WalFileOptions, write_consolidated_frames,
};

use crate::meter::Meter;

const PAGE: usize = 4096;
const LOGS: usize = 4;
const KEPT_BY_EACH: usize = 200 << 10;
/// A log has surely noticed by then that it is idle.
const DEADLINE: Duration = Duration::from_secs(15);

/// Four MiB of pages.
fn large_batch() -> TransactionFrameBatch {
    let frames = (1..=1024).map(|page| FrameSubmission::new(page, &[7; PAGE]));
    TransactionFrameBatch::seal(PAGE, 1024, frames).unwrap()
}

fn assert_idle_logs_are_small<L: Send>(open: impl Fn(&Path) -> L, commit: impl Fn(&mut L) + Sync) {
    let meter = Meter::take();
    let dir = tempfile::tempdir().unwrap();
    let mut logs: Vec<L> = (0..LOGS).map(|n| open(&dir.path().join(n.to_string()))).collect();
    let fresh = meter.in_use();
    // On a thread that ends, since a thread keeps some staging memory whichever log it served.
    thread::scope(|scope| scope.spawn(|| logs.iter_mut().for_each(&commit)).join().unwrap());

    let started = Instant::now();
    let kept = || meter.in_use().saturating_sub(fresh) / LOGS;
    while kept() > KEPT_BY_EACH {
        assert!(started.elapsed() < DEADLINE, "each idle log keeps {} bytes", kept());
        thread::sleep(Duration::from_millis(1));
    }
    logs.iter_mut().for_each(commit);
}

fn open_wal(path: &Path) -> Wal {
    Wal::open(path, Options::default()).unwrap()
}

fn open_file(path: &Path) -> WalFile {
    WalFile::open(path, WalFileOptions::default()).unwrap()
}

#[test]
fn a_wal_keeps_little_of_a_large_commit() {
    assert_idle_logs_are_small(open_wal, |wal| _ = wal.commit(large_batch()).unwrap());
}

#[test]
fn a_wal_keeps_little_of_what_its_own_thread_flushed() {
    assert_idle_logs_are_small(open_wal, |wal| {
        futures_lite::future::block_on(wal.submit(large_batch()).unwrap()).unwrap();
    });
}

#[test]
fn a_consolidator_keeps_little_of_a_large_commit() {
    let open =
        |path: &Path| GroupCommitConsolidator::new(open_file(path), GroupCommitConfig::default()).unwrap();
    assert_idle_logs_are_small(open, |log| _ = log.commit(large_batch()).unwrap());
}

#[test]
fn a_log_file_keeps_little_of_a_large_commit() {
    assert_idle_logs_are_small(open_file, |log| {
        _ = write_consolidated_frames(log, &[large_batch()]).unwrap()
    });
}
