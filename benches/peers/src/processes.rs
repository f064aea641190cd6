//! The `processes` suite: one connection in each of several processes, which are copies of this program.

use std::io::{BufRead, BufReader, Write, stdin};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::Args;
use crate::drive::{Round, Sample, Tally, tally};
use crate::report::{compare, system};
use crate::sql::{Open, insert, on_walfold, sharing, stock};

/// Makes this program a writer. It holds the `Order`.
pub const ORDER: &str = "WALFOLD_PEERS_ORDER";

#[derive(Deserialize, Serialize)]
struct Order<'a> {
    system: &'a str,
    dir: PathBuf,
    warm_up: Duration,
    measured: Duration,
}

#[derive(Deserialize, Serialize)]
struct Outcome {
    rows: u32,
    measured: u64,
    /// Latencies in nanoseconds, and how often each came.
    nanos: Vec<(u64, u64)>,
}

pub fn run(args: &Args) -> Result<()> {
    let systems = ["walfold", "sqlite"].map(|name| system(name, move |round| together(round, name)));
    compare(args, "processes", &[1, 4, 8, 16], &systems)
}

fn opener(system: &str) -> Result<Open> {
    match system {
        "walfold" => Ok(sharing),
        "sqlite" => Ok(stock),
        _ => bail!("no system is called {system}"),
    }
}

fn together(round: Round<'_>, system: &str) -> Result<Sample> {
    let path = round.dir.join("bench.db");
    drop(opener(system)?(&path)?);
    let order = Order { system, dir: round.dir.into(), warm_up: round.warm_up, measured: round.measured };
    let mut writers = Vec::new();
    for _ in 0..round.writers {
        let mut child = Command::new(std::env::current_exe()?)
            .env(ORDER, serde_json::to_string(&order)?)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let mut lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        lines.next().context("a writer could not open the database")??;
        writers.push((child, lines));
    }
    for (child, _) in &mut writers {
        writeln!(child.stdin.as_ref().context("no pipe")?)?;
    }
    let (mut all, mut inserted) = (Tally::new()?, 0);
    for (_, lines) in &mut writers {
        let outcome: Outcome = serde_json::from_str(&lines.next().context("a writer failed")??)?;
        (inserted, all.count) = (inserted + outcome.rows, all.count + outcome.measured);
        outcome.nanos.into_iter().try_for_each(|(nanos, times)| all.nanos.record_n(nanos, times))?;
    }
    for (mut child, _) in writers {
        ensure!(child.wait()?.success(), "a writer failed as it closed");
    }
    let found: u32 = on_walfold(&path)?.query_row("SELECT count(*) FROM t", [], |row| row.get(0))?;
    ensure!(found == inserted, "{inserted} rows inserted, {found} found after reopening");
    Ok(all.sample(round))
}

/// Says when it is ready, starts at a line of input, reports, and closes at the input's end.
pub fn write(order: &str) -> Result<()> {
    let Order { system, dir, warm_up, measured } = serde_json::from_str(order)?;
    let mut writer = [(opener(system)?(&dir.join("bench.db"))?, 0)];
    println!("ready");
    stdin().read_line(&mut String::new())?;
    let round = Round {
        dir: &dir,
        writers: 1,
        warm_up,
        measured,
        think: Duration::ZERO,
        profile: false,
        is_fresh: true,
    };
    let Tally { count, nanos } = tally(round, &mut writer, |(connection, rows)| {
        *rows += 1;
        insert(connection, *rows)
    })?;
    let nanos = nanos.iter_recorded().map(|step| (step.value_iterated_to(), step.count_at_value())).collect();
    println!("{}", serde_json::to_string(&Outcome { rows: writer[0].1, measured: count, nanos })?);
    stdin().read_line(&mut String::new())?;
    Ok(())
}
