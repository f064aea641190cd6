//! Positions, followers and crashes of a shared log.

use std::fs;
use std::os::unix::fs::FileExt;

use walfold::sqlite::Database;
use walfold::{Error, Lsn, Options, Wal};

use crate::common::{HANG, eventually, fills, put};
use crate::rig::{database, insert, open, shared, stock};
use crate::support::{Dir, assert_intact, connect, number, run, series, xs};

#[test]
fn lsns_count_the_commits_that_stock_made_and_checkpointed_while_we_slept() {
    let (dir, database, ours) = database();
    let (theirs, start) = (stock(&dir), database.wal().snapshot().position());
    for x in 1..=9 {
        insert(&theirs, x);
        if x % 4 == 0 {
            run(&theirs, "PRAGMA wal_checkpoint(TRUNCATE)");
        }
    }
    let ends = [open(&dir).snapshot().position(), database.wal().snapshot().position()];
    assert_eq!(
        ends.map(|end| (end.database_id(), end.lsn().get())),
        [(start.database_id(), start.lsn().get() + 9); 2]
    );
    assert!(matches!(database.wal().tail(start), Err(Error::Gap { .. })));

    drop((theirs, ours, database));
    assert_eq!(open(&dir).snapshot().position(), ends[0]);
}

#[test]
fn a_follower_gets_stocks_commits_and_ours_through_every_reset() {
    let ((dir, database, ours), copy) = (database(), Dir::new());
    let (theirs, mut tail) = (stock(&dir), database.wal().tail_from_now().unwrap());
    database.wal().backup(copy.db()).unwrap();
    let follower = Database::open(copy.db(), shared().follower(true)).unwrap();
    let reader = stock(&copy);
    run(&theirs, "PRAGMA synchronous = NORMAL");
    for x in 1..=40 {
        insert(if x % 3 == 0 { &ours } else { &theirs }, x);
        if x % 5 == 0 {
            let mode = ["TRUNCATE", "RESTART"][x as usize % 2];
            eventually(mode, || number(&theirs, &format!("PRAGMA wal_checkpoint({mode})")) == 0);
        }
        follower.wal().apply(&tail.next_timeout(HANG).unwrap().unwrap()).unwrap().unwrap().wait().unwrap();
        assert_eq!(xs(&reader), Vec::from_iter(1..=x));
    }
}

#[test]
fn a_follower_admits_only_readers() {
    let ((dir, leader, _), copy) = (database(), Dir::new());
    leader.wal().backup(copy.db()).unwrap();
    let (early, _follower) = (open(&copy), Wal::open(copy.db(), shared().follower(true)).unwrap());
    for wal in [&early, &open(&copy)] {
        assert_eq!(wal.snapshot().position(), open(&dir).snapshot().position());
        assert!(matches!(wal.begin_exclusive(), Err(Error::NotAllowed { .. })));
    }
    assert!(matches!(Wal::open(copy.db(), shared().follower(true)), Err(Error::Locked { .. })));
    let theirs = stock(&copy);
    run(&theirs, "PRAGMA busy_timeout = 20; SELECT * FROM t");
    theirs.execute_batch("DROP TABLE t").unwrap_err();
}

#[test]
fn a_follower_that_somebody_wrote_to_while_it_was_away_gets_a_gap() {
    let ((_dir, leader, ours), copy) = (database(), Dir::new());
    let mut tail = leader.wal().tail_from_now().unwrap();
    leader.wal().backup(copy.db()).unwrap();
    let _bystander = open(&copy);
    insert(&stock(&copy), 9);
    (1..=2).for_each(|x| insert(&ours, x));
    let follower = Wal::open(copy.db(), shared().follower(true)).unwrap();
    assert!(matches!(follower.apply(&tail.nth(1).unwrap().unwrap()), Err(Error::Gap { .. })));
}

