//! Stock SQLite uses the files between two of our openings.

use std::fs;
use std::time::Duration;

use rusqlite::{Connection, ffi};
use walfold::{Error, Options, Position, Wal};

use crate::files::{Files, Site, commit_difference, image, number};

const PAGE: usize = 512;

/// A closed database in WAL mode, with 300 accounts of a page each.
fn accounts() -> Site {
    let site = Site::new();
    let sql = format!(
        "PRAGMA page_size = {PAGE}; PRAGMA journal_mode = WAL;
         CREATE TABLE t(id INTEGER PRIMARY KEY, balance, filler);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 300)
         INSERT INTO t SELECT i, 50, zeroblob(400) FROM n"
    );
    site.sqlite().execute_batch(&sql).unwrap();
    site
}

fn open(site: &Site) -> Wal {
    Wal::open(site.path(), Options::default()).unwrap()
}

fn set(id: u32, balance: u32) -> String {
    format!("UPDATE t SET balance = {balance} WHERE id = {id};")
}

/// Commits what `sql` changes, as one transaction.
fn run(wal: &Wal, sql: &str) {
    commit_difference(wal, &Files { database: image(wal), log: Vec::new() }.folded_by_sqlite(sql));
}

/// A connection that checkpoints when it closes, and leaves the log in place.
#[allow(unsafe_code)]
fn persistent(site: &Site) -> Connection {
    let (connection, mut on) = (site.sqlite(), 1);
    // SAFETY: the connection is open, and this control takes a pointer to an `int`.
    let code = unsafe {
        let (handle, control) = (connection.handle(), ffi::SQLITE_FCNTL_PERSIST_WAL);
        ffi::sqlite3_file_control(handle, c"main".as_ptr(), control, (&raw mut on).cast::<std::ffi::c_void>())
    };
    assert_eq!((code, on), (ffi::SQLITE_OK, 1));
    connection
}

fn total(connection: &Connection) -> i64 {
    number(connection, "SELECT sum(balance) FROM t")
}

/// Flips a bit in the page of the log's frame `frame`, from 0.
fn flip(site: &Site, frame: usize) {
    let mut log = site.files().log;
    log[32 + frame * (24 + PAGE) + 100] ^= 4;
    fs::write(site.path().with_file_name("app.db-wal"), log).unwrap();
}

fn state(wal: &Wal) -> (Position, Vec<u8>) {
    (wal.snapshot().position(), image(wal))
}

#[track_caller]
fn assert_one_history((position, pages): &(Position, Vec<u8>), wal: &Wal) {
    let now = state(wal);
    assert!(now.0 != *position || now.1 == *pages, "{position:?} names two different databases");
}

#[test]
fn a_follower_that_sqlite_has_written_to_does_not_pass_for_its_leader() {
    let (site, copy) = (accounts(), Site::new());
    let leader = open(&site);
    let follow = || Wal::open(copy.path(), Options::default().follower(true));
    let mut tail = leader.tail(leader.backup(copy.path()).unwrap()).unwrap();
    run(&leader, &set(1, 60));
    let follower = follow().unwrap();
    drop(follower.apply(&tail.next_timeout(Duration::ZERO).unwrap().unwrap()).unwrap());
    follower.force_flush().unwrap();
    drop(follower);

    persistent(&copy).execute_batch(&set(2, 70)).unwrap();
    run(&leader, &set(3, 80));
    match follow() {
        Err(Error::Incompatible { .. }) => {}
        opened => assert_one_history(&state(&leader), &opened.unwrap()),
    }
}

#[test]
fn a_commit_that_sqlite_writes_in_place_of_a_torn_one_is_kept() {
    let site = accounts();
    let wal = open(&site);
    (1..=2).for_each(|id| run(&wal, &set(id, 60)));
    drop(wal);

    // Its one frame ends where the torn one did, in front of that one's mark.
    flip(&site, 1);
    let connection = site.sqlite();
    connection.execute_batch(&format!("PRAGMA synchronous = FULL; {}", set(3, 99))).unwrap();
    let killed = site.files().place();
    let shown = Files { database: image(&killed.walfold()), log: Vec::new() }.place();
    assert_eq!(total(&shown.sqlite()), total(&connection), "SQLite's commit is gone");
}

