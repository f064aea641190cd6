//! `walfold bench`: group commit on this disk, beside one sync a commit.

mod draw;
mod profile;
mod trial;
mod workload;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use walfold::storage::OsStorage;

use crate::args::{Bench, Gather};
use crate::failure::{Failure, Result};
use crate::output::{self, Report};
use crate::text::counted;
use trial::Trial;

/// Set by Ctrl-C, so that the scratch folder is removed on the way out.
static INTERRUPTED: AtomicBool = AtomicBool::new(false);

#[derive(Debug, Serialize)]
pub struct Results {
    dir: String,
    in_memory: bool,
    page_size: usize,
    seconds: f64,
    gather: Gather,
    results: Vec<Comparison>,
}

#[derive(Debug, Serialize)]
struct Comparison {
    threads: u32,
    speedup: f64,
    sync_each: Trial,
    walfold: Trial,
}

pub fn run(args: &Bench) -> Result<Results> {
    ctrlc::set_handler(|| INTERRUPTED.store(true, Relaxed))
        .map_err(|error| Failure::error(format!("cannot catch Ctrl-C: {error}")))?;
    let unusable = |error| Failure::io("use the folder", &args.dir, &error);
    let dir = args.dir.canonicalize().map_err(unusable)?;
    if !dir.is_dir() {
        return Err(unusable(std::io::ErrorKind::NotADirectory.into()));
    }
    let in_memory = OsStorage::is_in_memory(&dir).map_err(unusable)?;
    if in_memory {
        output::note(format_args!(
            "warning: {} is in memory (tmpfs), where a sync is free; name a folder on a real disk",
            dir.display()
        ));
    }

    walfold::set_commit_phase_timing_enabled(args.profile);
    let is_baseline = args.gather == Gather::Off;
    let progress = progress_bar(args.threads.len() * if is_baseline { 1 } else { 2 });
    let measure = |threads: u32, gather| {
        progress.set_message(format!("{}, {}", counted(threads.into(), "writer"), draw::label(gather)));
        trial::run(&dir, threads, gather, args).inspect(|_| progress.inc(1))
    };
    let compare = |&threads| {
        let sync_each = measure(threads, Gather::Off)?;
        let walfold = if is_baseline { sync_each.clone() } else { measure(threads, args.gather)? };
        let speedup = walfold.commits_per_second / sync_each.commits_per_second;
        Ok(Comparison { threads, speedup, sync_each, walfold })
    };
    Ok(Results {
        dir: dir.display().to_string(),
        in_memory,
        page_size: workload::PAGE_SIZE,
        seconds: args.seconds.as_secs_f64(),
        gather: args.gather,
        results: args.threads.iter().map(compare).collect::<Result<_>>()?,
    })
}

/// Draws on standard error if that is a terminal, and clears itself when dropped.
fn progress_bar(runs: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {bar:24} {pos}/{len} runs  {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(runs as u64).with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar
}

impl Report for Results {
    /// A run that fails its verification is a [`Failure`], and has no figures worth showing.
    fn found_damage(&self) -> bool {
        false
    }
}
