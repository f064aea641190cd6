//! One log for each file, however it is reached.

use std::thread;

use rusqlite::ffi::{SQLITE_MISUSE, SQLITE_READONLY};
use walfold::sqlite::Database;
use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{Error, Options};

use crate::pause::Pause;
use crate::support::{DB, Dir, code, connect, number, open_by_name, run, simulated, vfs, xs};

#[test]
fn every_way_to_a_file_joins_one_log() {
    let dir = Dir::new();
    std::os::unix::fs::symlink(dir.db(), dir.join("link.db")).unwrap();
    let database = Database::open(dir.db(), Options::default()).unwrap();
    run(&connect(&database), "CREATE TABLE t(x)");
    let connections = [
        dir.open(),
        walfold::sqlite::open(dir.join("link.db")).unwrap(),
        walfold::sqlite::open(format!("file:{}?mode=rw", dir.join("./app.db").display())).unwrap(),
        open_by_name(dir.db(), &vfs(Options::default())),
    ];
    connections.iter().for_each(|connection| run(connection, "INSERT INTO t VALUES (1)"));
    for connection in &connections {
        assert_eq!(Database::of(connection).unwrap().wal().metrics().snapshot().commits(), 5);
    }
    assert!(matches!(Database::open(dir.db(), Options::default()), Err(Error::Locked { .. })));
    assert!(Database::of(&Dir::new().stock()).is_none());
}

#[test]
fn the_last_one_out_checkpoints_and_unlocks() {
    let dir = Dir::new();
    let (first, second) = (dir.open(), dir.open());
    run(&first, "CREATE TABLE t(x); INSERT INTO t VALUES (1); BEGIN; INSERT INTO t VALUES (2)");
    drop(first);
    run(&second, "INSERT INTO t VALUES (3)");
    drop(second);
    assert_eq!(dir.join("app.db-wal").metadata().unwrap().len(), 32);
    assert_eq!(xs(&dir.stock()), [1, 3]);
}

#[test]
fn opening_never_collides_with_the_last_close() {
    let dir = Dir::new();
    run(&dir.open(), "CREATE TABLE t(x)");
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (0..60).for_each(|_| run(&dir.open(), "INSERT INTO t VALUES (1)")));
        }
    });
    assert_eq!(number(&dir.stock(), "SELECT count(*) FROM t"), 180);
}

#[test]
fn a_slow_close_delays_the_openers_of_its_own_file_only() {
    let disk = SimDisk::new(1);
    let name = vfs(Options::default().storage(disk.clone()));
    let connection = open_by_name("/simulated/slow.db", &name);
    run(&connection, "CREATE TABLE t AS SELECT 1 x");
    thread::scope(|scope| {
        let pause = Pause::at(&disk, OpKind::Sync, "slow.db");
        scope.spawn(move || drop(connection));
        pause.wait_until_reached();
        let opener = scope.spawn(|| xs(&open_by_name("/simulated/slow.db", &name)));
        run(&Dir::new().open(), "CREATE TABLE t(x)");
        assert!(!opener.is_finished());
        pause.resume();
        assert_eq!(opener.join().unwrap(), [1]);
    });
}

#[test]
fn a_registered_name_carries_its_options_and_cannot_be_taken_twice() {
    let disks = [SimDisk::new(1), SimDisk::new(2)];
    let names = disks.each_ref().map(|disk| vfs(Options::default().storage(disk.clone())));
    let pools = names.each_ref().map(|name| [open_by_name(DB, name), open_by_name(DB, name)]);
    for (x, [writer, reader]) in (0..).zip(&pools) {
        run(writer, &format!("CREATE TABLE t AS SELECT {x} x"));
        assert_eq!(xs(reader), [x]);
    }
    assert!(disks.iter().all(|disk| disk.files().len() == 3));
    assert_eq!(code(walfold::sqlite::register(&names[0], Options::default())), SQLITE_MISUSE);
}

#[test]
fn a_followers_connections_see_each_applied_commit_and_cannot_write() {
    let (disk, leader) = simulated();
    let mut tail = leader.wal().tail_from_now().unwrap();
    leader.wal().backup("/follower.db").unwrap();
    let follower = Database::open("/follower.db", Options::default().storage(disk).follower(true)).unwrap();
    let (writer, reader) = (connect(&leader), connect(&follower));
    for x in 1..5 {
        run(&writer, &format!("INSERT INTO t VALUES ({x})"));
        assert_eq!(xs(&reader), Vec::from_iter(1..x));
        follower.wal().apply(&tail.next().unwrap().unwrap()).unwrap().unwrap().wait().unwrap();
        assert_eq!(xs(&reader), Vec::from_iter(1..=x));
    }
    assert_eq!(code(reader.execute_batch("DELETE FROM t")), SQLITE_READONLY);
}
