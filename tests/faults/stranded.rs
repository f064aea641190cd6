//! Commits behind damage: what is reported of them, and how their bytes are kept.

use std::io::ErrorKind;

use walfold::storage::sim::{Fault, SimDisk};
use walfold::{CheckpointMode, Lsn, Wal, inspect};

use crate::common::{put, put_group};
use crate::rig::*;

/// A group of ten commits with the third damaged, and the bytes from there on.
fn damaged() -> (SimDisk, Vec<u8>) {
    let disk = logged_at_once(10);
    disk.flip_bits(LOG, frame(2) as u64 + 100, 1).unwrap();
    let stranded = disk.contents(LOG).unwrap()[frame(2)..frame(10)].to_vec();
    (disk, stranded)
}

fn has_copy(disk: &SimDisk, stranded: &[u8]) -> bool {
    files(disk).iter().any(|(path, bytes)| path.to_str().unwrap().contains(".stranded-") && bytes == stranded)
}

#[test]
fn a_flip_in_any_byte_of_the_last_group_is_reported_and_the_bytes_are_kept() {
    let whole = logged_at_once(10);
    for byte in 0..FRAME {
        let disk = whole.fork();
        disk.flip_bits(LOG, (frame(2) + byte) as u64, 1 << (byte % 8)).unwrap();
        let log = disk.contents(LOG).unwrap();
        let wal = open(&disk);
        let report = wal.recovery_report();
        assert_eq!(shown(&wal), (2, vec![1, 2]));
        assert_eq!(report.damage_offset(), Some(frame(2) as u64));
        // The stored checksum also seeds the next frame, which then cannot be verified.
        assert_eq!(report.stranded_commits(), if (16..24).contains(&byte) { 6 } else { 7 }, "byte {byte}");
        assert!(disk.contents(report.saved_to().unwrap()).unwrap() == log[frame(2)..frame(10)]);
    }
}

#[test]
fn the_report_describes_the_log_as_it_was_found() {
    let (disk, wal) = fresh();
    assert_eq!((wal.recovery_report().file_bytes(), wal.recovery_report().page_size()), (0, None));
    put(&wal, &[(1, 1)]);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    put(&wal, &[(1, 2), (4, 2)]);
    put(&wal, &[(2, 3)]);
    put_group(&wal, [vec![(5, 4), (6, 4), (7, 4)], vec![(8, 5)]]);
    drop(wal);
    disk.flip_bits(LOG, frame(4) as u64 + 30, 1).unwrap();
    let (len, inspected) = (disk.contents(LOG).unwrap().len() as u64, inspect(&disk, LOG).unwrap());

    let wal = open(&disk);
    for report in [&inspected, wal.recovery_report()] {
        assert_eq!(
            (report.page_size(), report.database_id(), report.file_bytes()),
            (Some(PAGE), Some(7), len)
        );
        assert_eq!((report.valid_frames(), report.committed_frames(), report.commits()), (4, 3, 2));
        assert_eq!((report.last_lsn(), report.page_count()), (Some(Lsn::new(3)), Some(4)));
        assert_eq!((report.damage_offset(), report.stranded_commits()), (Some(frame(4) as u64), 1));
        assert!(!report.needs_salvage());
    }
    assert_eq!(inspected.saved_to(), None);
    assert!(wal.recovery_report().saved_to().unwrap().ends_with("app.db-wal.stranded-1"));
}

#[test]
fn stranded_bytes_are_in_the_log_or_in_their_copy_wherever_the_power_goes() {
    let (disk, stranded) = damaged();
    for (n, moment) in moments(&disk, || open(&disk)).iter().enumerate() {
        for image in cuts(moment, 24) {
            let in_log = image.contents(LOG).unwrap().get(frame(2)..frame(10)) == Some(&stranded);
            assert!(in_log || has_copy(&image, &stranded), "I/O {n}");
            assert_eq!(shown(&open(&image)), (2, vec![1, 2]));
            assert!(has_copy(&image, &stranded), "I/O {n}");
        }
    }
}

#[test]
fn stranded_bytes_that_cannot_be_saved_are_not_cut() {
    let (disk, stranded) = damaged();
    let trial = disk.fork();
    for n in 0..count(&trial, None, || open(&trial)) {
        let failing = disk.fork();
        failing.inject(None, n..=n, Fault::Error(ErrorKind::Other));
        assert!(Wal::open(DB, options(&failing)).is_err());
        assert!(files(&failing) == files(&disk) || has_copy(&failing, &stranded), "I/O {n}");
    }
    let before = files(&disk);
    disk.set_capacity(Some(disk.used() + 4096));
    assert_eq!(Wal::open(DB, options(&disk)).unwrap_err().io_kind(), Some(ErrorKind::StorageFull));
    assert!(files(&disk) == before);
}

#[test]
fn an_earlier_copy_is_never_overwritten() {
    let (disk, stranded) = damaged();
    disk.set_contents("app.db-wal.stranded-1", b"earlier");
    assert!(open(&disk).recovery_report().saved_to().unwrap().ends_with("app.db-wal.stranded-2"));
    assert_eq!(disk.contents("app.db-wal.stranded-1").unwrap(), b"earlier");
    assert!(has_copy(&disk, &stranded));
}
