//! Processes that are killed or stopped while they hold something.

use rustix::process::Signal;
use walfold::sqlite::Database;

use crate::child;
use crate::common::eventually;
use crate::rig::{Process, database, insert, say, shared, stock};
use crate::support::{Dir, connect, number, run, xs};

#[test]
#[ignore = "runs as a child process"]
pub fn obey() {
    let Some(path) = child::database() else { return };
    let connection = connect(&Database::open(path, shared()).unwrap());
    for sql in std::io::stdin().lines() {
        say(format_args!("{:?}", connection.execute_batch(&sql.unwrap())));
    }
}

fn start(dir: &Dir) -> Process {
    let mut process = Process::start("signals::obey", &dir.db(), "");
    process.run("INSERT INTO t VALUES (1, 0)");
    process
}

#[test]
fn a_killed_writer_or_reader_leaves_nothing_in_the_way() {
    for sql in ["BEGIN IMMEDIATE; DELETE FROM t", "BEGIN; SELECT * FROM t"] {
        let (dir, _database, ours) = database();
        let (mut process, theirs) = (start(&dir), stock(&dir));
        process.run(sql);
        drop(process);
        insert(&ours, 2);
        insert(&theirs, 3);
        eventually("it is cut", || number(&theirs, "PRAGMA wal_checkpoint(TRUNCATE)") == 0);
        assert_eq!(xs(&ours), [1, 2, 3]);
    }
}

#[test]
fn a_stopped_process_that_is_idle_or_only_waiting_delays_nobody() {
    for waits in [false, true] {
        let (dir, _database, ours) = database();
        let (mut process, theirs) = (start(&dir), stock(&dir));
        run(&ours, "BEGIN IMMEDIATE");
        if waits {
            process.tell("INSERT INTO t VALUES (4, 0)");
        }
        // Stopped in the instant of a try, it would be a writer in the middle of its transaction.
        eventually("it is stopped with nothing in hand", || {
            process.signal(Signal::CONT);
            std::thread::sleep(std::time::Duration::from_millis(30));
            process.signal(Signal::STOP);
            let stat = || {
                std::fs::read_to_string(format!("/proc/{}/stat", process.child.id())).unwrap_or(") T".into())
            };
            eventually("it has stopped", || stat().contains(") T"));
            run(&ours, "COMMIT");
            run(&theirs, "PRAGMA busy_timeout = 100");
            let is_free = number(&theirs, "PRAGMA wal_checkpoint(TRUNCATE)") == 0
                && ours.execute_batch("PRAGMA busy_timeout = 100; BEGIN IMMEDIATE").is_ok();
            assert!(is_free || waits);
            is_free || {
                process.signal(Signal::CONT);
                run(&ours, "PRAGMA busy_timeout = 60000; BEGIN IMMEDIATE");
                false
            }
        });
        run(&ours, "INSERT INTO t VALUES (2, 0); COMMIT");
        run(&theirs, "PRAGMA busy_timeout = 60000; INSERT INTO t VALUES (3, 0)");
        process.signal(Signal::CONT);
        if waits {
            assert_eq!(process.hear().unwrap(), "Ok(())");
        }
        process.run("DELETE FROM t WHERE x = 4");
        assert_eq!(xs(&ours), [1, 2, 3]);
    }
}

#[test]
fn a_stopped_reader_blocks_no_commit_and_keeps_its_snapshot() {
    let (dir, _database, ours) = database();
    let mut process = start(&dir);
    process.run("CREATE TEMP TABLE seen(x CHECK (x = 1)); BEGIN; SELECT * FROM sqlite_schema");
    process.signal(Signal::STOP);
    for _ in 0..20 {
        run(&ours, "UPDATE t SET x = x + 1; PRAGMA wal_checkpoint");
    }
    process.signal(Signal::CONT);
    process.run("INSERT INTO seen SELECT x FROM t; COMMIT");
}
