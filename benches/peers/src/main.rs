//! walfold beside its peers. `docs/benchmarks.md` has the method and the figures.

mod archive;
mod device;
mod drive;
mod footprint;
mod host;
mod logs;
mod pages;
mod processes;
mod recovery;
mod report;
mod scenarios;
mod slow;
mod sql;
mod subject;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Suite {
    /// One 4 KiB page a commit, beside other logs
    Log,
    /// Two threads keep 256 commits in flight
    Pipelined,
    /// Inserts, updates and transfers, beside stock SQLite and, with that feature, Turso
    Sql,
    /// Inserts from several processes
    Processes,
    /// The commands `walfold` and `litestream`, which must be on the PATH
    Archive,
    /// Open a cached 1 GB log, beside stock SQLite
    Recovery,
    /// Point reads, beside stock SQLite
    SqlReads,
    /// Phase timing on, against off
    Timing,
    /// A new log with no warm-up, a 1 GiB database, and 16-page transactions
    Shapes,
    /// Random pages of a 5 GB database, for 20 s
    Large,
    /// Optimistic writers, after one exclusive transaction
    Convoy,
    /// Writers that pause between commits, under each policy
    Think,
    /// A sync slowed by 5 ms, under each policy
    SlowSync,
    /// Snapshot reads, alone and during commits
    Reads,
    /// Gather delays, group sizes and log sizes, and the presets
    Sweep,
    /// Intervals and log sizes for deferred commits
    Bulk,
    /// Peak memory of a 1 GiB transaction, and idle CPU
    Footprint,
    /// Memory over ten minutes of commits
    Soak,
}

#[derive(Debug, Parser)]
#[command(about)]
struct Args {
    suite: Suite,
    /// Print a line of JSON for each cell
    #[arg(long)]
    json: bool,
    /// A folder on the disk to measure
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// Rounds for each cell, of which the median counts
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Measured seconds in each round
    #[arg(long, default_value = "0.8", value_parser = seconds)]
    seconds: Duration,
    /// Unmeasured seconds before them
    #[arg(long, default_value = "0.6", value_parser = seconds)]
    warm_up: Duration,
    /// Only these systems
    #[arg(long, value_delimiter = ',')]
    systems: Vec<String>,
    /// These writer counts instead of the suite's
    #[arg(long, value_delimiter = ',', value_parser = clap::value_parser!(u32).range(1..=1024))]
    writers: Vec<u32>,
    /// Only these works of the suite `sql`
    #[arg(long, value_delimiter = ',')]
    works: Vec<sql::Work>,
    /// Start on a new log, which is still growing
    #[arg(long)]
    fresh: bool,
    /// Run beside so many busy processes
    #[arg(long, default_value_t = 0)]
    busy: u8,
    /// A round is run again, for all systems, if the host takes this percentage of the CPU from any
    #[arg(long, default_value_t = 5.0)]
    steal: f64,
    /// Time walfold's phases and sub-steps, and print its metrics after each round
    #[arg(long)]
    profile: bool,
}

fn seconds(text: &str) -> anyhow::Result<Duration> {
    Ok(Duration::try_from_secs_f64(text.parse()?)?)
}

fn main() -> anyhow::Result<()> {
    if let Ok(order) = std::env::var(processes::ORDER) {
        return processes::write(&order);
    }
    if std::env::var_os(host::SPIN).is_some() {
        return host::spin();
    }
    let args = Args::parse();
    let _busy = (0..args.busy).map(|_| host::start_busy()).collect::<anyhow::Result<Vec<_>>>()?;
    if walfold::storage::OsStorage::is_in_memory(&args.dir)? {
        eprintln!("warning: {} is in memory, where a sync is free", args.dir.display());
    }
    walfold::set_detailed_consolidation_metrics_enabled(args.profile);
    match args.suite {
        Suite::Log => logs::log(&args),
        Suite::Pipelined => logs::pipelined(&args),
        Suite::Sql => sql::commits(&args),
        Suite::Processes => processes::run(&args),
        Suite::Archive => archive::run(&args),
        Suite::Recovery => recovery::run(&args),
        Suite::SqlReads => sql::reads(&args),
        Suite::Timing => scenarios::timing(&args),
        Suite::Shapes => scenarios::shapes(&args),
        Suite::Large => scenarios::large(&args),
        Suite::Convoy => scenarios::convoy(&args),
        Suite::Think => scenarios::think(&args),
        Suite::SlowSync => scenarios::slow_sync(&args),
        Suite::Reads => scenarios::reads(&args),
        Suite::Sweep => scenarios::sweep(&args),
        Suite::Bulk => scenarios::bulk(&args),
        Suite::Footprint => footprint::footprint(&args),
        Suite::Soak => footprint::soak(&args),
    }
}
