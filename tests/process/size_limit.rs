//! A limit on the size of a process's files is a full disk, and no reason for a signal.
#![allow(unsafe_code)]

use crate::common::put;
use crate::rig::{Folder, alone};

fn limit_files_to(bytes: libc::rlim_t) {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: bytes };
    // SAFETY: it takes a pointer to a live `rlimit`.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) }, 0);
}

#[test]
fn a_large_commit_reaches_a_follower_where_nothing_can_spill() {
    alone(|| {
        let (folder, mut bytes) = (Folder::new(), Vec::new());
        let wal = folder.open();
        let mut tail = wal.tail_from_now().unwrap();
        put(&wal, &Vec::from_iter((1..=5000).map(|page| (page, page as u8))));
        limit_files_to(100_000);
        tail.next().unwrap().unwrap().encode(&mut bytes).unwrap();
        let received = walfold::CommittedBatch::decode(&bytes[..], u64::MAX).unwrap().unwrap();
        let found = received.frames().map(|frame| (frame.page_number(), frame.image()[9]));
        assert!(found.eq((1..=5000).map(|page| (page, page as u8))));
    });
}

#[test]
fn the_log_keeps_below_the_file_size_limit() {
    alone(|| {
        limit_files_to(100_000);
        let folder = Folder::new();
        let wal = folder.open();
        (0..1000).for_each(|n| _ = put(&wal, &[(1, n as u8)]));
        assert_eq!(wal.durable_lsn().get(), 1000);
    });
}
