//! Taking turns among systems, and printing each cell's median.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::Args;
use crate::drive::{Round, Sample};

/// One writer needs this long to fill walfold's log once, and so to reach the state in which the
/// preallocated peers start. The `shapes` suite measures the time before that.
const LONE_WARM_UP: Duration = Duration::from_secs(3);

type Run<'a> = Box<dyn Fn(Round<'_>) -> Result<Sample> + 'a>;

pub struct System<'a> {
    name: String,
    run: Run<'a>,
}

pub fn system<'a>(name: impl Into<String>, run: impl Fn(Round<'_>) -> Result<Sample> + 'a) -> System<'a> {
    System { name: name.into(), run: Box::new(run) }
}

pub fn scratch(args: &Args) -> Result<tempfile::TempDir> {
    Ok(tempfile::Builder::new().prefix("walfold-peers-").tempdir_in(&args.dir)?)
}

/// Measures every system at every writer count. The table's ratios are to the first system.
pub fn compare(args: &Args, suite: &str, writers: &[u32], systems: &[System<'_>]) -> Result<()> {
    let systems: Vec<_> =
        systems.iter().filter(|s| args.systems.is_empty() || args.systems.contains(&s.name)).collect();
    ensure!(!systems.is_empty(), "the suite {suite} has none of the systems {:?}", args.systems);
    if !args.json {
        let titles = format!(
            "{:>7} {:>12} {:>7} {:>9} {:>9} {:>10}",
            "writers", "per second", "ratio", "p50 µs", "p99 µs", "max µs"
        );
        println!("{suite:<28} {titles}");
    }
    for &writers in if args.writers.is_empty() { writers } else { &args.writers } {
        let mut samples = vec![Vec::new(); systems.len()];
        for turn in 0..usize::from(args.rounds) {
            // A different system goes first each round.
            for at in (0..systems.len()).map(|n| (n + turn) % systems.len()) {
                let dir = scratch(args)?;
                // Nobody pays for the previous system's dirty pages or deleted files.
                Command::new("sync").status()?;
                let least = if suite == "log" && writers == 1 { LONE_WARM_UP } else { Duration::ZERO };
                let (warm_up, measured, profile) = (args.warm_up.max(least), args.seconds, args.profile);
                let round =
                    Round { dir: dir.path(), writers, warm_up, measured, think: Duration::ZERO, profile };
                samples[at].push((systems[at].run)(round).with_context(|| systems[at].name.clone())?);
            }
        }
        let cells: Vec<_> = samples.iter().map(|rounds| summarize(rounds)).collect();
        for (system, cell) in systems.iter().zip(&cells) {
            print(args, suite, &system.name, writers, cell, cell.per_second / cells[0].per_second);
        }
    }
    Ok(())
}

/// The median of each figure, but the worst of the maxima.
fn summarize(rounds: &[Sample]) -> Sample {
    let sorted = |figure: &dyn Fn(&Sample) -> Option<f64>| {
        let mut values: Vec<f64> = rounds.iter().filter_map(figure).collect();
        values.sort_by(f64::total_cmp);
        values
    };
    let latency = |n: usize| sorted(&|sample| Some(sample.latency?[n]));
    let middle = rounds.len() / 2;
    Sample {
        per_second: sorted(&|sample| Some(sample.per_second))[middle],
        latency: latency(2).last().map(|max| [latency(0)[middle], latency(1)[middle], *max]),
    }
}

fn print(args: &Args, suite: &str, system: &str, writers: u32, cell: &Sample, ratio: f64) {
    if args.json {
        let mut line = json!({"suite": suite, "system": system, "writers": writers, "per_second": cell.per_second.round()});
        for (key, value) in ["p50_us", "p99_us", "max_us"].into_iter().zip(cell.latency.into_iter().flatten())
        {
            line[key] = json!(value);
        }
        return println!("{line}");
    }
    let latency =
        cell.latency.map_or(String::new(), |[p50, p99, max]| format!(" {p50:>9.1} {p99:>9.0} {max:>10.0}"));
    println!("{system:<28} {writers:>7} {:>12.0} {ratio:>7.2}{latency}", cell.per_second);
}

/// A figure that is no rate.
pub fn fact(args: &Args, suite: &str, system: &str, name: &str, value: f64) {
    match args.json {
        true => println!("{}", json!({"suite": suite, "system": system, name: value})),
        false => println!("{system:<12} {name:<36} {value:>12.3}"),
    }
}
