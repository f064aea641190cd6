//! `Database::write`: each closure is whole or absent, and hears the truth, whatever shares its group.

use std::io::ErrorKind;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::mpsc;
use std::thread;

use futures_lite::future::{block_on, poll_once};
use rusqlite::Connection;
use rusqlite::ffi::*;
use walfold::sqlite::Database;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{Options, Wal};

use crate::common::{HANG, eventually};
use crate::pause::Pause;
use crate::support::{DB, Dir, LOG, assert_intact, code, connect, number, on, run, simulated, xs};

type Work = Box<dyn FnOnce(&Connection) -> rusqlite::Result<()> + Send>;
type Pending<'a> = Pin<Box<dyn Future<Output = rusqlite::Result<()>> + Send + 'a>>;

fn sql(sql: impl Into<String>) -> Work {
    let sql = sql.into();
    Box::new(move |connection| connection.execute_batch(&sql))
}

fn insert(x: i64) -> Work {
    sql(format!("INSERT INTO t VALUES ({x})"))
}

/// Queues `works` while another closure runs, so that they form one group.
fn queue(database: &Database, works: impl IntoIterator<Item = Work>) -> Vec<Pending<'_>> {
    let ((entered, has_entered), (leave, may_leave)) = (mpsc::channel(), mpsc::channel::<()>());
    let holder = database.write_async(move |_| {
        let _ = (entered.send(()), may_leave.recv());
        Ok::<_, rusqlite::Error>(())
    });
    assert!(block_on(poll_once(holder)).is_none());
    has_entered.recv_timeout(HANG).unwrap();
    let mut pending: Vec<Pending<'_>> =
        works.into_iter().map(|work| Box::pin(database.write_async(work)) as _).collect();
    assert!(pending.iter_mut().all(|write| block_on(poll_once(write)).is_none()));
    drop(leave);
    pending
}

/// The extended code of each, or -1 for a panic.
fn outcomes(pending: Vec<Pending<'_>>) -> Vec<i32> {
    let outcome = |write| match catch_unwind(AssertUnwindSafe(|| block_on(write))) {
        Ok(Ok(())) => SQLITE_OK,
        Ok(result) => code(result),
        Err(_) => -1,
    };
    pending.into_iter().map(outcome).collect()
}

fn commits(wal: &Wal) -> u64 {
    wal.metrics().snapshot().commits()
}

fn survivors(disk: &SimDisk) -> Vec<i64> {
    let dir = Dir::export(&disk.crash_image(0, Survival::Nothing));
    assert_intact(&dir.stock());
    xs(&dir.stock())
}

#[test]
fn it_returns_the_closures_own_value_or_error_and_lends_it_what_the_caller_has() {
    #[derive(Debug, PartialEq)]
    enum Refusal {
        TooMany(i64),
        Sql(rusqlite::Error),
    }
    impl From<rusqlite::Error> for Refusal {
        fn from(error: rusqlite::Error) -> Refusal {
            Refusal::Sql(error)
        }
    }
    let ((disk, database), mut tries) = (simulated(), 0);
    let mut add = |x: i64| {
        database.write(|connection| {
            tries += connection.execute("INSERT INTO t VALUES (?)", [x])?;
            Some(number(connection, "SELECT count(*) FROM t"))
                .filter(|count| *count < 3)
                .ok_or(Refusal::TooMany(x))
        })
    };
    assert_eq!([add(1), add(2), add(3)], [Ok(1), Ok(2), Err(Refusal::TooMany(3))]);
    assert_eq!((tries, survivors(&disk)), (3, vec![1, 2]));
}

