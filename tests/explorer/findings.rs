//! What the fuzz targets have found, as tests.

use std::time::Duration;

use walfold::storage::sim::SimDisk;
use walfold::{Error, FrameSubmission, Lsn, Options, RecoveryMode, TransactionFrameBatch, Wal};

/// A database at LSN 1, with `page` as its only frame.
fn one_commit(disk: &SimDisk, page_size: usize, page: u32) -> Wal {
    let wal = Wal::open("/app.db", Options::default().storage(disk.clone()).page_size(page_size)).unwrap();
    let image = vec![7; page_size];
    let batch = TransactionFrameBatch::seal(page_size, page, [FrameSubmission::new(page, &image)]);
    wal.commit(batch.unwrap()).unwrap();
    wal
}

#[test]
fn a_tail_gets_a_gap_at_a_commit_that_cuts_off_all_of_its_own_pages() {
    let disk = SimDisk::new(0);
    drop(one_commit(&disk, 512, 5));
    let mut log = disk.contents("/app.db-wal").unwrap();
    log[36..40].copy_from_slice(&2u32.to_be_bytes());
    let [mut s1, mut s2] = [24, 28].map(|at| u32::from_be_bytes(log[at..at + 4].try_into().unwrap()));
    for [x0, x1] in [&log[32..40], &log[56..568]].concat().as_chunks().0.as_chunks().0 {
        s1 = s1.wrapping_add(u32::from_le_bytes(*x0)).wrapping_add(s2);
        s2 = s2.wrapping_add(u32::from_le_bytes(*x1)).wrapping_add(s1);
    }
    log[48..56].copy_from_slice([s1, s2].map(u32::to_be_bytes).as_flattened());
    // SQLite, which writes such commits, leaves no mark behind them.
    disk.set_contents("/app.db-wal", &log[..568]);

    let wal = Wal::open("/app.db", Options::default().storage(disk)).unwrap();
    assert_eq!((wal.durable_lsn(), wal.snapshot().page_count()), (Lsn::new(1), 2));
    let next = wal.tail(Lsn::ZERO).unwrap().next_timeout(Duration::ZERO);
    assert!(matches!(next, Err(Error::Gap { .. })), "{next:?}");
}

#[test]
fn an_empty_follower_that_refuses_the_first_commit_keeps_its_page_size_and_identity() {
    let leader = one_commit(&SimDisk::new(0), 65536, 1);
    let batch = leader.tail(Lsn::ZERO).unwrap().next().unwrap().unwrap();
    let options = Options::default().storage(SimDisk::new(1)).follower(true).max_transaction_bytes(4096);
    let follower = Wal::open("/app.db", options).unwrap();
    let before = (follower.snapshot().position(), follower.page_size());

    assert!(matches!(follower.apply(&batch), Err(Error::TransactionTooLarge { .. })));
    assert_eq!((follower.snapshot().position(), follower.page_size()), before);
}

#[test]
fn refusing_a_garbled_log_creates_no_database_beside_it() {
    let disk = SimDisk::new(0);
    disk.set_contents("/app.db-wal", &[0xab; 100]);
    let before = disk.files();

    let opened =
        Wal::open("/app.db", Options::default().storage(disk.clone()).recovery(RecoveryMode::Strict));
    assert!(matches!(opened, Err(Error::Damaged { offset: 0, .. })), "{opened:?}");
    assert_eq!(disk.files(), before);
}
