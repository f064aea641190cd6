//! A limit on the size of a process's files is a full disk, and no reason for a signal.
#![allow(unsafe_code)]

use crate::common::put;
use crate::rig::{Folder, alone};

#[test]
fn the_log_keeps_below_the_file_size_limit() {
    alone(|| {
        let limit = libc::rlimit { rlim_cur: 100_000, rlim_max: 100_000 };
        // SAFETY: it takes a pointer to a live `rlimit`.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_FSIZE, &limit) }, 0);
        let folder = Folder::new();
        let wal = folder.open();
        (0..1000).for_each(|n| _ = put(&wal, &[(1, n as u8)]));
        assert_eq!(wal.durable_lsn().get(), 1000);
    });
}
