//! The `sql` suite: SQLite on walfold, beside what a user would do instead.

mod batcher;
mod reads;
#[cfg(feature = "turso")]
mod turso;
mod work;

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use anyhow::{Result, anyhow};
use clap::ValueEnum;
pub use reads::reads;
use rusqlite::{Connection, OpenFlags};
use walfold::Options;
use walfold::sqlite::Database;
use work::Job;
pub use work::Work;

use crate::Args;
use crate::drive::{AGE_MIB, Round, Sample, drive};
use crate::pages::{PAGE, image};
use crate::report::{compare, scratch, system};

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

/// Not durable: it syncs only at checkpoints.
fn normal(path: &Path) -> Result<Connection> {
    let connection = stock(path)?;
    connection.execute_batch("PRAGMA synchronous=NORMAL")?;
    Ok(connection)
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
    connection.prepare_cached(work::INSERT)?.execute([&image(number)[..100]])?;
    Ok(())
}

pub fn commits(args: &Args) -> Result<()> {
    for &work in if args.works.is_empty() { Work::value_variants() } else { &args.works } {
        let dir = scratch(args)?;
        let loaded = &dir.path().join("loaded.db");
        work.load(loaded)?;
        let on_a_copy = |name: &str, run: fn(Round<'_>, Work) -> Result<Sample>| {
            system(name, move |round| {
                let path = round.dir.join("bench.db");
                copy(loaded, &path)?;
                run(round, work)
            })
        };
        let systems = [
            on_a_copy("walfold", |round, work| per_thread(round, work, on_walfold)),
            on_a_copy("walfold-write", through_write),
            on_a_copy("walfold-sharing", |round, work| per_thread(round, work, sharing)),
            on_a_copy("sqlite-shared", shared),
            on_a_copy("sqlite-per-thread", |round, work| per_thread(round, work, stock)),
            on_a_copy("sqlite-batcher", batcher::run),
            on_a_copy("sqlite-normal", |round, work| per_thread(round, work, normal)),
            #[cfg(feature = "turso")]
            on_a_copy("turso", turso::run),
        ];
        compare(args, &format!("sql-{work:?}").to_lowercase(), &[1, 4, 16, 64], &systems)?;
    }
    Ok(())
}

/// Page by page, as SQLite wrote it: the page cache keeps a file in units as large as its writes.
fn copy(from: &Path, to: &Path) -> Result<()> {
    let mut file = File::create_new(to)?;
    std::fs::read(from)?.chunks(PAGE).try_for_each(|page| file.write_all(page))?;
    Ok(file.sync_all()?)
}

/// Returns `connection`, which must stay open, or the log would start anew.
pub fn aged(round: Round<'_>, connection: Connection) -> Result<Connection> {
    connection.execute_batch("CREATE TABLE IF NOT EXISTS ballast(body)")?;
    for _ in 0..if round.is_fresh { 0 } else { AGE_MIB } {
        connection.execute_batch(
            "BEGIN; DELETE FROM ballast; INSERT INTO ballast VALUES (randomblob(1 << 20)); COMMIT",
        )?;
    }
    Ok(connection)
}

/// Has each thread `commit` jobs through its own of what `connect` gives. Also returns how many were done.
fn drive_jobs<C: Send>(
    round: Round<'_>,
    work: Work,
    connect: impl Fn() -> Result<C>,
    commit: impl Fn(&C, Job) -> Result<()> + Sync,
) -> Result<(Sample, i64)> {
    let writer = |seed: u32| Ok((connect()?, fastrand::Rng::with_seed(seed.into()), 0));
    let mut writers = (0..round.writers).map(writer).collect::<Result<Vec<_>>>()?;
    let before = walfold::GLOBAL_CONSOLIDATION_METRICS.snapshot();
    let sample = drive(round, &mut writers, |(connection, rng, jobs)| {
        *jobs += 1;
        commit(connection, work.job(rng))
    })?;
    if round.profile {
        eprintln!("{}", walfold::GLOBAL_CONSOLIDATION_METRICS.snapshot() - before);
    }
    Ok((sample, writers.into_iter().map(|(.., jobs)| jobs).sum()))
}

pub fn per_thread(round: Round<'_>, work: Work, open: Open) -> Result<Sample> {
    let path = round.dir.join("bench.db");
    let first = aged(round, open(&path)?)?;
    let (sample, jobs) = drive_jobs(round, work, || open(&path), |connection, job| job.commit(connection))?;
    drop(first);
    work.verify(&open(&path)?, jobs).map(|()| sample)
}

fn through_write(round: Round<'_>, work: Work) -> Result<Sample> {
    let path = round.dir.join("bench.db");
    let database = Database::open(&path, Options::default())?;
    aged(round, database.connect()?)?;
    let write = |(): &(), job: Job| Ok(database.write(|connection| job.run(connection))?);
    let (sample, jobs) = drive_jobs(round, work, || Ok(()), write)?;
    drop(database);
    work.verify(&on_walfold(&path)?, jobs).map(|()| sample)
}

fn shared(round: Round<'_>, work: Work) -> Result<Sample> {
    let connection = Mutex::new(aged(round, stock(&round.dir.join("bench.db"))?)?);
    let commit =
        |(): &(), job: Job| job.commit(&*connection.lock().map_err(|_| anyhow!("a writer panicked"))?);
    Ok(drive_jobs(round, work, || Ok(()), commit)?.0)
}
