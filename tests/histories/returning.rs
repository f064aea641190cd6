//! Files that come back from a backup, or from a visit by stock SQLite.

use std::fs;

use rusqlite::Connection;
use walfold::storage::Storage;
use walfold::storage::sim::{SimDisk, Survival};
use walfold::{Options, Wal};

use crate::common::read;
use crate::rig::*;

#[test]
fn a_commit_by_sqlite_that_ends_at_the_mark_of_a_torn_group_is_kept() {
    let (dir, copy) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (path, log) = (dir.path().join("app.db"), dir.path().join("app.db-wal"));
    let schema = "PRAGMA page_size = 4096; PRAGMA journal_mode = WAL; CREATE TABLE t(x)";
    Connection::open(&path).unwrap().execute_batch(schema).unwrap();

    let wal = Wal::open(&path, Options::default()).unwrap();
    for _ in 0..2 {
        let mut tx = wal.begin().unwrap();
        tx.write_page(1, &read(&wal, &wal.snapshot(), 1)).unwrap();
        wal.commit(tx.seal().unwrap()).unwrap();
    }
    drop(wal);
    // One sector of the second commit never arrived. Its mark did.
    let mut bytes = fs::read(&log).unwrap();
    bytes[5120..5632].fill(0xa5);
    fs::write(&log, bytes).unwrap();

    let stock = Connection::open(&path).unwrap();
    stock.execute_batch("PRAGMA synchronous = FULL; INSERT INTO t VALUES ('acknowledged')").unwrap();
    // What killing SQLite would leave.
    for name in ["app.db", "app.db-wal", "app.db-walfold"] {
        fs::copy(dir.path().join(name), copy.path().join(name)).unwrap();
    }
    let path = copy.path().join("app.db");
    Wal::open(&path, Options::default()).unwrap().close().unwrap();
    let rows = Connection::open(&path).unwrap().query_row("SELECT count(*) FROM t", [], |row| row.get(0));
    assert_eq!(rows, Ok(1i64));
}

#[test]
fn a_backup_from_after_the_last_checkpoint_gives_a_gap_once_it_is_put_back() {
    let (disk, wal) = new_leader();
    commit_many(&wal, 3, 1);
    wal.backup("/copy.db").unwrap();
    commit_many(&wal, 3, 50);
    let follower = follower_of(&wal);
    drop(wal);

    disk.set_contents(DATABASE, &disk.contents("/copy.db").unwrap());
    disk.set_contents(LOG, &disk.contents("/copy.db-wal").unwrap());
    assert_gap(&open(&disk), &follower);
}

#[test]
fn a_configured_identity_is_not_used_again_after_the_log_is_lost_twice() {
    let disk = SimDisk::new(0);
    let open = || Wal::open(DATABASE, options(&disk).database_id(7)).unwrap();
    let mut wal = open();
    commit_many(&wal, 5, 1);
    let follower = follower_of(&wal);
    for _ in 0..2 {
        wal.close().unwrap();
        // As stock SQLite does when it closes.
        disk.remove(LOG.as_ref()).unwrap();
        wal = open();
    }
    assert_gap(&wal, &follower);
}

#[test]
fn a_backup_gives_a_gap_each_time_that_it_is_put_back_after_a_crash() {
    let (mut disk, mut wal) = new_leader();
    commit_many(&wal, 3, 1);
    wal.backup("/copy.db").unwrap();
    let (database, log) = (disk.contents("/copy.db").unwrap(), disk.contents("/copy.db-wal").unwrap());
    let restored = |disk: SimDisk| {
        disk.set_contents(DATABASE, &database);
        disk.set_contents(LOG, &log);
        disk
    };
    for seed in [50, 100] {
        let follower = Wal::open(DATABASE, options(&restored(SimDisk::new(1))).follower(true)).unwrap();
        commit_many(&wal, 3, seed);
        resume(&wal, &follower).unwrap();
        disk = restored(disk.crash_image(0, Survival::Nothing));
        wal = open(&disk);
        assert_gap(&wal, &follower);
    }
}
