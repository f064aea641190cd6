//! A SQLite database followed live over a pipe, and queried on both ends.
//!
//! `cargo run --release --features sqlite --example replica`

use std::io::{self, BufReader, Read, Write};
use std::thread;

use walfold::sqlite::Database;
use walfold::sqlite::rusqlite::{self, Connection};
use walfold::{CommittedBatch, Options, Wal};

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const ACCOUNTS: u32 = 100;
const OPENING_BALANCE: u32 = 1000;
const TRANSFERS: u32 = 500;
/// The most that the follower will allocate for one commit.
const MAX_BATCH_BYTES: u64 = 16 << 20;

fn main() -> Result {
    let dir = tempfile::tempdir()?;
    let leader = Database::open(dir.path().join("leader.db"), Options::default())?;
    let mut writer = leader.connect()?;
    writer.execute_batch("CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance INTEGER)")?;
    for id in 0..ACCOUNTS {
        writer.execute("INSERT INTO accounts VALUES (?1, ?2)", [id, OPENING_BALANCE])?;
    }

    // The tail first, so that it has every commit that the backup lacks. The follower ignores repeats.
    let tail = leader.wal().tail_from_now()?;
    let start = leader.wal().backup(dir.path().join("follower.db"))?;
    let follower = Database::open(dir.path().join("follower.db"), Options::default().follower(true))?;
    let reader = follower.connect()?;
    println!("the follower starts from a backup at LSN {}", start.lsn());

    let (input, output) = io::pipe()?;
    let sender = thread::spawn(move || send(tail.take(TRANSFERS as usize), output));
    let follower_wal = follower.wal().clone();
    let receiver = thread::spawn(move || receive(input, &follower_wal));

    for number in 0..TRANSFERS {
        transfer(&mut writer, number % ACCOUNTS, (number * 7 + 1) % ACCOUNTS, number % 50 + 1)?;
        // The follower may lag, but it never shows half a transfer.
        assert_eq!(balances(&reader)?.iter().sum::<i64>(), i64::from(ACCOUNTS * OPENING_BALANCE));
    }

    let (expected, last) = (balances(&writer)?, leader.wal().durable_lsn());
    sender.join().expect("the sender panicked")?;
    receiver.join().expect("the receiver panicked")?;

    assert_eq!(follower.wal().durable_lsn(), last);
    assert_eq!(balances(&reader)?, expected);
    assert_eq!(reader.query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0))?, "ok");
    assert!(reader.execute("DELETE FROM accounts", []).is_err(), "a follower is read-only");
    println!("after {TRANSFERS} transfers both are at LSN {last}, with equal balances");
    Ok(())
}

/// A server would send the whole tail, which goes on until the leader closes.
fn send(tail: impl Iterator<Item = walfold::Result<CommittedBatch>>, mut output: impl Write) -> Result {
    for batch in tail {
        batch?.encode(&mut output)?;
    }
    Ok(())
}

/// Ends with its input.
fn receive(input: impl Read, follower: &Wal) -> Result {
    let mut input = BufReader::new(input);
    while let Some(batch) = CommittedBatch::decode(&mut input, MAX_BATCH_BYTES)? {
        // Not waiting for the ticket lets the follower's commits share syncs.
        drop(follower.apply(&batch)?);
    }
    follower.force_flush()?;
    Ok(())
}

fn transfer(connection: &mut Connection, from: u32, to: u32, amount: u32) -> rusqlite::Result<()> {
    let tx = connection.transaction()?;
    tx.execute("UPDATE accounts SET balance = balance - ?2 WHERE id = ?1", [from, amount])?;
    tx.execute("UPDATE accounts SET balance = balance + ?2 WHERE id = ?1", [to, amount])?;
    tx.commit()
}

fn balances(connection: &Connection) -> rusqlite::Result<Vec<i64>> {
    connection.prepare("SELECT balance FROM accounts ORDER BY id")?.query_map([], |row| row.get(0))?.collect()
}
