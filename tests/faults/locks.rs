//! One user has the files at a time, on real files.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use rusqlite::Connection;
use tempfile::TempDir;
use walfold::storage::OsStorage;
use walfold::{Error, Options, Wal, WalFile, WalFileOptions, inspect};

use crate::common::read;
use crate::neighbour::Place::{ChildProcess, ThisProcess};
use crate::neighbour::Role::*;
use crate::neighbour::{PLACES, enter, serve_if_child};
use crate::rig::{DB, LOG};

const JOURNALS: [&str; 2] = ["WAL", "DELETE"];

fn sqlite_database(journal_mode: &str) -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join(DB);
    let sql = format!("PRAGMA journal_mode = {journal_mode}; CREATE TABLE t(x); INSERT INTO t VALUES (1)");
    Connection::open(&path).unwrap().execute_batch(&sql).unwrap();
    (dir, path)
}

/// Opens the database, and puts a commit in its log.
fn hold(path: &Path) -> Wal {
    let wal = Wal::open(path, Options::default()).unwrap();
    let mut tx = wal.begin().unwrap();
    tx.write_page(2, &read(&wal, &wal.snapshot(), 2)).unwrap();
    wal.commit(tx.seal().unwrap()).unwrap();
    wal
}

#[test]
fn a_second_walfold_is_refused_until_the_first_lets_go() {
    if serve_if_child() {
        return;
    }
    let (_dir, path) = sqlite_database("WAL");
    for (first, second) in
        [(ThisProcess, ThisProcess), (ThisProcess, ChildProcess), (ChildProcess, ThisProcess)]
    {
        for (holder, comer) in [(Walfold, Walfold), (Walfold, ReadOnlyWalfold), (ReadOnlyWalfold, Walfold)] {
            let held = enter(holder, first, &path).unwrap();
            // Twice, since a refusal must not release what refused it.
            assert!((0..2).all(|_| enter(comer, second, &path).is_none()), "{holder:?} {first:?} {second:?}");
            drop(held);
            assert!(enter(comer, second, &path).is_some());
        }
    }
}

#[test]
fn closing_unlocks_though_clones_and_snapshots_live_on() {
    let (dir, path) = sqlite_database("WAL");
    let wal = hold(&path);
    let _snapshot = wal.snapshot();
    let bare = || WalFile::open(dir.path().join(LOG), WalFileOptions::default());
    assert!(matches!(bare(), Err(Error::Locked { .. })));
    wal.close().unwrap();
    let log = bare().unwrap();
    assert!(enter(Walfold, ChildProcess, &path).is_none());
    drop(log);
    assert!(enter(Walfold, ChildProcess, &path).is_some());
}

#[test]
fn sqlite_is_locked_out_by_any_name_whatever_else_this_process_opens_and_closes() {
    for journal_mode in JOURNALS {
        let (dir, path) = sqlite_database(journal_mode);
        let (soft, hard) = (dir.path().join("soft.db"), dir.path().join("hard.db"));
        symlink(&path, &soft).unwrap();
        fs::hard_link(&path, &hard).unwrap();
        let wal = hold(&soft);
        // Each of these closes a descriptor of the files, which would drop a lock of the process.
        let contents = || [DB, LOG].map(|name| fs::read(dir.path().join(name)).unwrap());
        let before = contents();
        assert_eq!(inspect(&OsStorage::new(), dir.path().join(LOG)).unwrap().commits(), 1);

        for place in PLACES {
            for name in [&path, &soft, &hard] {
                for role in [SqliteReader, SqliteWriter, Walfold] {
                    assert!(enter(role, place, name).is_none(), "{role:?} {place:?} {name:?}");
                }
            }
        }
        assert!(contents() == before);
        drop(wal);
        assert!(PLACES.iter().all(|place| enter(SqliteWriter, *place, &path).is_some()));
    }
}

#[test]
fn a_read_only_walfold_keeps_sqlites_writers_out() {
    for journal_mode in JOURNALS {
        let (_dir, path) = sqlite_database(journal_mode);
        let _held = enter(ReadOnlyWalfold, ThisProcess, &path).unwrap();
        assert!(PLACES.iter().all(|place| enter(SqliteWriter, *place, &path).is_none()));
    }
}

