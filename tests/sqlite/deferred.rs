//! `PRAGMA walfold_durability = deferred`.

use std::io::{BufRead, BufReader, ErrorKind};
use std::thread;
use std::time::Duration;

use rusqlite::Connection;
use rusqlite::ffi::SQLITE_IOERR;
use walfold::Options;
use walfold::sqlite::Database;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};

use crate::child;
use crate::common::{eventually, unhurried};
use crate::pause::Pause;
use crate::support::{DB, Dir, LOG, assert_intact, code, connect, number, on, run, xs};

fn start(options: Options) -> (SimDisk, Database, Connection) {
    let disk = SimDisk::new(1);
    let database = Database::open(DB, options.storage(disk.clone())).unwrap();
    let connection = connect(&database);
    run(&connection, "CREATE TABLE t(x, v); PRAGMA walfold_durability = deferred");
    (disk, database, connection)
}

fn insert(connection: &Connection, x: i64) {
    run(connection, &format!("INSERT INTO t VALUES ({x}, NULL)"));
}

fn after(disk: &SimDisk, survival: Survival) -> Vec<i64> {
    xs(&connect(&on(&disk.crash_image(0, survival))))
}

#[test]
fn a_commit_is_written_and_visible_before_its_sync_but_tails_wait() {
    let (disk, database, connection) = start(unhurried());
    let (mut tail, syncs) = (database.wal().tail_from_now().unwrap(), disk.count(OpKind::Sync));
    (1..=3).for_each(|x| insert(&connection, x));
    assert_eq!([xs(&connect(&database)), xs(&Dir::export(&disk).stock())], [[1, 2, 3]; 2]);
    assert_eq!((disk.count(OpKind::Sync), after(&disk, Survival::Nothing)), (syncs, vec![]));
    assert!(tail.next_timeout(Duration::ZERO).is_err());

    // One sync covers them all, and the choice was that connection's alone.
    insert(&connect(&database), 4);
    assert_eq!((disk.count(OpKind::Sync), after(&disk, Survival::Nothing)), (syncs + 1, vec![1, 2, 3, 4]));
    assert_eq!(std::iter::from_fn(|| tail.next_timeout(Duration::ZERO).ok()?).count(), 4);
}

#[test]
fn its_sync_comes_though_nobody_waits() {
    let (disk, database, connection) = start(Options::default());
    let before = database.wal().durable_lsn();
    insert(&connection, 1);
    eventually("it is synced", || database.wal().durable_lsn() > before);
    assert_eq!(after(&disk, Survival::Nothing), [1]);
}

#[test]
fn commits_go_on_during_a_sync() {
    let (disk, database, connection) = start(Options::default());
    let pause = Pause::at(&disk, OpKind::Sync, LOG);
    insert(&connection, 1);
    pause.wait_until_reached();
    (2..=9).for_each(|x| insert(&connection, x));
    assert_eq!(xs(&Dir::export(&disk).stock()), Vec::from_iter(1..=9));
    pause.resume();
    database.wal().force_flush().unwrap();
    assert_eq!(after(&disk, Survival::Nothing), Vec::from_iter(1..=9));
}

#[test]
fn it_shows_no_reader_a_synced_commit_before_that_is_durable() {
    let (disk, database, connection) = start(unhurried());
    thread::scope(|scope| {
        let (pause, synced) = (Pause::at(&disk, OpKind::Sync, LOG), connect(&database));
        scope.spawn(move || insert(&synced, 1));
        pause.wait_until_reached();
        let deferred = scope.spawn(move || insert(&connection, 2));
        eventually("it waits", || {
            deferred.is_finished() || database.wal().metrics().snapshot().waiters() == 2
        });
        assert_eq!(xs(&connect(&database)), [0; 0]);
    });
    assert_eq!(xs(&connect(&database)), [1, 2]);
}

#[test]
fn a_power_cut_loses_whole_commits_from_the_end_and_never_a_durable_one() {
    let mut losses = 0;
    for seed in 0..40 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let options = if seed % 2 == 0 { unhurried() } else { Options::default() };
        let (disk, database, connection) = start(options.checkpoint_bytes(rng.u64(1 << 17..1 << 24)));
        let first = database.wal().durable_lsn().get();
        disk.inject(None, rng.u64(..600).., Fault::PowerCut(Survival::Random));
        let mut insert = |x: i64| {
            let len = if rng.u8(..20) == 0 { rng.u32(..2 << 20) } else { 100 };
            connection.execute("INSERT INTO t VALUES (?1, randomblob(?2))", (x, len)).is_ok()
        };
        let returned = (1..).take_while(|x| insert(*x)).count() as u64;
        let durable = database.wal().durable_lsn().get() - first;
        drop((connection, database));
        disk.clear_hooks();
        disk.restart();

        let (by_stock, ours) = (xs(&Dir::export(&disk).stock()), connect(&on(&disk)));
        let found = number(&ours, "SELECT count(*) FROM t");
        assert_intact(&ours);
        assert!((durable..=returned + 1).contains(&(found as u64)), "seed {seed}");
        assert_eq!([xs(&ours), by_stock], [(); 2].map(|()| Vec::from_iter(1..=found)), "seed {seed}");
        losses += u32::from((found as u64) < returned);
    }
    assert!(losses > 5, "only {losses} cuts came before a sync");
}

#[test]
fn a_failed_sync_stops_the_next_statement() {
    let (disk, database, connection) = start(unhurried());
    insert(&connection, 1);
    disk.inject(OpKind::Sync, 0..1, Fault::Error(ErrorKind::Other));
    database.wal().force_flush().unwrap_err();
    assert_eq!(code(connection.execute_batch("SELECT * FROM t")) & 0xff, SQLITE_IOERR);
}

#[test]
#[ignore = "runs as a child process"]
fn writer() {
    let Some(path) = child::database() else { return };
    let database = Database::open(path, unhurried()).unwrap();
    let connection = connect(&database);
    run(&connection, "PRAGMA walfold_durability = deferred");
    for x in number(&connection, "SELECT count(*) FROM t") + 1.. {
        insert(&connection, x);
        println!("returned {x}");
    }
}

#[test]
fn every_commit_that_returned_survives_a_kill() {
    let dir = Dir::new();
    run(&dir.open(), "CREATE TABLE t(x, v)");
    for count in [1, 50, 3000] {
        let mut writer = child::command("deferred::writer", &dir.db()).spawn().unwrap();
        let lines = BufReader::new(writer.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut xs = lines.filter_map(|line| line.strip_prefix("returned ")?.parse::<i64>().ok());
        let seen = xs.nth(count).unwrap();
        writer.kill().unwrap();
        writer.wait().unwrap();
        let last = xs.last().unwrap_or(seen);
        for connection in [dir.crash_copy().stock(), dir.open()] {
            assert!(number(&connection, "SELECT count(*) FROM t") >= last);
        }
    }
}
