//! Two halves of a check that needs a machine whose power can be cut. The archive is in `WALFOLD_ARCHIVE_FOLDER`, on
//! that disk, and the database and the acknowledgements are in `WALFOLD_ARCHIVE_HOME`, on another.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use walfold::archive::object_store::local::LocalFileSystem;
use walfold::archive::{self, Archive, RestorePoint};
use walfold::{Options, Wal};

use crate::common::put;
use crate::rig::{PAGE, tiny};

/// As a caller would make it, with no syncs of its own.
fn store() -> LocalFileSystem {
    LocalFileSystem::new_with_prefix(std::env::var("WALFOLD_ARCHIVE_FOLDER").unwrap()).unwrap()
}

fn home(name: &str) -> PathBuf {
    PathBuf::from(std::env::var("WALFOLD_ARCHIVE_HOME").unwrap()).join(name)
}

#[test]
#[ignore = "runs until the power is cut"]
fn before_a_power_cut() {
    let wal = Wal::open(home("app.db"), Options::default().page_size(PAGE)).unwrap();
    let archive = Archive::start(&wal, store(), tiny().retention(Duration::from_millis(100))).unwrap();
    let mut acks = File::options().append(true).create(true).open(home("acks")).unwrap();
    loop {
        let next = wal.durable_lsn().get() + 1;
        let pages = if next % 10 == 1 { 1..=8 } else { 1..=1 };
        archive.wait_for_lsn(put(&wal, &Vec::from_iter(pages.map(|page| (page, next as u8))))).unwrap();
        acks.write_all(format!("{next}\n").as_bytes()).unwrap();
    }
}

#[test]
#[ignore = "needs what a power cut has left"]
fn after_a_power_cut() {
    let acks = fs::read_to_string(home("acks")).unwrap_or_default();
    let Some(acknowledged) = acks.lines().last().map(|lsn| lsn.parse().unwrap()) else { return };
    let (found, dir) = (archive::verify(store()).unwrap(), tempfile::tempdir().unwrap());
    let lsn =
        archive::restore(store(), dir.path().join("copy.db"), RestorePoint::Latest).unwrap().lsn().get();
    assert!(found.damage().is_empty() && lsn >= acknowledged, "{acknowledged}: {found:?}");
    assert_eq!(fs::read(dir.path().join("copy.db")).unwrap()[0], lsn as u8);
}
