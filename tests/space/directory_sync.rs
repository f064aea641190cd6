//! A file system that cannot sync a directory is usable; one that fails to is an error.

use std::io::{self, ErrorKind};

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{Lsn, Wal, write_consolidated_frames};

use crate::common::{fills, put};
use crate::rig::{DB, bare_batch, number, on, open, open_log, open_sql};

const COPY: &str = "/volume/copy.db";

type Refusal = fn() -> io::Error;

const NOT_SUPPORTED: [Refusal; 4] = [
    || ErrorKind::Unsupported.into(),
    || ErrorKind::InvalidInput.into(),
    || io::Error::from_raw_os_error(libc::EINVAL),
    || io::Error::from_raw_os_error(libc::EOPNOTSUPP),
];

fn refuse(disk: &SimDisk, kind: OpKind, refusal: Refusal) {
    disk.add_hook(move |_, op| if op.kind() == kind { Err(refusal()) } else { Ok(None) });
}

fn disk_that_answers(refusal: Refusal) -> SimDisk {
    let disk = SimDisk::new(1);
    refuse(&disk, OpKind::SyncDir, refusal);
    disk
}

#[test]
fn a_database_is_created_backed_up_and_reopened_without_it() {
    for disk in NOT_SUPPORTED.map(disk_that_answers) {
        let wal = open(&disk);
        put(&wal, &[(1, 1)]);
        wal.backup(COPY).unwrap();
        wal.close().unwrap();
        assert_eq!(fills(&open(&disk)), [1]);
        assert_eq!(fills(&Wal::open(COPY, on(&disk)).unwrap()), [1]);
    }
}

#[test]
fn a_log_file_works_without_it() {
    for disk in NOT_SUPPORTED.map(disk_that_answers) {
        write_consolidated_frames(&mut open_log(&disk).unwrap(), &[bare_batch(1, 1)]).unwrap();
        assert_eq!(open_log(&disk).unwrap().durable_lsn(), Lsn::new(1));
    }
}

#[test]
fn sqlite_works_without_it() {
    for disk in NOT_SUPPORTED.map(disk_that_answers) {
        open_sql(&disk).connect().unwrap().execute_batch("CREATE TABLE t AS SELECT 7 AS x").unwrap();
        assert_eq!(number(&open_sql(&disk).connect().unwrap(), "SELECT x FROM t"), 7);
    }
}

#[test]
fn any_other_failure_of_it_is_an_error() {
    let failures: [Refusal; 2] =
        [|| io::Error::from_raw_os_error(libc::EIO), || ErrorKind::StorageFull.into()];
    for failure in failures {
        let kind = Some(failure().kind());
        assert_eq!(Wal::open(DB, on(&disk_that_answers(failure))).unwrap_err().io_kind(), kind);
        assert_eq!(open_log(&disk_that_answers(failure)).unwrap_err().io_kind(), kind);

        let disk = SimDisk::new(1);
        let wal = open(&disk);
        put(&wal, &[(1, 1)]);
        refuse(&disk, OpKind::SyncDir, failure);
        assert_eq!(wal.backup(COPY).unwrap_err().io_kind(), kind);
    }
}

#[test]
fn a_file_that_cannot_be_synced_acknowledges_nothing() {
    for refusal in NOT_SUPPORTED {
        let disk = SimDisk::new(1);
        let wal = open(&disk);
        refuse(&disk, OpKind::Sync, refusal);
        assert_eq!(wal.commit(bare_batch(1, 1)).unwrap_err().io_kind(), Some(refusal().kind()));
    }
}
