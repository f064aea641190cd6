//! A backup is whole or absent, whatever interrupts it.

use std::fs;
use std::io::ErrorKind;

use walfold::storage::sim::{Fault, SimDisk};
use walfold::storage::{OsStorage, Storage};
use walfold::{Options, Position, Wal};

use crate::history::History;
use crate::rig::*;

const COPY: &str = "backups/copy.db";

/// A database that takes several writes to copy.
fn source() -> (SimDisk, Wal, History) {
    let (disk, wal) = fresh();
    let mut history = History::varied(&wal);
    history.put(&wal, &[(300, 6)]);
    (disk, wal, history)
}

/// Whether the backup is there. If so, it must be whole and know its position.
#[track_caller]
fn has_whole_backup(disk: &SimDisk, history: &History) -> bool {
    if disk.contents(COPY).is_err() {
        return false;
    }
    let copy = Wal::open(COPY, Options::default().storage(disk.clone())).unwrap();
    assert_eq!(shown(&copy), history.last());
    assert_eq!(copy.snapshot().position(), Position::new(7, copy.durable_lsn()));
    true
}

#[test]
fn a_backup_cut_at_any_io_is_whole_or_absent() {
    let (disk, wal, history) = source();
    for moment in moments(&disk, || wal.backup(COPY).unwrap()) {
        for image in cuts(&moment, 60) {
            has_whole_backup(&image, &history);
            history.assert_recovers(&image, history.last().0);
        }
    }
}

#[test]
fn a_finished_backup_survives_a_power_cut() {
    let (disk, wal, history) = source();
    wal.backup(COPY).unwrap();
    assert!(cuts(&disk, 8).all(|image| has_whole_backup(&image, &history)));
}

#[test]
fn a_backup_that_fails_at_any_io_leaves_no_half_copy_and_the_database_usable() {
    let (disk, wal, _) = source();
    for n in 0..count(&disk, None, || wal.backup(COPY).unwrap()) {
        let (disk, wal, mut history) = source();
        disk.inject(None, n..=n, Fault::Error(ErrorKind::Other));
        assert_eq!(wal.backup(COPY).unwrap_err().io_kind(), Some(ErrorKind::Other), "I/O {n}");
        if !has_whole_backup(&disk, &history) {
            assert_eq!(disk.files().len(), 3, "I/O {n}");
            wal.backup(COPY).unwrap();
            assert!(has_whole_backup(&disk, &history));
        }
        history.put(&wal, &[(1, 7)]);
        assert_eq!(after_power_cut(&disk), history.last());
    }
}

#[test]
fn a_backup_overwrites_nothing_and_is_not_put_beside_a_hot_journal() {
    for suffix in ["", "-wal", "-partial", "-journal"] {
        let (disk, wal, _) = source();
        disk.set_contents(format!("{COPY}{suffix}"), b"in the way");
        let before = files(&disk);
        let message = wal.backup(COPY).unwrap_err().to_string();
        assert!(message.contains(&format!("{COPY}{suffix}:")), "{message}");
        assert!(files(&disk) == before);
    }
}

#[test]
fn a_file_that_takes_the_backups_name_meanwhile_is_not_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let [partial, taken] = ["copy.db-partial", "copy.db"].map(|name| dir.path().join(name));
    fs::write(&partial, "the backup").unwrap();
    fs::write(&taken, "a newcomer").unwrap();
    assert_eq!(OsStorage::new().rename(&partial, &taken).unwrap_err().kind(), ErrorKind::AlreadyExists);
    assert_eq!(fs::read(&taken).unwrap(), b"a newcomer");
}
