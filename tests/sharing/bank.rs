//! Transfers from a mix of stock and walfold processes that come, go and are killed.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use fastrand::Rng;
use rusqlite::{Connection, ErrorCode};
use walfold::sqlite::Database;

use crate::child;
use crate::common::HANG;
use crate::rig::{Process, argument, say, shared};
use crate::support::{Dir, assert_intact, connect, number, numbers, open_by_name, patient, run, series, vfs};

const ACCOUNTS: u32 = 60;
const TELLERS: usize = 5;

/// A transfer is one row, and its trigger moves the money. Each teller numbers its own from 1.
fn create(path: &Path) {
    let schema = format!(
        "PRAGMA journal_mode = WAL; BEGIN;
         CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance, moves, padding);
         INSERT INTO accounts SELECT n, 100, 0, zeroblob(500) FROM {};
         CREATE TABLE tellers(id INTEGER PRIMARY KEY, transfers);
         CREATE VIEW transfers(teller, payer, payee) AS SELECT 0, 0, 0;
         CREATE TRIGGER move INSTEAD OF INSERT ON transfers BEGIN
             UPDATE accounts SET balance = balance - 7, moves = moves + 1, padding = randomblob(abs(random() % 900)) WHERE id = new.payer;
             UPDATE accounts SET balance = balance + 7 WHERE id = new.payee;
             INSERT INTO tellers VALUES (new.teller, 1) ON CONFLICT DO UPDATE SET transfers = transfers + 1;
         END;
         COMMIT",
        series(ACCOUNTS)
    );
    run(&Connection::open(path).unwrap(), &schema);
}

fn check_sums(connection: &Connection) {
    let sums = "SELECT sum(balance), sum(moves) - (SELECT total(transfers) FROM tellers) = 0 FROM accounts";
    assert_eq!(connection.query_row(sums, [], |row| row.try_into()), Ok((ACCOUNTS * 100, true)));
}

/// `is_durable` is whether its transfers must survive a power cut too.
fn work(open: impl Fn() -> Connection, teller: u32, is_durable: bool) -> ! {
    let (mut rng, mut connection, mut done) = (Rng::with_seed(teller.into()), open(), 0);
    loop {
        let insert = format!(
            "INSERT INTO transfers VALUES ({teller}, {}, {})",
            rng.u32(1..=ACCOUNTS),
            rng.u32(1..=ACCOUNTS)
        );
        let sql = match rng.u16(..400) {
            0..120 => insert,
            120..240 => format!("BEGIN IMMEDIATE; {insert}; COMMIT"),
            240..280 => format!("BEGIN; SELECT count(*) FROM accounts; {insert}; COMMIT"),
            other => {
                match other {
                    280..300 => run(&connection, &format!("BEGIN IMMEDIATE; {insert}; ROLLBACK")),
                    300..304 => {
                        run(&connection, "BEGIN; SELECT count(*) FROM tellers");
                        thread::sleep(Duration::from_millis(rng.u64(..80)));
                        check_sums(&connection);
                        run(&connection, "COMMIT");
                    }
                    304..310 => {
                        let mode = ["PASSIVE", "FULL", "RESTART", "TRUNCATE"][rng.usize(..4)];
                        run(&connection, &format!("PRAGMA busy_timeout = 50; PRAGMA wal_checkpoint({mode})"));
                        connection = patient(connection);
                    }
                    310..316 => {
                        drop(connection);
                        connection = open();
                    }
                    _ => check_sums(&connection),
                }
                continue;
            }
        };
        match connection.execute_batch(&sql) {
            Err(error)
                if sql.starts_with("BEGIN;")
                    && error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) =>
            {
                run(&connection, "ROLLBACK")
            }
            result => {
                result.unwrap();
                done += 1;
                say(format_args!("{teller} {done} {is_durable}"));
            }
        }
    }
}

#[test]
#[ignore = "runs as a child process"]
fn teller() {
    let Some(path) = child::database() else { return };
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        hook(panic);
        std::process::exit(1);
    }));
    let seed: u32 = argument().parse().unwrap();
    let mut rng = Rng::with_seed(seed.into());
    let (is_stock, name) = (rng.u8(..3) == 0, vfs(shared().checkpoint_bytes(128 << rng.u8(10..15))));
    for teller in (0..rng.u32(1..=3)).map(|thread| 4 * seed + thread) {
        let (path, name, is_durable) = (path.clone(), name.clone(), rng.u8(..3) > 0);
        let open = move || {
            let connection = open_by_name(&path, if is_stock { "unix" } else { &name });
            let lax = if is_durable {
                ""
            } else {
                "PRAGMA synchronous = NORMAL; PRAGMA walfold_durability = deferred"
            };
            run(&connection, &format!("PRAGMA cache_size = 4; {lax}"));
            connection
        };
        thread::spawn(move || work(open, teller, is_durable));
    }
    // Ends with the parent, should that not kill us.
    std::io::stdin().lines().for_each(drop);
}

/// Each is a teller and the transfers that it has been told of.
fn audit(connection: &Connection, acknowledged: &BTreeSet<(i64, i64)>) {
    run(connection, "BEGIN");
    check_sums(connection);
    assert_intact(connection);
    let column = |name: &str| numbers(connection, &format!("SELECT {name} FROM tellers ORDER BY id"));
    let found = std::collections::BTreeMap::from_iter(column("id").into_iter().zip(column("transfers")));
    for (teller, count) in acknowledged {
        assert!(found.get(teller) >= Some(count), "teller {teller} has lost transfer {count}");
    }
    run(connection, "COMMIT");
}

