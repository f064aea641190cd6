//! The memory of commits that are large, or many.

use std::io::{BufReader, BufWriter};
use std::thread;

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{CheckpointMode, CommittedBatch, Durability, Error, GroupCommitConfig, Options, Wal};

use crate::common::{batch, eventually, fills, read};
use crate::meter::{MIB, Meter};
use crate::pause::Pause;

#[test]
fn a_large_transaction_keeps_only_its_first_pages_in_memory() {
    let meter = Meter::take();
    let bytes = 65 * MIB;
    for page_size in [512, 4096, 65536] {
        let dir = tempfile::tempdir().unwrap();
        let wal = Wal::open(dir.path().join("app.db"), Options::default().page_size(page_size)).unwrap();
        let (image, pages) = (vec![7; page_size], (bytes / page_size) as u32);
        let ((), usage) = meter.measure(|| {
            let mut tx = wal.begin().unwrap();
            (1..=pages).for_each(|page| tx.write_page(page, &image).unwrap());
            wal.commit(tx.seal().unwrap()).unwrap();
            wal.checkpoint(CheckpointMode::Truncate).unwrap();
        });
        println!("page size {page_size}: {usage:?} for {bytes}");
        // The rest is a few words for each page.
        assert!(usage.peak < 22 * MIB + pages as usize * 100);
        assert!(usage.kept < 11 * MIB, "the pages are still in memory");
        assert!(read(&wal, &wal.snapshot(), pages) == image);
    }
}

#[test]
fn a_large_commit_streams_to_a_follower_in_bounded_memory() {
    const PAGES: u32 = 40_000;
    let meter = Meter::take();
    let dir = tempfile::tempdir().unwrap();
    let leader = Wal::open(dir.path().join("app.db"), Options::default()).unwrap();
    let follower = Wal::open(dir.path().join("copy.db"), Options::default().follower(true)).unwrap();
    let image = |page: u32| page.to_le_bytes().repeat(1024);
    let (mut tail, mut tx) = (leader.tail_from_now().unwrap(), leader.begin().unwrap());
    (1..=PAGES).for_each(|page| tx.write_page(page, &image(page)).unwrap());
    leader.commit(tx.seal().unwrap()).unwrap();

    let ((), usage) = meter.measure(|| {
        let (input, output) = std::io::pipe().unwrap();
        let sent = tail.next().unwrap().unwrap();
        assert!(sent.frames().all(|frame| frame.image() == image(frame.page_number())));
        let sender = thread::spawn(move || sent.encode(BufWriter::new(output)).unwrap());
        let received = CommittedBatch::decode(BufReader::new(input), u64::MAX).unwrap().unwrap();
        sender.join().unwrap();
        follower.apply(&received).unwrap().unwrap().wait().unwrap();
    });
    println!("{usage:?}");
    assert!(usage.peak < 56 * MIB, "the commit has {} MiB", PAGES / 256);
    let snapshot = follower.snapshot();
    assert!((1..=PAGES).all(|page| read(&follower, &snapshot, page) == image(page)));
}

#[test]
fn deferred_commits_that_outrun_the_disk_stay_at_the_queue_bound() {
    const BOUND: usize = 4 * MIB;
    const FRAME: usize = 24 + 4096;
    const COMMITS: usize = 4 * BOUND / FRAME;
    let meter = Meter::take();
    let disk = SimDisk::new(1);
    let config =
        GroupCommitConfig::default().default_durability(Durability::Deferred).max_queue_bytes(BOUND as u64);
    let wal = Wal::open("app.db", Options::default().storage(disk.clone()).group_commit(config)).unwrap();
    let pause = Pause::at(&disk, OpKind::Write, "app.db-wal");
    // The flusher stops with one frame in its buffer, and the simulated disk has stored none.
    wal.commit_with(batch(&wal, &[(1, 0)]), None).unwrap();
    pause.wait_until_reached();

    let (writer, usage) = meter.measure(|| {
        let loader = wal.clone();
        let commit = move |n: usize| loader.commit_with(batch(&loader, &[(1, n as u8)]), None).map(drop);
        let writer = thread::spawn(move || (1..=COMMITS).try_for_each(commit));
        eventually("the queue is full", || wal.metrics().snapshot().queue_bytes() >= BOUND as u64);
        assert!(
            (0..COMMITS).all(|_| matches!(wal.try_submit(&batch(&wal, &[(2, 9)])), Err(Error::QueueFull)))
        );
        writer
    });
    println!("{usage:?} for {BOUND}");
    assert!((BOUND * 9 / 10..BOUND * 13 / 10).contains(&usage.peak));
    assert!(!writer.is_finished());

    pause.resume();
    writer.join().unwrap().unwrap();
    assert_eq!(wal.force_flush().unwrap().get(), COMMITS as u64 + 1);
    assert_eq!(fills(&wal), [COMMITS as u8]);
    assert!(wal.metrics().snapshot().peak_queue_bytes() < (BOUND + FRAME) as u64);
}
