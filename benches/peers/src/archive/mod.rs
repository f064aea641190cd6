//! The `archive` suite: `walfold archive` beside Litestream, each with its defaults.

mod server;
mod tools;

use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rusqlite::Connection;
use server::Server;
use tools::{Place, Tool};
use walfold::Options;
use walfold::archive::{Archive, ArchiveOptions, open_url};

use crate::Args;
use crate::drive::{Round, Sample};
use crate::report::{compare, fact, scratch, system};
use crate::sql::{Work, on_walfold, per_thread, sharing, stock};

const TOOLS: [Tool; 2] = [Tool::Walfold, Tool::Litestream];
const MIB: f64 = (1 << 20) as f64;
/// The steady work: so many commits, so far apart.
const STEADY: (u32, Duration) = (40_000, Duration::from_millis(1));
const LARGE_BYTES: u64 = 1 << 30;
/// An archiver is given this long to start.
const START: Duration = Duration::from_millis(1500);

pub fn run(args: &Args) -> Result<()> {
    rates(args)?;
    if !args.systems.is_empty() {
        return Ok(());
    }
    TOOLS.into_iter().try_for_each(|tool| steady(args, tool))?;
    large(args)
}

/// About 200 bytes of text, as an application might log.
fn order(rng: &mut fastrand::Rng) -> String {
    let (user, item, cents, token) =
        (rng.u32(..1_000_000), rng.u32(..50_000), rng.u32(..100_000), rng.u128(..));
    let state = ["new", "paid", "shipped", "returned"][rng.usize(..4)];
    format!(
        r#"{{"user":{user},"email":"user{user}@example.com","items":[{{"sku":"SKU-{item:06}","quantity":1}}],"total_cents":{cents},"currency":"EUR","state":"{state}","token":"{token:032x}"}}"#
    )
}

fn insert_order(connection: &Connection, rng: &mut fastrand::Rng) -> Result<()> {
    Ok(connection.prepare_cached("INSERT INTO t(body) VALUES (?)")?.execute([order(rng)]).map(drop)?)
}

fn rows(database: &Path) -> Result<u32> {
    Ok(Connection::open(database)?.query_row("SELECT count(*) FROM t", [], |row| row.get(0))?)
}

/// Returns its seconds and its peak memory.
fn restore(place: &Place<'_>, original: &Path) -> Result<(f64, u64)> {
    let dir = tempfile::tempdir_in(original.parent().context("no folder")?)?;
    Command::new("sync").status()?;
    let (copy, started) = (dir.path().join("copy.db"), Instant::now());
    let peak = place.restore(&copy)?.wait()?;
    let seconds = started.elapsed().as_secs_f64();
    ensure!(rows(&copy)? == rows(original)?, "{} has restored other rows", place.tool.name());
    Ok((seconds, peak))
}

/// The `sql` suite's work, with an archive in a local folder, so that no server takes the cores.
fn rates(args: &Args) -> Result<()> {
    let beside = |tool: Tool| {
        move |round: Round<'_>| -> Result<Sample> {
            let (place, path) = (Place::new(tool, round.dir, None)?, round.dir.join("bench.db"));
            let (_open, archiver) = (tool.open()(&path)?, place.archive(&path, false)?);
            thread::sleep(START);
            let sample = per_thread(round, Work::Insert, tool.open())?;
            archiver.stop().and_then(|_| restore(&place, &path)).map(|_| sample)
        }
    };
    let inside = |round: Round<'_>| {
        let (place, path) = (Place::new(Tool::Walfold, round.dir, None)?, round.dir.join("bench.db"));
        let (database, store) =
            (walfold::sqlite::Database::open(&path, Options::default())?, open_url(&place.url())?);
        let archive = Archive::start(database.wal(), store, ArchiveOptions::default())?;
        let sample = per_thread(round, Work::Insert, on_walfold)?;
        ensure!(archive.close(Duration::MAX)?.last_gap().is_none(), "the archive has fallen behind");
        drop(database);
        restore(&place, &path).map(|_| sample)
    };
    let systems = [
        system("walfold", |round| per_thread(round, Work::Insert, on_walfold)),
        system("walfold + Archive", inside),
        system("sharing", |round| per_thread(round, Work::Insert, sharing)),
        system("sharing + archive", beside(Tool::Walfold)),
        system("sqlite", |round| per_thread(round, Work::Insert, stock)),
        system("sqlite + litestream", beside(Tool::Litestream)),
    ];
    compare(args, "archive", &[16], &systems)
}

