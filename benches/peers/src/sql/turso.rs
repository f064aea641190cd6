//! Turso with `journal_mode = 'mvcc'` and `BEGIN CONCURRENT`, a connection for each thread.

use anyhow::{Context, Result, ensure};
use futures_lite::future::block_on;
use turso::{Builder, Connection, Database, Error};

use super::drive_jobs;
use super::work::{BALANCE, CREDIT, INSERT, Job, RECORD, Work};
use crate::drive::{Round, Sample};

pub fn run(round: Round<'_>, work: Work) -> Result<Sample> {
    let path = round.dir.join("bench.db");
    let database = block_on(Builder::new_local(path.to_str().context("the path is not UTF-8")?).build())?;
    let first = database.connect()?;
    block_on(first.pragma_update("journal_mode", "'mvcc'"))?;
    let (sample, jobs) = drive_jobs(
        round,
        work,
        || block_on(connect(&database)),
        |connection, job| block_on(commit(connection, job)),
    )?;
    let found: i64 = block_on(async { first.prepare(work.count()).await?.query_row(()).await?.get(0) })?;
    ensure!(found == jobs, "{jobs} transactions were done, and {found} found");
    Ok(sample)
}

async fn connect(database: &Database) -> Result<Connection> {
    let connection = database.connect()?;
    connection.pragma_update("synchronous", "FULL").await?;
    Ok(connection)
}

async fn commit(connection: &Connection, job: Job) -> Result<()> {
    loop {
        match attempt(connection, job).await {
            Ok(()) => return Ok(()),
            Err(Error::Busy(_) | Error::BusySnapshot(_)) => {}
            Err(Error::Error(message)) if message.contains("conflict") => {}
            Err(error) => return Err(error.into()),
        }
        if !connection.is_autocommit()? {
            connection.execute("ROLLBACK", ()).await?;
        }
        std::thread::yield_now();
    }
}

async fn attempt(connection: &Connection, job: Job) -> turso::Result<()> {
    let credit =
        async |amount: i64, id: u32| connection.prepare_cached(CREDIT).await?.execute((amount, id)).await;
    connection.prepare_cached("BEGIN CONCURRENT").await?.execute(()).await?;
    match job.work {
        Work::Insert => connection.prepare_cached(INSERT).await?.execute([job.body()]).await?,
        Work::Update => credit(1, job.source).await?,
        Work::Transfer => {
            let balance: i64 =
                connection.prepare_cached(BALANCE).await?.query_row([job.source]).await?.get(0)?;
            let amount = balance.min(10);
            credit(-amount, job.source).await?;
            credit(amount, job.target).await?;
            connection.prepare_cached(RECORD).await?.execute((job.source, job.target, amount)).await?
        }
    };
    connection.prepare_cached("COMMIT").await?.execute(()).await.map(drop)
}