#[test]
fn a_history_goes_on_after_stock_had_it_alone_unless_commits_have_gone_unseen() {
    for stock_resets in [false, true] {
        let (dir, database, ours) = database();
        let theirs = stock(&dir);
        insert(&theirs, 1);
        let left_at = database.wal().snapshot().position();
        drop((ours, database));
        insert(&theirs, 2);
        if stock_resets {
            run(&theirs, "PRAGMA wal_checkpoint(RESTART)");
            (3..9).for_each(|x| insert(&theirs, x));
        }
        match open(&dir).tail(left_at).map(|mut tail| tail.next_timeout(HANG)) {
            Err(Error::Gap { .. }) => assert!(stock_resets),
            next => assert!(!stock_resets && next.unwrap().is_ok()),
        }
    }
}

#[test]
fn after_a_crash_a_position_goes_on_in_our_generation_and_ends_in_stocks() {
    for stock_begins in [false, true] {
        let (dir, database, ours) = database();
        // One that has reset a log before keeps the salts that it finds.
        let theirs = stock(&dir);
        run(&theirs, "PRAGMA wal_checkpoint(TRUNCATE)");
        insert(&ours, 1);
        run(&ours, "PRAGMA wal_checkpoint(TRUNCATE)");
        insert(if stock_begins { &theirs } else { &ours }, 2);
        insert(&ours, 3);
        let (position, crashed) = (database.wal().snapshot().position(), dir.crash_copy());
        let recovered = Database::open(crashed.db(), shared()).unwrap();
        assert_eq!(xs(&connect(&recovered)), [1, 2, 3]);
        assert_eq!(
            recovered.wal().snapshot().position().database_id() != position.database_id(),
            stock_begins
        );
        assert_eq!(recovered.wal().tail(position).is_err(), stock_begins);
    }
}

#[test]
fn a_power_cut_under_stocks_unsynced_commits_is_no_damage_but_a_flip_in_ours_is() {
    let (dir, _database, ours) = database();
    (1..=3).for_each(|x| insert(&ours, x));
    let flipped = dir.crash_copy();
    let theirs = stock(&dir);
    run(&theirs, "PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0");
    (0..20)
        .for_each(|_| run(&theirs, &format!("INSERT INTO t SELECT 9, zeroblob(3000) FROM {}", series(100))));
    let torn = dir.crash_copy();
    let spoil = |dir: &Dir, at| {
        fs::File::options().write(true).open(dir.join("app.db-wal")).unwrap().write_all_at(&[7; 512], at)
    };
    spoil(&torn, 40_960).and_then(|()| spoil(&flipped, 9216)).unwrap();

    for options in [Options::default(), shared()] {
        let torn = torn.crash_copy();
        let recovered = Database::open(torn.db(), options.clone()).unwrap();
        assert!(recovered.wal().recovery_report().saved_to().is_some());
        assert_eq!(xs(&connect(&recovered)), [1, 2, 3]);
        assert_intact(&connect(&recovered));
        assert!(matches!(Wal::open(flipped.db(), options), Err(Error::Damaged { .. })));
    }
}

#[test]
fn an_empty_database_stays_empty_whatever_stands_in_for_it() {
    let dir = Dir::new();
    let wal = open(&dir);
    for crashed in [Wal::open(dir.crash_copy().db(), Options::default()).unwrap(), open(&dir.crash_copy())] {
        assert_eq!((crashed.snapshot().page_count(), crashed.durable_lsn()), (0, Lsn::ZERO));
    }
    drop(wal);
    assert_eq!(fs::read(dir.db()).unwrap(), [0; 0]);

    let wal = open(&dir);
    put(&wal, &[(2, 5)]);
    let crashed = dir.crash_copy();
    assert_eq!([fills(&wal), fills(&open(&dir)), fills(&open(&crashed))], [[0, 5]; 3]);
    drop(wal);
    assert_eq!(fills(&open(&dir)), [0, 5]);
}
