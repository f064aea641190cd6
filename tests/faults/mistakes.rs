//! Ordinary mistakes get a message that names the cause, and change nothing.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use walfold::storage::Storage;
use walfold::storage::sim::SimDisk;
use walfold::{CheckpointMode, Options, Wal};

use crate::common::put;
use crate::rig::*;

#[track_caller]
fn assert_refused(disk: &SimDisk, options: Options, words: &[&str]) {
    let before = (files(disk), changes(disk));
    let message = Wal::open(DB, options).unwrap_err().to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
    assert!((files(disk), changes(disk)) == before);
}

#[test]
fn a_hot_journal_is_refused_and_a_spent_one_is_not() {
    for has_log in [false, true] {
        let disk = logged(2);
        open(&disk).close().unwrap();
        if !has_log {
            disk.remove(Path::new(LOG)).unwrap();
        }
        disk.set_contents("app.db-journal", &[0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7]);
        for mode in MODES {
            assert_refused(&disk, options(&disk).recovery(mode), &["app.db-journal", "hot", "SQLite"]);
        }
        assert_refused(&disk, options(&disk).read_only(true), &["app.db-journal", "hot"]);
        for spent in [&[][..], &[0; 512]] {
            disk.set_contents("app.db-journal", spent);
            assert_eq!(shown(&open(&disk)).1, [1, 2]);
        }
    }
}

#[test]
fn a_page_size_other_than_the_logs_is_refused() {
    let disk = logged(4);
    assert_refused(&disk, options(&disk).page_size(4096), &["page size is 1024", "4096"]);
    open(&disk).close().unwrap();
    assert_refused(&disk, options(&disk).page_size(4096), &["page size is 1024", "4096"]);
}

#[test]
fn a_log_with_another_page_size_than_its_sqlite_database_is_refused() {
    let disk = logged(2);
    let mut database = b"SQLite format 3\0\x10\0".to_vec();
    database.resize(8192, 0);
    disk.set_contents(DB, &database);
    for mode in MODES {
        let options = Options::default().storage(disk.clone()).recovery(mode);
        assert_refused(&disk, options, &["4096", "1024", "another database"]);
    }
}

#[test]
fn a_log_whose_database_is_missing_or_emptied_is_refused() {
    let disk = logged(3);
    let wal = open(&disk);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    put(&wal, &[(1, 9)]);
    drop(wal);
    disk.set_contents(DB, &[]);
    assert_refused(&disk, options(&disk), &[DB, "missing or empty"]);
    for disk in [disk, logged(3)] {
        disk.remove(Path::new(DB)).unwrap();
        assert_refused(&disk, options(&disk), &[DB, "missing"]);
    }
}

#[test]
fn a_file_that_is_no_whole_number_of_pages_is_refused() {
    let disk = SimDisk::new(1);
    disk.set_contents(DB, b"somebody's notes");
    assert_refused(&disk, options(&disk), &[DB, "not a whole number"]);
}

#[test]
fn a_read_only_file_is_refused_for_writing() {
    for file in [DB, LOG] {
        let disk = logged(2);
        disk.set_read_only(file, true).unwrap();
        assert_refused(&disk, options(&disk), &[&format!("cannot open /{file}:")]);
        assert_eq!(Wal::open(DB, options(&disk)).unwrap_err().io_kind(), Some(ErrorKind::PermissionDenied));
    }
}

#[test]
fn a_directory_in_place_of_either_file_is_refused() {
    for name in [DB, LOG] {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join(name)).unwrap();
        let error = Wal::open(dir.path().join(DB), Options::default()).unwrap_err();
        assert_eq!(error.io_kind(), Some(ErrorKind::IsADirectory));
        assert!(error.to_string().contains(&format!("{name}:")), "{error}");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }
}

#[test]
fn a_missing_directory_is_refused_and_not_created() {
    let dir = tempfile::tempdir().unwrap();
    let error = Wal::open(dir.path().join("absent").join(DB), Options::default()).unwrap_err();
    assert_eq!(error.io_kind(), Some(ErrorKind::NotFound));
    assert!(error.to_string().contains("absent"), "{error}");
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[test]
fn a_log_that_is_a_symbolic_link_is_refused_and_its_target_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let target = dir.path().join("notes");
    fs::write(&target, [7; 100]).unwrap();
    std::os::unix::fs::symlink(&target, dir.path().join(LOG)).unwrap();
    let error = Wal::open(dir.path().join(DB), Options::default()).unwrap_err();
    assert!(error.to_string().contains("symbolic link"), "{error}");
    assert_eq!(fs::read(&target).unwrap(), [7; 100]);
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2);
}

#[test]
fn a_journal_beside_no_database_is_a_leftover() {
    let disk = SimDisk::new(1);
    disk.set_contents("app.db-journal", &[0xd9; 512]);
    put(&open(&disk), &[(1, 1)]);
    assert_eq!(after_power_cut(&disk), (1, vec![1]));
}
