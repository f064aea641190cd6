//! What the `sql` suites ask of a database, and what it must hold afterwards.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rusqlite::Connection;

use crate::pages::image;

const ACCOUNTS: u32 = 300_000;

pub const INSERT: &str = "INSERT INTO t(body) VALUES (?)";
pub const BALANCE: &str = "SELECT balance FROM accounts WHERE id = ?";
pub const CREDIT: &str = "UPDATE accounts SET balance = balance + ? WHERE id = ?";
pub const RECORD: &str = "INSERT INTO transfers(source, target, amount) VALUES (?, ?, ?)";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Work {
    /// A row of 100 bytes
    Insert,
    /// A random row of 300,000
    Update,
    /// A read, two updates and an indexed insert
    Transfer,
}

/// One transaction.
#[derive(Clone, Copy, Debug)]
pub struct Job {
    pub work: Work,
    pub source: u32,
    pub target: u32,
}

impl Work {
    /// Has stock SQLite make the file that each round starts from.
    pub fn load(self, path: &Path) -> Result<()> {
        let connection = super::stock(path)?;
        if self != Work::Insert {
            connection.execute_batch(&format!(
                "CREATE TABLE accounts(id INTEGER PRIMARY KEY, balance INTEGER, owner BLOB);
                 CREATE TABLE transfers(id INTEGER PRIMARY KEY, source, target, amount);
                 CREATE INDEX by_source ON transfers(source);
                 WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n LIMIT {ACCOUNTS})
                 INSERT INTO accounts SELECT id, 1000000, randomblob(90) FROM n"
            ))?;
        }
        Ok(())
    }

    pub fn job(self, rng: &mut fastrand::Rng) -> Job {
        Job { work: self, source: rng.u32(1..=ACCOUNTS), target: rng.u32(1..=ACCOUNTS) }
    }

    /// It counts the jobs that were done, and is negative if a transfer is there in part.
    pub fn count(self) -> &'static str {
        match self {
            Work::Insert => "SELECT count(*) FROM t",
            Work::Update => "SELECT sum(balance - 1000000) FROM accounts",
            Work::Transfer => {
                "SELECT iif(sum(balance - 1000000) = 0, (SELECT count(*) FROM transfers), -1) FROM accounts"
            }
        }
    }

    pub fn verify(self, connection: &Connection, jobs: i64) -> Result<()> {
        let found: i64 = connection.query_row(self.count(), [], |row| row.get(0))?;
        ensure!(found == jobs, "{jobs} transactions were done, and {found} found after reopening");
        Ok(())
    }
}

impl Job {
    pub fn body(self) -> &'static [u8] {
        &image(self.source)[..100]
    }

    /// Within somebody else's transaction.
    pub fn run(self, connection: &Connection) -> rusqlite::Result<()> {
        let credit = |amount: i64, id: u32| connection.prepare_cached(CREDIT)?.execute((amount, id));
        match self.work {
            Work::Insert => connection.prepare_cached(INSERT)?.execute([self.body()]),
            Work::Update => credit(1, self.source),
            Work::Transfer => {
                let balance: i64 =
                    connection.prepare_cached(BALANCE)?.query_row([self.source], |row| row.get(0))?;
                let amount = balance.min(10);
                credit(-amount, self.source)?;
                credit(amount, self.target)?;
                connection.prepare_cached(RECORD)?.execute((self.source, self.target, amount))
            }
        }
        .map(drop)
    }

    /// As a transaction of its own.
    pub fn commit(self, connection: &Connection) -> Result<()> {
        if self.work != Work::Transfer {
            return Ok(self.run(connection)?);
        }
        execute(connection, "BEGIN IMMEDIATE")?;
        self.run(connection)?;
        Ok(execute(connection, "COMMIT")?)
    }
}

pub fn execute(connection: &Connection, sql: &str) -> rusqlite::Result<()> {
    connection.prepare_cached(sql)?.execute([]).map(drop)
}