#[test]
fn no_kind_of_failure_touches_the_others_in_its_group() {
    let going_on = |ending: &'static str| -> Work {
        Box::new(move |connection| {
            for sql in [
                "INSERT INTO t VALUES (90)",
                ending,
                "INSERT INTO t VALUES (91)",
                "BEGIN",
                "INSERT INTO t VALUES (92)",
            ] {
                drop(connection.execute_batch(sql));
            }
            Ok(())
        })
    };
    let then = |rest: &str| sql(format!("INSERT INTO t VALUES (90); {rest}"));
    for journal_mode in ["WAL", "DELETE"] {
        let cases: [(Work, i32); 14] = [
            (then("INSERT INTO t VALUES (1)"), SQLITE_CONSTRAINT_UNIQUE),
            (then("INSERT OR FAIL INTO t VALUES (91), (1)"), SQLITE_CONSTRAINT_UNIQUE),
            (then("INSERT OR ROLLBACK INTO t VALUES (1)"), SQLITE_CONSTRAINT_UNIQUE),
            (then("INSERT INTO t VALUES (666)"), SQLITE_CONSTRAINT_TRIGGER),
            (then("INSERT INTO child VALUES (404)"), SQLITE_CONSTRAINT_FOREIGNKEY),
            (then("COMMIT"), SQLITE_CONSTRAINT_COMMITHOOK),
            (then("ROLLBACK"), SQLITE_ABORT_ROLLBACK),
            (then("BEGIN"), SQLITE_ERROR),
            (then("ROLLBACK; PRAGMA journal_mode = MEMORY; BEGIN; BEGIN"), SQLITE_ERROR),
            (then("ATTACH ':memory:' AS other"), SQLITE_ERROR),
            (going_on("END"), SQLITE_ABORT_ROLLBACK),
            (going_on("INSERT OR ROLLBACK INTO t VALUES (1)"), SQLITE_ABORT_ROLLBACK),
            (
                then(
                    "PRAGMA cache_size = 2; CREATE TABLE big AS SELECT randomblob(3000000); SELECT json(1 || 'x')",
                ),
                SQLITE_ERROR,
            ),
            (Box::new(|connection| insert(90)(connection).map(|()| panic!("a closure's own"))), -1),
        ];
        for (case, (failing, expected)) in cases.into_iter().enumerate() {
            let (disk, database) = simulated();
            let connection = connect(&database);
            run(
                &connection,
                "CREATE TABLE child(x REFERENCES t(x) DEFERRABLE INITIALLY DEFERRED);
                 CREATE TRIGGER no AFTER INSERT ON t WHEN new.x = 666 BEGIN SELECT RAISE(ROLLBACK, 'no'); END",
            );
            run(&connection, &format!("PRAGMA journal_mode = {journal_mode}"));
            let before = commits(database.wal());
            let found = outcomes(queue(&database, [insert(1), insert(2), failing, insert(3)]));
            assert_eq!(found, [0, 0, expected, 0], "case {case}, {journal_mode}");
            assert_eq!(survivors(&disk), [1, 2, 3], "case {case}, {journal_mode}");
            assert!(journal_mode != "WAL" || commits(database.wal()) == before + 1, "case {case}");
        }
    }
}

#[test]
fn one_closure_cannot_mend_anothers_deferred_constraint_but_can_its_own() {
    let (_disk, database) = simulated();
    run(&connect(&database), "CREATE TABLE child(x REFERENCES t(x) DEFERRABLE INITIALLY DEFERRED)");
    let works = [
        sql("INSERT INTO child VALUES (1)"),
        insert(1),
        sql("INSERT INTO child VALUES (2); INSERT INTO t VALUES (2)"),
    ];
    assert_eq!(outcomes(queue(&database, works)), [SQLITE_CONSTRAINT_FOREIGNKEY, 0, 0]);
}

#[test]
fn a_closure_that_is_too_large_is_refused_alone_and_many_that_fit_are_not() {
    let options = Options::default;
    for options in [options().max_transaction_bytes(100 << 10), options().max_log_bytes(100 << 10)] {
        let disk = SimDisk::new(1);
        let database = Database::open(DB, options.storage(disk.clone())).unwrap();
        run(&connect(&database), "CREATE TABLE t(x, v)");
        let sizes = [10, 60_000, 60_000, 10, 200_000, 10, 900_000, 30_000, 30_000, 30_000, 30_000];
        let works =
            (0..).zip(sizes).map(|(x, size)| sql(format!("INSERT INTO t VALUES ({x}, randomblob({size}))")));
        assert_eq!(outcomes(queue(&database, works)), [0, 0, 0, 0, SQLITE_FULL, 0, SQLITE_FULL, 0, 0, 0, 0]);
        assert_eq!(survivors(&disk), [0, 1, 2, 3, 5, 7, 8, 9, 10]);
    }
}