fn steady(args: &Args, tool: Tool) -> Result<()> {
    let (dir, root) = (scratch(args)?, scratch(args)?);
    let (server, path) = (Server::start(root.path())?, dir.path().join("bench.db"));
    let (place, connection) = (Place::new(tool, root.path(), Some(&server))?, tool.open()(&path)?);
    let archiver = place.archive(&path, false)?;
    thread::sleep(START);
    let (started, mut rng, mut commits) = (Instant::now(), fastrand::Rng::with_seed(1), Vec::new());
    for number in 0..STEADY.0 {
        thread::sleep((STEADY.1 * number).saturating_sub(started.elapsed()));
        insert_order(&connection, &mut rng)?;
        commits.push(Instant::now());
    }
    thread::sleep(2 * START);
    let served = server.take();
    thread::sleep(Duration::from_secs(20));
    let (idle, peak) = (server.take().len(), archiver.stop()?);

    // No upload that began earlier can have had the commit.
    let uploads =
        Vec::from_iter(served.iter().filter(|request| request.is_put && tool.ships_commits(&request.path)));
    let lag = |commit: &Instant| {
        Some((uploads.iter().find(|upload| upload.began > *commit)?.ended - *commit).as_secs_f64())
    };
    let mut lags: Vec<f64> =
        commits.iter().map(lag).collect::<Option<_>>().context("a commit was never uploaded")?;
    lags.sort_by(f64::total_cmp);
    let fact = |name: &str, value| fact(args, "archive", tool.name(), &format!("steady_{name}"), value);
    fact("median_lag_s", lags[lags.len() / 2]);
    fact("max_lag_s", lags[lags.len() - 1]);
    fact("requests", served.len() as f64);
    fact("puts", served.iter().filter(|request| request.is_put).count() as f64);
    fact("requests_in_20_idle_s", idle as f64);
    fact("stored_mib", place.stored_bytes()? as f64 / MIB);
    fact("archiver_peak_mib", peak as f64 / MIB);
    fact("restore_s", restore(&place, &path)?.0);
    Ok(())
}

/// One snapshot of 1 GiB, restored from the server and straight from its folder.
fn large(args: &Args) -> Result<()> {
    let (dir, root) = (scratch(args)?, scratch(args)?);
    let (server, path) = (Server::start(root.path())?, dir.path().join("bench.db"));
    let (mut connection, mut rng) = (stock(&path)?, fastrand::Rng::with_seed(1));
    while path.metadata()?.len() < LARGE_BYTES {
        let load = connection.transaction()?;
        (0..20_000).try_for_each(|_| insert_order(&load, &mut rng))?;
        load.commit()?;
    }
    drop(connection);
    for (store, server) in [("s3", Some(&server)), ("folder", None)] {
        let (folder, mut places) = (scratch(args)?, Vec::new());
        for tool in TOOLS {
            let place = Place::new(tool, server.map_or(folder.path(), |_| root.path()), server)?;
            // Each starts from the file alone.
            let own = scratch(args)?;
            let copy = own.path().join("bench.db");
            std::fs::copy(&path, &copy)?;
            Command::new("sync").status()?;
            let started = Instant::now();
            let peak = place.archive(&copy, true)?.wait()?;
            let fact = |name: &str, value| {
                fact(args, "archive", tool.name(), &format!("large_{store}_{name}"), value)
            };
            fact("archive_s", started.elapsed().as_secs_f64());
            fact("archiver_peak_mib", peak as f64 / MIB);
            fact("stored_mib", place.stored_bytes()? as f64 / MIB);
            places.push((place, Vec::new()));
        }
        for _ in 0..args.rounds {
            places
                .iter_mut()
                .try_for_each(|(place, rounds)| restore(place, &path).map(|round| rounds.push(round)))?;
            places.reverse();
        }
        for (place, mut rounds) in places {
            rounds.sort_by(|a, b| a.0.total_cmp(&b.0));
            let fact = |name: &str, value| {
                fact(args, "archive", place.tool.name(), &format!("large_{store}_{name}"), value)
            };
            fact("restore_s", rounds[rounds.len() / 2].0);
            fact("restore_peak_mib", rounds.iter().map(|(_, peak)| *peak).max().unwrap_or(0) as f64 / MIB);
        }
    }
    Ok(())
}
