//! A reader that stays neither holds commits up nor makes the log grow.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{CheckpointMode, GroupCommitConfig, Lsn, Options, Snapshot, Wal};

use crate::common::{HANG, batch, eventually, put, read};
use crate::rig::{HOUR, LOG, open, within_deadline};

const PAGE: usize = 4096;
const THRESHOLD: u64 = 1 << 20;
/// The database is larger than the 32 MiB of old pages that may stay in memory.
const PAGES: u32 = 10 * 1024;
const DATABASE_BYTES: u64 = PAGES as u64 * PAGE as u64;
const PAGES_A_COMMIT: u32 = 16;
/// Twice the threshold, and the commit that crosses it.
const LOG_BOUND: u64 = 2 * THRESHOLD + (PAGES_A_COMMIT as u64 + 1) * PAGE as u64;

/// A database whose pages are all filled with 1.
fn filled(patience: Duration) -> (SimDisk, Wal) {
    let config = GroupCommitConfig::default().deferred_interval(HOUR);
    let options = Options::default().checkpoint_bytes(THRESHOLD).reader_patience(patience);
    let (disk, wal) = open(options.group_commit(config));
    rewrite(&wal, 1);
    (disk, wal)
}

/// Fills every page, in a scattered order.
fn rewrite(wal: &Wal, fill: u8) {
    let pages: Vec<_> = (0..PAGES).map(|n| (n * 7919 % PAGES + 1, fill)).collect();
    for pages in pages.chunks(PAGES_A_COMMIT as usize) {
        put(wal, pages);
    }
}

#[track_caller]
fn assert_shows(wal: &Wal, snapshot: &Snapshot, fill: u8) {
    for page in 1..=PAGES {
        assert!(read(wal, snapshot, page) == [fill; PAGE], "page {page} is not filled with {fill}");
    }
}

/// The greatest length that the log file is given from now on.
fn watch_log_len(disk: &SimDisk) -> Arc<AtomicU64> {
    let peak = Arc::new(AtomicU64::new(0));
    let seen = Arc::clone(&peak);
    disk.add_hook(move |_, op| {
        if matches!(op.kind(), OpKind::Write | OpKind::SetSize) && op.path().ends_with(LOG) {
            seen.fetch_max(op.offset() + op.length() as u64, SeqCst);
        }
        Ok(None)
    });
    peak
}

#[track_caller]
fn assert_bounded(peak: &AtomicU64) {
    assert!(peak.load(SeqCst) <= LOG_BOUND, "the log reached {peak:?} bytes");
}

#[test]
fn overlapping_readers_keep_their_pages_and_the_log_keeps_its_bound() {
    within_deadline(|| {
        let (disk, wal) = filled(Duration::from_millis(10));
        let peak = watch_log_len(&disk);
        let mut readers = VecDeque::new();
        for fill in 1..=4 {
            readers.push_back((wal.snapshot(), fill));
            rewrite(&wal, fill + 1);
            assert_bounded(&peak);
            if readers.len() == 2 {
                let (oldest, fill) = readers.pop_front().unwrap();
                assert_shows(&wal, &oldest, fill);
            }
        }
        assert_shows(&wal, &wal.snapshot(), 5);
    });
}

#[test]
fn a_reader_costs_one_copy_of_what_it_sees_until_it_leaves() {
    within_deadline(|| {
        let (disk, wal) = filled(Duration::ZERO);
        let (names, reader) = (disk.files(), wal.snapshot());
        (2..=4).for_each(|fill| rewrite(&wal, fill));
        assert!(disk.used() <= 2 * DATABASE_BYTES + 2 * LOG_BOUND, "{} bytes are in use", disk.used());
        assert_eq!(disk.files(), names, "a crash would leave a file behind");
        assert_shows(&wal, &reader, 1);

        drop(reader);
        eventually("the old pages are freed", || disk.used() <= DATABASE_BYTES + 2 * LOG_BOUND);
    });
}

#[test]
fn commits_do_not_wait_for_their_own_threads_snapshot() {
    within_deadline(|| {
        let (disk, wal) = filled(HOUR);
        let (peak, snapshot) = (watch_log_len(&disk), wal.snapshot());
        rewrite(&wal, 2);
        assert_shows(&wal, &snapshot, 1);
        assert_bounded(&peak);
    });
}

#[test]
fn commits_do_not_wait_for_their_own_threads_transaction() {
    within_deadline(|| {
        let (disk, wal) = filled(HOUR);
        let (peak, tx) = (watch_log_len(&disk), wal.begin().unwrap());
        rewrite(&wal, 2);
        let mut image = [0; PAGE];
        for page in 1..=PAGES {
            tx.read_page(page, &mut image).unwrap();
            assert!(image == [1; PAGE], "page {page} has changed");
        }
        assert_bounded(&peak);
    });
}

#[test]
fn commits_do_not_wait_for_their_own_threads_tail() {
    within_deadline(|| {
        let (_disk, wal) = filled(HOUR);
        let (start, mut tail) = (wal.durable_lsn(), wal.tail_from_now().unwrap());
        rewrite(&wal, 2);
        for lsn in start.get() + 1..=wal.durable_lsn().get() {
            assert_eq!(tail.next_timeout(HANG).unwrap().unwrap().lsn(), Lsn::new(lsn));
        }
    });
}

#[test]
fn commits_do_not_wait_behind_a_manual_checkpoint_that_waits_for_a_reader() {
    within_deadline(|| {
        let (_disk, wal) = filled(HOUR);
        wal.checkpoint(CheckpointMode::Restart).unwrap();
        let snapshot = wal.snapshot();
        // Only the checkpoint flushes this, which shows that it has begun.
        let queued = wal.submit(batch(&wal, &[(1, 2)])).unwrap();
        thread::scope(|scope| {
            let checkpoint = scope.spawn(|| wal.checkpoint(CheckpointMode::Truncate));
            eventually("the checkpoint has begun", || wal.durable_lsn() == queued.lsn());
            rewrite(&wal, 2);
            assert_shows(&wal, &snapshot, 1);
            drop(snapshot);
            assert_eq!(checkpoint.join().unwrap().unwrap().held_by(), None);
        });
    });
}
