//! Two-phase commit: money moves between two accounts, each in a database of its own.
//!
//! 1. Prepare: both logs record the transfer. The two syncs run at once.
//! 2. Commit: both apply it. A transfer is decided as soon as both prepares are durable, so these
//!    commits are deferred: nobody waits for their sync.
//!
//! After a crash, a prepared transfer is applied if the other side has prepared or applied it too,
//! and dropped otherwise. The example runs itself as a child process that dies at each step, and
//! resolves what that leaves.

use std::env;
use std::path::Path;
use std::process::{self, Command};

use futures_lite::future::{block_on, try_zip};
use walfold::{Durability, Options, Result, TransactionFrameBatch, Wal};

const PAGE_SIZE: usize = 4096;
const OPENING_BALANCE: i64 = 100;
const AMOUNT: i64 = 10;
const CRASHED: i32 = 70;

/// Each place where the child can die, and whether the transfer must then have happened.
const CRASHES: [(&str, bool); 5] = [
    ("only the payer prepared", false),
    ("only the payee prepared", false),
    ("both prepared", true),
    ("one applied", true),
    ("both applied, unsynced", true),
];

/// Page 1 of each database.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Account {
    balance: i64,
    /// The number of transfers applied.
    applied: i64,
    /// What the next transfer adds to the balance, or 0 if none is prepared.
    prepared: i64,
}

impl Account {
    fn read(wal: &Wal) -> Result<Account> {
        let mut page = [0; PAGE_SIZE];
        // Unlike a snapshot, a transaction sees deferred commits.
        wal.begin()?.read_page(1, &mut page)?;
        let [balance, applied, prepared] = [0, 1, 2].map(|at| i64::from_le_bytes(page.as_chunks().0[at]));
        Ok(Account { balance, applied, prepared })
    }

    fn stage(self, wal: &Wal) -> Result<TransactionFrameBatch> {
        let mut page = [self.balance, self.applied, self.prepared].map(i64::to_le_bytes).concat();
        page.resize(PAGE_SIZE, 0);
        let mut tx = wal.begin()?;
        tx.write_page(1, &page)?;
        tx.seal()
    }

    fn apply(self) -> Account {
        Account { balance: self.balance + self.prepared, applied: self.applied + 1, prepared: 0 }
    }

    fn resolve(self, other: Account) -> Account {
        let decided = other.applied > self.applied || (other.applied == self.applied && other.prepared != 0);
        if self.prepared != 0 && decided { self.apply() } else { Account { prepared: 0, ..self } }
    }
}

/// The payer's log and the payee's.
struct Bank([Wal; 2]);

impl Bank {
    fn open(dir: &Path) -> Result<Bank> {
        let open = |name| Wal::open(dir.join(name), Options::default());
        Ok(Bank([open("payer.db")?, open("payee.db")?]))
    }

    fn read(&self) -> Result<[Account; 2]> {
        Ok([Account::read(&self.0[0])?, Account::read(&self.0[1])?])
    }

    /// Awaited tickets are flushed by each log's own thread, so this takes one sync's time.
    fn write(&self, accounts: [Account; 2]) -> Result<()> {
        let submit = |side: usize| self.0[side].submit(accounts[side].stage(&self.0[side])?);
        block_on(try_zip(submit(0)?, submit(1)?)).map(drop)
    }

    /// Settles a transfer that a crash interrupted. A crash in here is resolved the same way.
    fn recover(&self) -> Result<()> {
        let [payer, payee] = self.read()?;
        self.write([payer.resolve(payee), payee.resolve(payer)])
    }

    /// Transfers [`AMOUNT`], and ends the process at the step `crash`, with no destructor run.
    fn transfer(&self, crash: &str) -> Result<()> {
        let die_if = |step: &str| {
            if step == crash {
                process::exit(CRASHED);
            }
        };
        let mut accounts = self.read()?;
        (accounts[0].prepared, accounts[1].prepared) = (-AMOUNT, AMOUNT);
        // A crash between the two syncs of `write` leaves just one of them.
        if let Some(side) = CRASHES[..2].iter().position(|(step, _)| *step == crash) {
            self.0[side].commit(accounts[side].stage(&self.0[side])?)?;
            process::exit(CRASHED);
        }
        self.write(accounts)?;
        die_if("both prepared");

        for (wal, account) in self.0.iter().zip(accounts) {
            wal.commit_with(account.apply().stage(wal)?, Durability::Deferred)?;
            if crash == "one applied" {
                wal.force_flush()?;
                process::exit(CRASHED);
            }
        }
        die_if("both applied, unsynced");
        Ok(())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    if let [_, dir, crash] = &env::args().collect::<Vec<_>>()[..] {
        return Ok(Bank::open(Path::new(dir))?.transfer(crash)?);
    }
    let dir = tempfile::tempdir()?;
    Bank::open(dir.path())?.write([Account { balance: OPENING_BALANCE, applied: 0, prepared: 0 }; 2])?;

    let mut applied = 0;
    for (crash, happens) in CRASHES.into_iter().chain([("no crash", true)]) {
        let child = Command::new(env::current_exe()?).arg(dir.path()).arg(crash).status()?;
        assert_eq!(child.code(), Some(if crash == "no crash" { 0 } else { CRASHED }));

        let bank = Bank::open(dir.path())?;
        bank.recover()?;
        applied += i64::from(happens);
        let balances = [OPENING_BALANCE - applied * AMOUNT, OPENING_BALANCE + applied * AMOUNT];
        assert_eq!(bank.read()?, balances.map(|balance| Account { balance, applied, prepared: 0 }));
        println!(
            "{crash:<24} {:<12} balances {balances:?}",
            if happens { "committed" } else { "rolled back" }
        );
    }
    Ok(())
}
