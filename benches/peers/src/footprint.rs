//! Memory and idle CPU, read from Linux's `/proc`.

use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result};
use walfold::{Durability, Options, Wal};

use crate::Args;
use crate::drive::Round;
use crate::pages::{PAGE, image};
use crate::report::{fact, scratch};
use crate::subject::Subject;

/// A field of `/proc/self/status`, in MiB.
fn memory(field: &str) -> Result<f64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)).context("no such field")?;
    Ok(line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<f64>()? / 1024.0)
}

/// The nanoseconds that every thread but the main one has run.
fn background_cpu() -> Result<u64> {
    let mut total = 0;
    for task in fs::read_dir("/proc/self/task")? {
        let task = task?;
        if task.file_name().to_str() != Some(&std::process::id().to_string()) {
            let stat = fs::read_to_string(task.path().join("schedstat"))?;
            total += stat.split(' ').next().context("empty schedstat")?.parse::<u64>()?;
        }
    }
    Ok(total)
}

pub fn footprint(args: &Args) -> Result<()> {
    let dir = scratch(args)?;
    let wal = Wal::open(dir.path().join("bench.db"), Options::default())?;
    let start = Instant::now();
    let mut tx = wal.begin()?;
    (1..=(1 << 30) / PAGE as u32).try_for_each(|page| tx.write_page(page, image(page)))?;
    wal.commit(tx.seal()?)?;
    fact(args, "footprint", "walfold", "gib_transaction_seconds", start.elapsed().as_secs_f64());

    // This waits for the checkpoint, and starts the other background thread too.
    let mut tx = wal.begin()?;
    tx.write_page(1, image(0))?;
    wal.commit_with(tx.seal()?, Durability::Deferred)?;
    fact(args, "footprint", "walfold", "gib_transaction_peak_ratio", memory("VmHWM")? / 1024.0);
    thread::sleep(Duration::from_secs(2));
    let before = background_cpu()?;
    thread::sleep(Duration::from_secs(5));
    fact(args, "footprint", "walfold", "idle_cpu_us_in_5_seconds", (background_cpu()? - before) as f64 / 1e3);
    Ok(())
}

pub fn soak(args: &Args) -> Result<()> {
    const MINUTE: Duration = Duration::from_secs(60);
    let dir = scratch(args)?;
    let (warm_up, think) = (Duration::ZERO, Duration::ZERO);
    let writers = args.writers.first().copied().unwrap_or(16);
    let round = Round {
        dir: dir.path(),
        writers,
        warm_up,
        measured: MINUTE * 10,
        think,
        profile: args.profile,
        is_fresh: true,
    };
    let (sample, ()) = Subject::standard().run_beside(round, |_| {
        (1..=10).try_for_each(|minute| {
            thread::sleep(MINUTE - Duration::from_millis(100));
            memory("VmRSS")
                .map(|mib| fact(args, "soak", "walfold", &format!("resident_mib_at_minute_{minute}"), mib))
        })
    })?;
    fact(args, "soak", "walfold", "per_second", sample.per_second);
    Ok(())
}
