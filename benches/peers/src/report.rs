//! Taking turns among systems, and printing each cell's median.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;

use crate::Args;
use crate::drive::{Round, Sample};
use crate::host::Ticks;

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
            "{:>7} {:>12} {:>7} {:>9} {:>9} {:>10} {:>7}",
            "writers", "per second", "ratio", "p50 µs", "p99 µs", "max µs", "steal %"
        );
        println!("{suite:<28} {titles}");
    }
    for &writers in if args.writers.is_empty() { writers } else { &args.writers } {
        let (mut rounds, mut disturbed) = (Vec::new(), Vec::new());
        // On a host that is never quiet, the least disturbed rounds have to do.
        while rounds.len() < args.rounds.into() && disturbed.len() < 2 * usize::from(args.rounds) {
            let round = take_turns(args, writers, &systems, rounds.len() + disturbed.len())?;
            if steal(&round) < args.steal { &mut rounds } else { &mut disturbed }.push(round);
        }
        if !disturbed.is_empty() {
            eprintln!("{} rounds with {writers} writers were disturbed", disturbed.len());
        }
        disturbed.sort_by(|a, b| steal(a).total_cmp(&steal(b)));
        rounds.extend(disturbed.into_iter().take(usize::from(args.rounds) - rounds.len()));
        let of = |at: usize| rounds.iter().map(move |round| round[at]);
        let cell = |at: usize| summarize(&Vec::from_iter(of(at).map(|(sample, _)| sample)));
        for (at, system) in systems.iter().enumerate() {
            let (ratio, steal) = (cell(at).per_second / cell(0).per_second, of(at).map(|(_, steal)| steal));
            print(args, (suite, &system.name, writers), &cell(at), ratio, steal.collect());
        }
    }
    Ok(())
}

/// One round: each system's sample, with the steal meanwhile. A different system goes first each `turn`.
fn take_turns(args: &Args, writers: u32, systems: &[&System<'_>], turn: usize) -> Result<Vec<(Sample, f64)>> {
    let mut samples = vec![Default::default(); systems.len()];
    for at in (0..systems.len()).map(|n| (n + turn) % systems.len()) {
        let dir = scratch(args)?;
        // Nobody pays for the previous system's dirty pages or deleted files.
        Command::new("sync").status()?;
        let (warm_up, measured, profile, is_fresh) = (args.warm_up, args.seconds, args.profile, args.fresh);
        let round =
            Round { dir: dir.path(), writers, warm_up, measured, think: Duration::ZERO, profile, is_fresh };
        let before = Ticks::now();
        samples[at] = ((systems[at].run)(round).with_context(|| systems[at].name.clone())?, before.steal());
    }
    Ok(samples)
}

fn steal(round: &[(Sample, f64)]) -> f64 {
    round.iter().map(|(_, steal)| *steal).fold(0.0, f64::max)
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

fn print(
    args: &Args,
    (suite, system, writers): (&str, &str, u32),
    cell: &Sample,
    ratio: f64,
    steal: Vec<f64>,
) {
    if args.json {
        let mut line = json!({"suite": suite, "system": system, "writers": writers, "per_second": cell.per_second.round()});
        for (key, value) in ["p50_us", "p99_us", "max_us"].into_iter().zip(cell.latency.into_iter().flatten())
        {
            line[key] = json!(value);
        }
        line["steal_percent"] = json!(steal);
        return println!("{line}");
    }
    let latency =
        cell.latency.map_or(String::new(), |[p50, p99, max]| format!(" {p50:>9.1} {p99:>9.0} {max:>10.0}"));
    let steal = steal.into_iter().fold(0.0, f64::max);
    println!("{system:<28} {writers:>7} {:>12.0} {ratio:>7.2}{latency:31} {steal:>7.0}", cell.per_second);
}

/// A figure that is no rate.
pub fn fact(args: &Args, suite: &str, system: &str, name: &str, value: f64) {
    match args.json {
        true => println!("{}", json!({"suite": suite, "system": system, name: value})),
        false => println!("{system:<12} {name:<36} {value:>12.3}"),
    }
}
