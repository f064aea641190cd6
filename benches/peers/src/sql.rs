//! The `sql` and `sql-reads` suites: SQLite on walfold, beside SQLite on its own WAL.

use std::path::Path;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use rusqlite::{Connection, OpenFlags};
use walfold::Options;

use crate::Args;
use crate::drive::{Round, Sample, drive};
use crate::pages::image;
use crate::report::{compare, system};

const ROWS: u32 = 100_000;

pub type Open = fn(&Path) -> Result<Connection>;

pub fn on_walfold(path: &Path) -> Result<Connection> {
    prepare(walfold::sqlite::open(path)?)
}

pub fn sharing(path: &Path) -> Result<Connection> {
    static REGISTERED: LazyLock<rusqlite::Result<()>> =
        LazyLock::new(|| walfold::sqlite::register("sharing", Options::default().multi_process(true)));
    REGISTERED.as_ref()?;
    prepare(Connection::open_with_flags_and_vfs(path, OpenFlags::default(), "sharing")?)
}

pub fn stock(path: &Path) -> Result<Connection> {
    prepare(Connection::open(path)?)
}

fn prepare(connection: Connection) -> Result<Connection> {
    connection.busy_timeout(Duration::from_secs(60))?;
    connection.execute_batch(
        "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL;
         CREATE TABLE IF NOT EXISTS t(id INTEGER PRIMARY KEY, body BLOB)",
    )?;
    Ok(connection)
}

pub fn insert(connection: &Connection, number: u32) -> Result<()> {
    connection.prepare_cached("INSERT INTO t(body) VALUES (?)")?.execute([&image(number)[..100]])?;
    Ok(())
}

pub fn commits(args: &Args) -> Result<()> {
    let systems = [
        system("walfold", |round| per_thread(round, on_walfold)),
        system("walfold-sharing", |round| per_thread(round, sharing)),
        system("sqlite-shared", shared),
        system("sqlite-per-thread", |round| per_thread(round, stock)),
    ];
    compare(args, "sql", &[1, 4, 16, 64], &systems)
}

pub fn per_thread(round: Round<'_>, open: Open) -> Result<Sample> {
    let path = round.dir.join("bench.db");
    let mut writers = (0..round.writers).map(|_| Ok((open(&path)?, 0))).collect::<Result<Vec<_>>>()?;
    let sample = drive(round, &mut writers, |(connection, rows)| {
        *rows += 1;
        insert(connection, *rows)
    })?;
    if round.profile {
        eprintln!("{}", walfold::GLOBAL_CONSOLIDATION_METRICS.snapshot());
    }
    let inserted: u32 = writers.into_iter().map(|(_, rows)| rows).sum();
    let found: u32 = open(&path)?.query_row("SELECT count(*) FROM t", [], |row| row.get(0))?;
    ensure!(found == inserted, "{inserted} rows inserted, {found} found after reopening");
    Ok(sample)
}

fn shared(round: Round<'_>) -> Result<Sample> {
    let connection = Mutex::new(stock(&round.dir.join("bench.db"))?);
    drive(round, &mut vec![0; round.writers as usize], |rows| {
        *rows += 1;
        insert(&*connection.lock().map_err(|_| anyhow!("a writer panicked"))?, *rows)
    })
}

pub fn reads(args: &Args) -> Result<()> {
    let systems = [
        system("walfold", |round| point_reads(round, on_walfold, false)),
        system("walfold-sharing", |round| point_reads(round, sharing, false)),
        system("sqlite", |round| point_reads(round, stock, false)),
        system("walfold, with a writer", |round| point_reads(round, on_walfold, true)),
        system("sqlite, with a writer", |round| point_reads(round, stock, true)),
    ];
    compare(args, "sql-reads", &[1, 4], &systems)
}

/// Here `round.writers` threads read.
fn point_reads(round: Round<'_>, open: Open, with_writer: bool) -> Result<Sample> {
    let path = round.dir.join("bench.db");
    let mut writer = open(&path)?;
    let load = writer.transaction()?;
    (0..ROWS).try_for_each(|number| insert(&load, number))?;
    load.commit()?;
    let reader = |seed: u32| Ok((open(&path)?, fastrand::Rng::with_seed(seed.into())));
    let mut readers = (0..round.writers).map(reader).collect::<Result<Vec<_>>>()?;
    std::thread::scope(|scope| {
        let writing =
            with_writer.then(|| scope.spawn(move || drive(round, &mut [writer], |writer| insert(writer, 0))));
        let sample = drive(round, &mut readers, |(connection, rng)| {
            let number = rng.u32(..ROWS);
            let mut select = connection.prepare_cached("SELECT body FROM t WHERE id = ?")?;
            let body: [u8; 100] = select.query_row([number + 1], |row| row.get(0))?;
            ensure!(body == image(number)[..100], "row {number} is wrong");
            Ok(())
        });
        writing.map(|thread| thread.join().map_err(|_| anyhow!("the writer panicked"))?).transpose()?;
        sample
    })
}