#[test]
fn commits_that_sqlite_writes_over_damaged_ones_give_a_follower_of_those_a_gap() {
    let site = accounts();
    let wal = open(&site);
    (1..=3).for_each(|id| run(&wal, &set(id, 60)));
    let shipped = wal.snapshot().position();
    drop(wal);

    flip(&site, 1);
    persistent(&site).execute_batch(&String::from_iter((4..=6).map(|id| set(id, 70)))).unwrap();
    match Wal::open(site.path(), Options::default()) {
        Err(Error::Damaged { .. } | Error::Incompatible { .. }) => {}
        opened => {
            let tail = opened.unwrap().tail(shipped);
            assert!(matches!(tail, Err(Error::Gap { .. })), "a follower of another history is accepted");
        }
    }
}

#[test]
fn a_chosen_identity_is_not_used_again_however_often_sqlite_deletes_the_log() {
    let site = accounts();
    let open = || Wal::open(site.path(), Options::default().database_id(7)).unwrap();
    let wal = open();
    run(&wal, &set(1, 60));
    let shipped = state(&wal);
    wal.close().unwrap();

    for id in 2..=3 {
        total(&site.sqlite());
        let wal = open();
        run(&wal, &set(id, 70));
        assert_one_history(&shipped, &wal);
        wal.close().unwrap();
    }
}

#[test]
fn a_chosen_identity_is_not_used_again_after_sqlite_recovers_a_new_database() {
    let (site, killed) = (Site::new(), Site::new());
    let open =
        |site: &Site| Wal::open(site.path(), Options::default().page_size(PAGE).database_id(7)).unwrap();
    let wal = open(&site);
    commit_difference(&wal, &accounts().files().database);
    run(&wal, &set(1, 60));
    let shipped = state(&wal);
    for name in ["app.db", "app.db-wal", "app.db-walfold"] {
        fs::copy(site.path().with_file_name(name), killed.path().with_file_name(name)).unwrap();
    }

    total(&killed.sqlite());
    let wal = open(&killed);
    run(&wal, &set(2, 70));
    assert_one_history(&shipped, &wal);
}

#[test]
fn damage_to_a_commit_that_sqlite_has_checkpointed_shows_no_half_of_it() {
    let site = accounts();
    let wal = open(&site);
    run(&wal, &set(100, 50 + 10));
    run(&wal, &(set(100, 50) + &set(101, 50 + 10)));
    drop(wal);

    let before = total(&persistent(&site));
    flip(&site, 2);
    match Wal::open(site.path(), Options::default()) {
        Err(Error::Damaged { .. } | Error::Incompatible { .. }) => {}
        opened => {
            let shown = Files { database: image(&opened.unwrap()), log: Vec::new() }.place();
            assert_eq!(total(&shown.sqlite()), before, "half of a transfer is there");
        }
    }
}

#[test]
fn an_identity_that_outlives_a_checkpoint_by_sqlite_outlives_the_next_opening_too() {
    let site = accounts();
    let wal = open(&site);
    run(&wal, "PRAGMA user_version = 1");
    drop(wal);

    total(&persistent(&site));
    let wal = open(&site);
    run(&wal, "PRAGMA user_version = 2");
    let position = wal.snapshot().position();
    drop(wal);
    assert_eq!(open(&site).snapshot().position(), position);
}

#[test]
fn whatever_sqlite_does_with_a_marked_log_we_open_it_and_show_what_it_left() {
    let write = set(2, 70);
    let visits = [
        String::new(),
        write.clone(),
        format!("PRAGMA wal_checkpoint(RESTART); {write}"),
        format!("{write} PRAGMA wal_checkpoint(TRUNCATE)"),
        format!("PRAGMA journal_size_limit = 1000; PRAGMA wal_checkpoint; {write}"),
        format!("PRAGMA cache_size = 2; BEGIN; UPDATE t SET balance = 9; ROLLBACK; {write}"),
        "DELETE FROM t WHERE id > 9; VACUUM".to_owned(),
    ];
    for sql in &visits {
        for (commits, parameters) in [(0, ""), (2, ""), (0, "psow=0"), (2, "psow=0")] {
            let site = accounts();
            let wal = open(&site);
            (0..commits).for_each(|n| run(&wal, &set(1, 60 + n)));
            drop(wal);

            let connection = site.sqlite_with(parameters);
            connection.execute_batch(&format!("PRAGMA synchronous = FULL; {sql}")).unwrap();
            let left = site.files();
            let killed = left.place();
            let side_file = |site: &Site| site.path().with_file_name("app.db-walfold");
            fs::copy(side_file(&site), side_file(&killed)).unwrap();
            drop(connection);
            for site in [killed, site] {
                assert!(image(&site.walfold()) == left.folded_by_sqlite(""), "{sql} with {parameters:?}");
            }
        }
    }
}
