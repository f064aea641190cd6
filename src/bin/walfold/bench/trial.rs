//! One run: commit on a new database, reopen it, verify it and remove it.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use hdrhistogram::Histogram;
use serde::Serialize;
use walfold::{ConsolidationMetricsSnapshot, GroupCommitConfig, Options, Wal};

use super::INTERRUPTED;
use super::workload::Writer;
use crate::args::{Bench, Gather};
use crate::crew;
use crate::failure::{Failure, Result};

#[derive(Clone, Debug, Serialize)]
pub struct Trial {
    pub commits: u64,
    pub syncs: u64,
    pub commits_per_second: f64,
    pub p50_us: f64,
    pub p95_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<ConsolidationMetricsSnapshot>,
}

pub fn run(dir: &Path, threads: u32, gather: Gather, args: &Bench) -> Result<Trial> {
    let scratch = tempfile::Builder::new()
        .prefix("walfold-bench-")
        .tempdir_in(dir)
        .map_err(|error| Failure::io("make a scratch folder in", dir, &error.kind().into()))?;
    let path = scratch.path().join("bench.db");
    let config = GroupCommitConfig::default().policy(gather.into());
    let wal = Wal::open(&path, Options::default().group_commit(config))?;

    let (results, elapsed) = crew::run(threads, args.seconds, |writer, shift| {
        let (mut writer, mut nanos) = (Writer::new(writer, threads), latencies());
        loop {
            let start = Instant::now();
            writer.commit(&wal)?;
            nanos.saturating_record(start.elapsed().as_nanos() as u64);
            if INTERRUPTED.load(Relaxed) {
                return Err(Failure::error("interrupted"));
            }
            if shift.is_over() {
                return Ok((writer, nanos));
            }
        }
    })?;
    let metrics = wal.metrics().snapshot();
    // Unlike `close`, this leaves the log for recovery to read.
    drop(wal);

    let (mut writers, each): (Vec<_>, Vec<_>) = results.into_iter().unzip();
    let commits = verify(&path, &mut writers)?;
    let folder = scratch.path().to_owned();
    scratch.close().map_err(|error| Failure::io("remove", &folder, &error))?;

    let nanos = each.iter().fold(latencies(), |all, one| all + one);
    let [p50_us, p95_us, p99_us, p999_us, max_us] =
        [0.5, 0.95, 0.99, 0.999, 1.0].map(|quantile| nanos.value_at_quantile(quantile) as f64 / 1e3);
    Ok(Trial {
        commits,
        syncs: metrics.syncs(),
        commits_per_second: commits as f64 / elapsed.as_secs_f64(),
        p50_us,
        p95_us,
        p99_us,
        p999_us,
        max_us,
        profile: args.profile.then_some(metrics),
    })
}

/// Nanoseconds up to an hour, to within 1%.
fn latencies() -> Histogram<u64> {
    Histogram::new_with_max(3_600_000_000_000, 2).expect("the bounds are constant and valid")
}

/// Reopens the database, and returns the number of commits, all of which it has.
fn verify(path: &Path, writers: &mut [Writer]) -> Result<u64> {
    let snapshot = Wal::open(path, Options::default())?.snapshot();
    let (commits, found) = (writers.iter().map(|writer| writer.commits).sum(), snapshot.lsn().get());
    if found != commits {
        return Err(Failure::damage(format!(
            "{commits} commits were acknowledged, but reopening found {found}"
        )));
    }
    writers.iter_mut().try_for_each(|writer| writer.verify(&snapshot))?;
    Ok(commits)
}