#[test]
fn the_next_group_runs_during_the_sync_and_nobody_hears_or_sees_anything_before_its_own() {
    for fails in [false, true] {
        let (disk, database) = simulated();
        let (reader, pause, (ran, has_run)) =
            (connect(&database), Pause::at(&disk, OpKind::Sync, LOG), mpsc::channel());
        if fails {
            disk.inject(OpKind::Sync, 0..1, Fault::Error(ErrorKind::Other));
        }
        let start = |work: Work| {
            let (database, ran) = (database.clone(), ran.clone());
            let thread =
                thread::spawn(move || database.write(|connection| (work(connection), ran.send(())).0));
            has_run.recv_timeout(HANG).unwrap();
            thread
        };
        let first = start(insert(1));
        pause.wait_until_reached();
        let threads = [first, start(insert(1)), start(sql("SELECT * FROM t")), start(insert(2))];
        eventually("the last is submitted", || database.wal().metrics().snapshot().queue_depth() == 2);
        assert!(xs(&reader).is_empty() && !threads.iter().any(|thread| thread.is_finished()));
        pause.resume();
        let found =
            threads.map(|thread| thread.join().unwrap().map_or_else(|error| code::<()>(Err(error)), |()| 0));
        assert_eq!(found, if fails { [SQLITE_IOERR_FSYNC; 4] } else { [0, SQLITE_CONSTRAINT_UNIQUE, 0, 0] });
        assert!(fails || survivors(&disk) == [1, 2]);
    }
}

#[test]
fn a_full_disk_refuses_the_group_and_the_next_one_goes_on() {
    let (disk, database) = simulated();
    disk.set_capacity(Some(disk.used()));
    let works = [insert(1), sql("CREATE TABLE big AS SELECT randomblob(900000)"), insert(1)];
    assert_eq!(outcomes(queue(&database, works)), [SQLITE_FULL; 3]);
    disk.set_capacity(None);
    database.write(insert(1)).unwrap();
    assert_eq!(survivors(&disk), [1]);
}

#[test]
fn a_table_of_a_group_that_was_refused_is_not_mistaken_for_a_later_one() {
    let (disk, database) = simulated();
    disk.set_capacity(Some(disk.used()));
    assert_eq!(code(database.write(sql("CREATE TABLE lost AS SELECT randomblob(900000)"))), SQLITE_FULL);
    disk.set_capacity(None);
    run(&connect(&database), "CREATE TABLE kept(x)");
    assert!(
        database.write(sql("INSERT INTO lost VALUES (1)")).unwrap_err().to_string().contains("no such table")
    );
    assert_eq!(database.write(|connection| connection.execute("DELETE FROM kept", [])), Ok(0));
}

#[test]
fn a_closure_cannot_make_it_read_only_for_good() {
    let (disk, database) = simulated();
    let works = [insert(1), sql("PRAGMA query_only = ON"), insert(2), insert(3)];
    let found = outcomes(queue(&database, works));
    assert_eq!((found[0], &found[2..], survivors(&disk)), (0, &[SQLITE_READONLY, 0][..], vec![1, 3]));
}