/// The teller, the count, and whether that is durable.
fn parse(line: &str) -> (i64, i64, bool) {
    let [teller, count, is_durable] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
    (teller.parse().unwrap(), count.parse().unwrap(), is_durable.parse().unwrap())
}

/// Keeps the tellers at work for `time`, with a kill now and then. Shows `heard` all that they say.
fn open_for_business(path: &Path, seed: u32, time: Duration, mut heard: impl FnMut(&str)) {
    let (mut rng, started, (lines, said)) = (Rng::with_seed(seed.into()), Instant::now(), mpsc::channel());
    let (mut hired, mut staff) = (seed << 16, Vec::new());
    while started.elapsed() < time {
        while staff.len() < TELLERS {
            hired += 1;
            let (mut process, lines) =
                (Process::start("bank::teller", path, &hired.to_string()), lines.clone());
            let pid = rustix::process::Pid::from_child(&process.child);
            let listener = thread::spawn(move || {
                std::iter::from_fn(|| process.hear()).for_each(|line| drop(lines.send(line)));
                process
            });
            staff.push((pid, listener));
        }
        for _ in 0..rng.u32(1..300) {
            heard(&said.recv_timeout(HANG).expect("every teller hangs"));
        }
        // At times all of them, so that the next has to recover.
        for _ in 0..if rng.u8(..8) == 0 || started.elapsed() >= time { TELLERS } else { 1 } {
            let (pid, listener) = staff.swap_remove(rng.usize(..staff.len()));
            rustix::process::kill_process(pid, rustix::process::Signal::KILL).unwrap();
            assert_eq!(listener.join().unwrap().child.wait().unwrap().code(), None, "a teller has failed");
        }
        said.try_iter().for_each(|line| heard(&line));
    }
    for (pid, listener) in staff {
        rustix::process::kill_process(pid, rustix::process::Signal::KILL).unwrap();
        assert_eq!(listener.join().unwrap().child.wait().unwrap().code(), None, "a teller has failed");
    }
    said.try_iter().for_each(|line| heard(&line));
}

fn variable(name: &str, default: u32) -> u32 {
    env::var(name).map_or(default, |value| value.parse().unwrap())
}

/// `WALFOLD_BANK_SECONDS` and `WALFOLD_BANK_SEED` change the run.
#[test]
fn sums_hold_and_no_acknowledged_transfer_is_lost() {
    let (seconds, first, mut transfers) =
        (variable("WALFOLD_BANK_SECONDS", 12), variable("WALFOLD_BANK_SEED", 1), 0);
    for seed in first..first + seconds.div_ceil(4) {
        println!("seed {seed}");
        let (dir, mut acknowledged) = (Dir::new(), BTreeSet::new());
        create(&dir.db());
        // While any walfold has it open, its history goes on.
        let witness = (seed % 2 == 0).then(|| Database::open(dir.db(), shared()).unwrap());
        let start = witness.as_ref().map(|witness| witness.wal().snapshot().position());
        open_for_business(&dir.db(), seed, Duration::from_secs(4), |line| {
            let (teller, count, _) = parse(line);
            acknowledged.remove(&(teller, count - 1));
            acknowledged.insert((teller, count));
            transfers += 1;
        });
        let end = witness.as_ref().map(|witness| witness.wal().snapshot().position());
        assert_eq!(end.map(|end| end.database_id()), start.map(|start| start.database_id()));
        audit(&dir.crash_copy().stock(), &acknowledged);
        let ours = connect(&witness.unwrap_or_else(|| Database::open(dir.db(), shared()).unwrap()));
        audit(&ours, &acknowledged);
        let made = number(&ours, "SELECT sum(transfers) FROM tellers") as u64;
        assert!(start.zip(end).is_none_or(|(start, end)| end.lsn().get() - start.lsn().get() >= made));
    }
    println!("{transfers} transfers");
}

/// The database of `WALFOLD_BANK_FOLDER`, and the list of `WALFOLD_BANK_ACKS`, which is on another disk.
fn files_of_a_power_cut() -> Option<(PathBuf, PathBuf)> {
    Some((
        Path::new(&env::var_os("WALFOLD_BANK_FOLDER")?).join("app.db"),
        env::var_os("WALFOLD_BANK_ACKS")?.into(),
    ))
}

#[test]
#[ignore = "runs until the power is cut"]
fn before_a_power_cut() {
    use std::io::Write;
    let Some((path, list)) = files_of_a_power_cut() else { return };
    let mut list = fs::File::options().create(true).append(true).open(list).unwrap();
    if !path.exists() {
        create(&path.with_extension("new"));
        fs::rename(path.with_extension("new"), &path).unwrap();
        fs::File::open(path.parent().unwrap()).unwrap().sync_all().unwrap();
    }
    let seed = number(
        &open_by_name(&path, &vfs(shared())),
        "SELECT coalesce(max(id), 0) / 4 / 65536 + 1 FROM tellers",
    );
    open_for_business(&path, seed as u32, Duration::MAX, |line| {
        list.write_all(format!("{line}\n").as_bytes()).unwrap()
    });
}

#[test]
#[ignore = "runs after the power was cut"]
fn after_a_power_cut() {
    let Some((path, list)) = files_of_a_power_cut() else { return };
    let lines = fs::read_to_string(list).unwrap();
    let durable = lines.lines().map(parse).filter(|line| line.2).map(|(teller, count, _)| (teller, count));
    audit(&connect(&Database::open(path, shared()).unwrap()), &durable.collect());
}
