//! A read-only open needs no right to write, and changes no byte.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use walfold::storage::Storage;
use walfold::storage::sim::{Fault, OpKind, SimDisk};
use walfold::{CheckpointMode, Error, Options, Wal};

use crate::history::History;
use crate::rig::*;

/// Opens as on read-only media, and returns what that shows.
fn look(disk: &SimDisk) -> (u64, Vec<u8>) {
    disk.files().iter().for_each(|file| disk.set_read_only(file, true).unwrap());
    for kind in [OpKind::Sync, OpKind::SyncDir] {
        disk.inject(kind, .., Fault::Error(ErrorKind::ReadOnlyFilesystem));
    }
    let before = (files(disk), changes(disk));
    let wal = Wal::open(DB, options(disk).read_only(true)).unwrap();
    let seen = shown(&wal);
    assert!(matches!(wal.begin(), Err(Error::NotAllowed { .. })));
    assert!(matches!(wal.checkpoint(CheckpointMode::Passive), Err(Error::NotAllowed { .. })));
    assert_eq!(wal.recovery_report().saved_to(), None);
    wal.close().unwrap();
    assert!((files(disk), changes(disk)) == before);
    seen
}

#[test]
fn a_read_only_copy_shows_what_recovery_would_wherever_the_power_went() {
    let (disk, wal) = fresh();
    for moment in moments(&disk, || (History::varied(&wal), wal.close().unwrap())) {
        for image in cuts(&moment, 4) {
            assert_eq!(look(&image.fork()), shown(&open(&image)));
        }
    }
}

#[test]
fn a_read_only_open_leaves_stranded_commits_where_they_are() {
    let disk = logged_at_once(5);
    disk.flip_bits(LOG, frame(2) as u64 + 100, 1).unwrap();
    assert_eq!(look(&disk), (2, vec![1, 2]));
}

#[test]
fn a_read_only_open_creates_neither_file() {
    let disk = logged(2);
    open(&disk).close().unwrap();
    disk.remove(Path::new(LOG)).unwrap();
    assert_eq!(look(&disk).1, [1, 2]);

    let empty = SimDisk::new(1);
    let error = Wal::open(DB, options(&empty).read_only(true)).unwrap_err();
    assert_eq!((error.io_kind(), empty.files().len()), (Some(ErrorKind::NotFound), 0));
}

/// The permissions do not bind root, for whom this still shows that nothing changes.
#[test]
fn a_copy_without_write_permission_opens_on_real_files() {
    let (disk, wal) = fresh();
    let history = History::varied(&wal);
    let dir = tempfile::tempdir().unwrap();
    for name in [DB, LOG] {
        fs::write(dir.path().join(name), disk.contents(name).unwrap()).unwrap();
        fs::set_permissions(dir.path().join(name), Permissions::from_mode(0o444)).unwrap();
    }
    fs::set_permissions(dir.path(), Permissions::from_mode(0o555)).unwrap();
    let opened = Wal::open(dir.path().join(DB), Options::default().read_only(true));
    fs::set_permissions(dir.path(), Permissions::from_mode(0o755)).unwrap();

    let wal = opened.unwrap();
    assert_eq!(shown(&wal), history.last());
    wal.close().unwrap();
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 2);
    assert!(
        [DB, LOG].iter().all(|name| fs::read(dir.path().join(name)).unwrap() == disk.contents(name).unwrap())
    );
}