#[test]
fn a_nested_call_a_leaked_statement_and_a_busy_turn_leave_it_usable() {
    let disk = SimDisk::new(1);
    let database =
        Database::open(DB, Options::default().storage(disk.clone()).turn_timeout(Default::default()))
            .unwrap();
    database.write(sql("CREATE TABLE t(x); INSERT INTO t VALUES (1), (2)")).unwrap();
    assert_eq!(code(database.write(|_| database.write(insert(90)))), SQLITE_MISUSE);
    assert_eq!(code(database.write(|_| block_on(database.write_async(insert(90))))), SQLITE_MISUSE);
    let leak: Work = Box::new(|connection| {
        let mut statement = connection.prepare_cached("SELECT x FROM t")?;
        let mut rows = statement.query([])?;
        rows.next()?;
        std::mem::forget(rows);
        insert(3)(connection)
    });
    assert_eq!(outcomes(queue(&database, [leak, insert(4)])), [0, 0]);

    let other = connect(&database);
    run(&other, "BEGIN IMMEDIATE; INSERT INTO t VALUES (5)");
    assert_eq!(code(database.write(insert(90))), SQLITE_BUSY);
    run(&other, "COMMIT");
    database.write(sql("INSERT INTO t SELECT max(x) + 1 FROM t")).unwrap();
    assert_eq!(survivors(&disk), [1, 2, 3, 4, 5, 6]);
}

#[test]
fn dropping_the_futures_and_the_database_cancels_nothing_and_closes_the_log() {
    let (disk, database) = simulated();
    drop(queue(&database, [insert(1), insert(2)]));
    drop(database);
    let database = on(&disk);
    assert_eq!(xs(&connect(&database)), [1, 2]);

    let (owner, (leave, may_leave)) = (database.clone(), mpsc::channel::<()>());
    let last: Work = Box::new(move |connection| (may_leave.recv(), drop(owner), insert(3)(connection)).2);
    drop(queue(&database, [last]));
    drop((database, leave));
    eventually("the log closes", || Database::open(DB, Options::default().storage(disk.clone())).is_ok());
    assert_eq!(survivors(&disk), [1, 2, 3]);
}

#[test]
fn a_read_only_database_refuses_without_running_the_closure() {
    let (disk, database) = simulated();
    drop(database);
    let database = Database::open(DB, Options::default().storage(disk).read_only(true)).unwrap();
    assert_eq!(code::<()>(database.write(|_| panic!("it ran"))), SQLITE_READONLY);
}

#[test]
fn threads_tasks_and_plain_connections_together_leave_exactly_what_was_acknowledged() {
    for (is_shared, page_size) in [(false, 512), (false, 65536), (true, 4096)] {
        let dir = Dir::new();
        let options = Options::default().multi_process(is_shared).checkpoint_bytes(1 << 20);
        let options = if is_shared { options } else { options.page_size(page_size) };
        let database = Database::open(dir.db(), options).unwrap();
        database
            .write(sql("CREATE TABLE t(x UNIQUE, v); CREATE VIRTUAL TABLE words USING fts5(text)"))
            .unwrap();
        let writer = |writer: i64| {
            let (mut rng, connection) = (fastrand::Rng::with_seed(writer as u64), connect(&database));
            let mut attempt = |x: &i64| {
                let ending = ["", "", "", "nonsense", "COMMIT", "ROLLBACK"][rng.usize(..6)];
                let text = format!(
                    "INSERT INTO t VALUES ({x}, randomblob({})); INSERT INTO words VALUES ('w{x}');",
                    rng.u32(..3000)
                );
                match writer % 4 {
                    0 => connection
                        .execute_batch(&format!("BEGIN IMMEDIATE; {text} COMMIT"))
                        .map(|()| true)
                        .unwrap(),
                    1 => block_on(database.write_async(sql(text + ending))).is_ok() || ending.is_empty(),
                    _ => database.write(sql(text + ending)).is_ok() || ending.is_empty(),
                }
            };
            Vec::from_iter((writer * 1000..writer * 1000 + 60).filter(&mut attempt))
        };
        let acknowledged: Vec<i64> = thread::scope(|scope| {
            let threads = Vec::from_iter((0..12).map(|number| scope.spawn(move || writer(number))));
            threads.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        drop(database);
        let stock = dir.stock();
        assert_intact(&stock);
        assert_eq!(xs(&stock), acknowledged);
        assert_eq!(
            number(&stock, "SELECT count(*) FROM words WHERE words MATCH 'w*'"),
            acknowledged.len() as i64
        );
    }
}
