//! Files that a release has written must open, whole, in every later one.
//!
//! The files in `v1/` were written by release 0.1.0, with version 1 of the formats: `app.db` and
//! `commit-7.batch` by `history`, and the others as the modules say. Never make them anew: a changed
//! format gets a folder of its own, and the tests on this one stay.

#[path = "../common/mod.rs"]
mod common;
mod endings;
mod position;
mod sqlite;
mod storage;

use std::fs;
use std::path::Path;

use common::{fills, put};
use walfold::storage::OsStorage;
use walfold::{CheckpointMode, CommittedBatch, Lsn, Options, Position, Wal, inspect};

const DATABASE: &[u8] = include_bytes!("v1/app.db");
const LOG: &[u8] = include_bytes!("v1/app.db-wal");
const BATCH: &[u8] = include_bytes!("v1/commit-7.batch");
const FRAMES: usize = 3;
const ID: u32 = 0x5741_4c46;

/// Leaves pages in the database, and in the log a shrink and a growth over a hole, before older
/// frames and zeros. Returns the commit that would come next.
fn history(dir: &Path) -> Vec<u8> {
    let path = dir.join("app.db");
    let wal = Wal::open(&path, Options::default().page_size(512).database_id(ID)).unwrap();
    put(&wal, &[(1, 1), (2, 2), (3, 3), (4, 4), (5, 5)]);
    put(&wal, &[(1, 11), (2, 12)]);
    put(&wal, &[(3, 13)]);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    put(&wal, &[(2, 22)]);
    let mut tx = wal.begin().unwrap();
    tx.set_page_count(3).unwrap();
    wal.commit(tx.seal().unwrap()).unwrap();
    put(&wal, &[(5, 25)]);
    fs::copy(&path, dir.join("kept.db")).unwrap();
    fs::copy(dir.join("app.db-wal"), dir.join("kept.db-wal")).unwrap();

    let (mut tail, mut encoded) = (wal.tail_from_now().unwrap(), Vec::new());
    put(&wal, &[(6, 36), (1, 31)]);
    tail.next().unwrap().unwrap().encode(&mut encoded).unwrap();
    encoded
}

fn stored(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/v1").join(name)).unwrap()
}

/// A folder with the stored database `name` and its log, as `app.db` and `app.db-wal`.
fn unpack(name: &str) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("app.db"), stored(&format!("{name}.db"))).unwrap();
    fs::write(dir.path().join("app.db-wal"), stored(&format!("{name}.db-wal"))).unwrap();
    dir
}

fn open_stored(name: &str, options: Options) -> (tempfile::TempDir, Wal) {
    let dir = unpack(name);
    let wal = Wal::open(dir.path().join("app.db"), options).unwrap();
    (dir, wal)
}

#[test]
fn a_version_1_database_opens_with_its_pages_lsn_and_identity_and_takes_commits() {
    let (dir, wal) = open_stored("app", Options::default());
    assert_eq!((wal.page_size(), wal.snapshot().position()), (512, Position::new(ID, Lsn::new(6))));
    assert_eq!(fills(&wal), [11, 22, 13, 0, 25]);
    assert_eq!(put(&wal, &[(1, 41)]), Lsn::new(7));
    wal.close().unwrap();
    assert_eq!(
        fs::read(dir.path().join("app.db")).unwrap(),
        [41, 22, 13, 0, 25].map(|fill| [fill; 512]).concat()
    );
}

#[test]
fn a_version_1_batch_decodes_and_applies() {
    let (_dir, wal) = open_stored("app", Options::default().follower(true));
    let batch = CommittedBatch::decode(BATCH, 1 << 20).unwrap().unwrap();
    assert_eq!((batch.position(), batch.page_count()), (Position::new(ID, Lsn::new(7)), 6));
    wal.apply(&batch).unwrap().unwrap().wait().unwrap();
    assert_eq!(fills(&wal), [31, 22, 13, 0, 25, 36]);
}

#[test]
fn the_same_history_still_gives_the_version_1_bytes() {
    let dir = tempfile::tempdir().unwrap();
    let encoded = history(dir.path());
    assert_eq!(encoded, BATCH);
    assert_eq!(fs::read(dir.path().join("kept.db")).unwrap(), DATABASE);
    // What lies behind the committed frames is no part of the promise.
    let (log, end) = (dir.path().join("kept.db-wal"), 32 + FRAMES * (24 + 512));
    assert_eq!(inspect(&OsStorage::new(), &log).unwrap().committed_frames(), FRAMES as u64);
    assert_eq!(fs::read(log).unwrap()[..end], LOG[..end]);
}