#[test]
fn walfold_is_refused_while_sqlite_has_the_database() {
    for journal_mode in JOURNALS {
        for place in PLACES {
            for role in [SqliteReader, SqliteWriter, SqliteExclusive] {
                let (dir, path) = sqlite_database(journal_mode);
                let held = enter(role, place, &path).unwrap();
                let log = || fs::read(dir.path().join(LOG)).ok();
                let before = log();
                for comer in [Walfold, ReadOnlyWalfold, UnprivilegedWalfold] {
                    assert!(enter(comer, ThisProcess, &path).is_none(), "{journal_mode} {place:?} {role:?}");
                }
                assert!(log() == before);
                drop(held);
                assert!(enter(Walfold, ThisProcess, &path).is_some());
            }
        }
    }
}

/// SQLite's locks belong to the process, and go when it closes any descriptor of the file.
#[test]
fn a_refused_open_leaves_this_processs_sqlite_connection_its_lock() {
    for journal_mode in JOURNALS {
        let (_dir, path) = sqlite_database(journal_mode);
        let connection = enter(SqliteReader, ThisProcess, &path).unwrap();
        for comer in [Walfold, ReadOnlyWalfold, UnprivilegedWalfold, Walfold] {
            assert!(enter(comer, ThisProcess, &path).is_none());
            assert!(enter(SqliteExclusive, ChildProcess, &path).is_none(), "{journal_mode}");
            assert!(enter(Walfold, ChildProcess, &path).is_none(), "{journal_mode}");
        }
        drop(connection);
        assert!(enter(SqliteExclusive, ChildProcess, &path).is_some());
    }
}

/// Asked who holds a lock, the system names only one of those who share it.
#[test]
fn a_refused_open_leaves_that_lock_also_when_another_process_shares_it() {
    for order in [[ChildProcess, ThisProcess], [ThisProcess, ChildProcess]] {
        let (_dir, path) = sqlite_database("WAL");
        let [first, second] = order.map(|place| enter(SqliteReader, place, &path).unwrap());
        assert!((0..2).all(|_| enter(Walfold, ThisProcess, &path).is_none()));
        let (_ours, theirs) = if matches!(order[0], ThisProcess) { (first, second) } else { (second, first) };
        drop(theirs);
        assert!(enter(Walfold, ChildProcess, &path).is_none(), "{order:?}");
    }
}

#[test]
fn readers_without_write_access_share_the_files_but_not_with_a_writer() {
    let (_dir, path) = sqlite_database("WAL");
    for place in PLACES {
        let writer = hold(&path);
        assert!(enter(UnprivilegedWalfold, place, &path).is_none());
        writer.close().unwrap();
        let _reader = enter(UnprivilegedWalfold, place, &path).unwrap();
        assert!(enter(UnprivilegedWalfold, ThisProcess, &path).is_some());
        assert!(enter(Walfold, ThisProcess, &path).is_none());
    }
}

#[test]
fn a_reader_without_write_access_sees_sqlites_lock_behind_another_readers() {
    let (_dir, path) = sqlite_database("WAL");
    let _reader = enter(UnprivilegedWalfold, ThisProcess, &path).unwrap();
    let _sqlite = enter(SqliteReader, ChildProcess, &path).unwrap();
    assert!(enter(UnprivilegedWalfold, ThisProcess, &path).is_none());
}

#[test]
fn a_bare_log_and_sqlite_exclude_each_other() {
    for place in PLACES {
        let (dir, path) = sqlite_database("WAL");
        let bare = || WalFile::open(dir.path().join(LOG), WalFileOptions::default());
        let sqlite = enter(SqliteWriter, place, &path).unwrap();
        assert!(matches!(bare(), Err(Error::Locked { .. })));
        drop(sqlite);
        let log = bare().unwrap();
        assert!(enter(SqliteReader, place, &path).is_none());
        drop(log);
        assert!(enter(SqliteReader, place, &path).is_some());
    }
}
