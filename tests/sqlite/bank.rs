//! Concurrent transfers through kills and power cuts.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader, Read};
use std::sync::Mutex;
use std::thread;

use fastrand::Rng;
use rusqlite::{Connection, ErrorCode};
use walfold::Options;
use walfold::sqlite::Database;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};

use crate::child;
use crate::support::{DB, Dir, assert_intact, connect, number, numbers, patient, run, series};

const ACCOUNTS: u32 = 40;
const WRITERS: u64 = 4;

/// Checkpoints often, so that crashes land in them.
fn options() -> Options {
    Options::default().checkpoint_bytes(128 << 10)
}

/// A transfer is one row, and its trigger moves the money.
fn create(connection: &Connection) {
    let schema = format!(
        "BEGIN;
         CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance, padding);
         INSERT INTO accounts SELECT n, 100, zeroblob(500) FROM {};
         CREATE TABLE transfers(id INTEGER PRIMARY KEY, payer, payee, amount);
         CREATE TRIGGER move AFTER INSERT ON transfers BEGIN
             UPDATE accounts SET balance = balance - new.amount WHERE id = new.payer;
             UPDATE accounts SET balance = balance + new.amount WHERE id = new.payee;
         END;
         COMMIT",
        series(ACCOUNTS)
    );
    run(connection, &schema);
}

/// Transfers in every form of transaction until something fails.
fn work(database: &Database, seed: u64, acknowledge: impl Fn(i64)) -> rusqlite::Result<()> {
    let (connection, mut rng) = (patient(database.connect()?), Rng::with_seed(seed));
    loop {
        let (id, payer, payee) = (rng.i64(0..), rng.u32(1..=ACCOUNTS), rng.u32(1..=ACCOUNTS));
        let read = format!("SELECT balance FROM accounts WHERE id = {payer}");
        let insert = format!("INSERT INTO transfers VALUES ({id}, {payer}, {payee}, ({read}) / 3)");
        let result = match rng.u8(..8) {
            0..3 => connection.execute_batch(&insert),
            3..6 => connection.execute_batch(&format!("BEGIN IMMEDIATE; {insert}; COMMIT")),
            6 => connection.execute_batch(&format!("BEGIN; {read}; {insert}; COMMIT")),
            _ => {
                // What a reader has seen is as good as acknowledged.
                let newest =
                    "SELECT sum(balance), (SELECT max(id) FROM transfers WHERE id < ?1) FROM accounts";
                let (sum, seen): (u32, Option<i64>) =
                    connection.query_row(newest, [id], |row| row.try_into())?;
                assert_eq!(sum, ACCOUNTS * 100);
                seen.into_iter().for_each(&acknowledge);
                continue;
            }
        };
        match result {
            Ok(()) => acknowledge(id),
            Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy) => {
                connection.execute_batch("ROLLBACK").expect("only a deferred transaction is ever busy");
            }
            Err(error) => return Err(error),
        }
    }
}

/// Returns the transfers found.
fn audit(connection: &Connection, acknowledged: &BTreeSet<i64>) -> BTreeSet<i64> {
    assert_intact(connection);
    assert_eq!(number(connection, "SELECT sum(balance) FROM accounts"), i64::from(ACCOUNTS) * 100);
    let unexplained = "SELECT count(*) FROM accounts a WHERE balance != 100
        + (SELECT total(amount) FROM transfers WHERE payee = a.id)
        - (SELECT total(amount) FROM transfers WHERE payer = a.id)";
    assert_eq!(number(connection, unexplained), 0);
    let found = BTreeSet::from_iter(numbers(connection, "SELECT id FROM transfers"));
    assert_eq!(acknowledged.difference(&found).count(), 0, "acknowledged transfers are missing");
    found
}

#[test]
fn transfers_survive_power_cuts() {
    let mut total = 0;
    for seed in 0..6 {
        let (disk, mut rng) = (SimDisk::new(seed), Rng::with_seed(seed));
        let open = || Database::open(DB, options().storage(disk.clone())).unwrap();
        if seed % 2 == 0 {
            create(&connect(&open()));
        } else {
            let in_rollback_mode = Dir::new();
            create(&in_rollback_mode.stock());
            disk.set_contents(DB, &std::fs::read(in_rollback_mode.db()).unwrap());
        }
        let acknowledged = Mutex::new(BTreeSet::new());
        for _ in 0..10 {
            let database = open();
            // Mostly at a sync or a write, since reads are many and change nothing.
            let kind = [Some(OpKind::Sync), Some(OpKind::Write), None][rng.usize(..3)];
            disk.inject(kind, rng.u64(..80).., Fault::PowerCut(Survival::Random));
            thread::scope(|scope| {
                for seed in (0..WRITERS).map(|_| rng.u64(..)) {
                    let acknowledge = |id| _ = acknowledged.lock().unwrap().insert(id);
                    let database = &database;
                    scope.spawn(move || work(database, seed, acknowledge).unwrap_err());
                }
            });
            drop(database);
            disk.clear_hooks();
            disk.restart();

            let mut acknowledged = acknowledged.lock().unwrap();
            let by_stock = audit(&Dir::export(&disk).stock(), &acknowledged);
            *acknowledged = audit(&connect(&open()), &acknowledged);
            assert_eq!(*acknowledged, by_stock, "seed {seed}");
        }
        total += acknowledged.into_inner().unwrap().len();
    }
    assert!(total > 300, "only {total} transfers");
}

#[test]
#[ignore = "runs as a child process"]
fn teller() {
    let Some(path) = child::database() else { return };
    let database = Database::open(path, options()).unwrap();
    let round = number(&connect(&database), "SELECT count(*) FROM transfers") as u64;
    for writer in 0..WRITERS {
        let database = database.clone();
        thread::spawn(move || {
            let failure = work(&database, round * WRITERS + writer, |id| println!("acknowledged {id}"));
            eprintln!("{failure:?}");
            std::process::exit(1);
        });
    }
    // Ends with the parent, should that not kill us.
    io::stdin().read_to_end(&mut Vec::new()).unwrap();
}

#[test]
fn transfers_survive_kills() {
    let (dir, mut rng) = (Dir::new(), Rng::with_seed(1));
    create(&dir.open());
    let mut acknowledged = BTreeSet::new();
    for round in 0..8 {
        let mut teller = child::command("bank::teller", &dir.db()).spawn().unwrap();
        let lines = BufReader::new(teller.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut ids =
            lines.filter_map(|line| Some(line.strip_prefix("acknowledged ")?.parse::<i64>().unwrap()));
        acknowledged.extend(ids.by_ref().take(rng.usize(20..200)));
        teller.kill().unwrap();
        assert_eq!(teller.wait().unwrap().code(), None, "the teller ended by itself");
        acknowledged.extend(ids);

        let copy = dir.crash_copy();
        let found = audit(&if round % 2 == 0 { copy.stock() } else { copy.open() }, &acknowledged);
        // The next teller recovers the files itself, or takes them over from stock SQLite.
        if round % 2 == 1 {
            assert_eq!(audit(&dir.stock(), &acknowledged), found);
        }
    }
}
