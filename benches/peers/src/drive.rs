//! One round: threads repeat an operation through a warm-up and a measured time.

use std::path::Path;
use std::sync::{Barrier, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use hdrhistogram::Histogram;

/// After so much, a log has the size that it keeps, as the preallocated peers' have from the start.
pub const AGE_MIB: u32 = 66;

#[derive(Clone, Copy, Debug)]
pub struct Round<'a> {
    /// Empty, and removed afterwards.
    pub dir: &'a Path,
    pub writers: u32,
    pub warm_up: Duration,
    pub measured: Duration,
    /// The mean of an exponentially distributed pause between operations.
    pub think: Duration,
    pub profile: bool,
    /// The log starts empty, and is not first given [`AGE_MIB`] of writes.
    pub is_fresh: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub per_second: f64,
    /// p50, p99 and max in microseconds.
    pub latency: Option<[f64; 3]>,
}

impl Sample {
    pub fn rate(per_second: f64) -> Sample {
        Sample { per_second, latency: None }
    }
}

/// How many operations counted, and their latencies.
pub struct Tally {
    pub count: u64,
    pub nanos: Histogram<u64>,
}

impl Tally {
    pub fn new() -> Result<Tally> {
        Ok(Tally { count: 0, nanos: Histogram::new(2)? })
    }

    pub fn sample(&self, round: Round<'_>) -> Sample {
        let latency = [0.5, 0.99, 1.0].map(|quantile| self.nanos.value_at_quantile(quantile) as f64 / 1e3);
        Sample { per_second: self.count as f64 / round.measured.as_secs_f64(), latency: Some(latency) }
    }
}

pub fn drive<W: Send>(
    round: Round<'_>,
    workers: &mut [W],
    step: impl Fn(&mut W) -> Result<()> + Sync,
) -> Result<Sample> {
    Ok(tally(round, workers, step)?.sample(round))
}

/// Runs `step` on each of `workers`, one thread each. An operation that ends after the measured
/// time counts for latency alone, so that a starved writer cannot hide.
pub fn tally<W: Send>(
    round: Round<'_>,
    workers: &mut [W],
    step: impl Fn(&mut W) -> Result<()> + Sync,
) -> Result<Tally> {
    let (ready, start) = (Barrier::new(workers.len()), OnceLock::new());
    let work = |seed: usize, worker: &mut W| -> Result<(u64, Histogram<u64>)> {
        let (mut count, mut nanos) = (0, Histogram::new_with_max(100_000_000_000, 2)?);
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        ready.wait();
        let from = *start.get_or_init(Instant::now) + round.warm_up;
        let until = from + round.measured;
        let mut before = Instant::now();
        while before < until {
            step(worker)?;
            let after = Instant::now();
            if after >= from {
                nanos.saturating_record((after - before).as_nanos() as u64);
                count += u64::from(after < until);
            }
            before = after;
            if !round.think.is_zero() {
                thread::sleep(round.think.mul_f64(-(1.0 - rng.f64()).ln()));
                before = Instant::now();
            }
        }
        Ok((count, nanos))
    };
    let mut all = Tally::new()?;
    thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> =
            workers.iter_mut().enumerate().map(|(n, worker)| scope.spawn(move || work(n, worker))).collect();
        threads.into_iter().try_for_each(|thread| -> Result<()> {
            let (done, times) = thread.join().map_err(|_| anyhow!("a worker panicked"))??;
            all.count += done;
            Ok(all.nanos.add(times)?)
        })
    })?;
    Ok(all)
}
