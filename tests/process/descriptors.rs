//! No file of ours is on descriptors 0 to 2, where a stray print would overwrite it.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use walfold::storage::{OpenMode, OsStorage, Storage, StorageFile};
use walfold::{CheckpointMode, Options, Wal, WalFile, WalFileOptions, write_consolidated_frames};

use crate::common::{fills, put};
use crate::rig::{Folder, PAGE, alone, bare_batch, standard_descriptors_on_files, with_closed, xs};

const CLOSED: [&[i32]; 4] = [&[2], &[1], &[0], &[0, 1, 2]];

/// Real files, with a look at the descriptors after each opening: some files are open only briefly.
#[derive(Debug)]
struct Watched;

fn assert_none_is_taken(by: &Path) {
    let taken = standard_descriptors_on_files();
    assert!(taken.is_empty(), "descriptors {taken:?} are files after opening {}", by.display());
}

impl Storage for Watched {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn StorageFile>> {
        OsStorage::new().open(path, mode).inspect(|_| assert_none_is_taken(path))
    }

    fn create_like(&self, path: &Path, model: &Path) -> io::Result<Box<dyn StorageFile>> {
        OsStorage::new().create_like(path, model).inspect(|_| assert_none_is_taken(path))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        OsStorage::new().resolve(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsStorage::new().rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        OsStorage::new().remove(path)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        OsStorage::new().sync_dir(dir)
    }
}

fn watched() -> Options {
    Options::default().page_size(PAGE).storage(Watched)
}

#[test]
fn a_warning_printed_to_a_closed_standard_error_reaches_no_database() {
    alone(|| {
        let folder = Folder::new();
        folder.connect().execute_batch("CREATE TABLE t(x); INSERT INTO t VALUES (1)").unwrap();
        with_closed(&[2], || {
            let _connection = folder.connect();
            drop(io::stderr().write_all(b"warning: this is no part of any database\n"));
        });
        assert_eq!(xs(&folder.connect()).unwrap(), [1]);
    });
}

#[test]
fn a_new_a_reopened_and_a_read_only_database_keep_off_them() {
    alone(|| {
        for closed in CLOSED {
            let folder = Folder::new();
            with_closed(closed, || {
                let wal = Wal::open(folder.db(), watched()).unwrap();
                put(&wal, &[(1, 1)]);
                wal.checkpoint(CheckpointMode::Truncate).unwrap();
                wal.close().unwrap();
            });
            for options in [watched(), watched().read_only(true)] {
                assert_eq!(with_closed(closed, || fills(&Wal::open(folder.db(), options).unwrap())), [1]);
            }
        }
    });
}

#[test]
fn a_backup_keeps_off_descriptors_that_were_closed_after_opening() {
    alone(|| {
        let wal_folder = Folder::new();
        let wal = Wal::open(wal_folder.db(), watched()).unwrap();
        put(&wal, &[(1, 1)]);
        for closed in CLOSED {
            let copy = Folder::new();
            with_closed(closed, || wal.backup(copy.db()).unwrap());
            assert_eq!(fills(&copy.open()), [1]);
        }
    });
}

#[test]
fn a_bare_log_file_keeps_off_them() {
    alone(|| {
        for closed in CLOSED {
            let folder = Folder::new();
            with_closed(closed, || {
                let path = folder.join("app.db-wal");
                let mut log = WalFile::open(&path, WalFileOptions::default().page_size(PAGE)).unwrap();
                write_consolidated_frames(&mut log, &[bare_batch(1)]).unwrap();
                assert_none_is_taken(&path);
            });
        }
    });
}
