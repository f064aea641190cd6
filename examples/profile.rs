//! Profiles a running database: opens a timing window, and prints what happened inside it.
//!
//! `cargo run --release --example profile [DIR]`. It works in a scratch folder in `DIR`, by default
//! the current one, since the system's temporary folder may be in memory, where a sync is free.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use walfold::{ConsolidationMetricsSnapshot, Options, Phase, Wal, set_commit_phase_timing_enabled};

const WRITERS: u32 = 8;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir_in(std::env::args_os().nth(1).unwrap_or_else(|| ".".into()))?;
    let wal = Wal::open(dir.path().join("app.db"), Options::default())?;

    let stop = AtomicBool::new(false);
    let write = |page: u32| -> walfold::Result<()> {
        while !stop.load(Relaxed) {
            let mut tx = wal.begin()?;
            tx.write_page(page, &[page as u8; 4096])?;
            wal.commit(tx.seal()?)?;
        }
        Ok(())
    };
    let window = thread::scope(|scope| {
        let writers: Vec<_> = (1..=WRITERS).map(|page| scope.spawn(move || write(page))).collect();
        thread::sleep(Duration::from_millis(200)); // these commits are counted, but not timed
        let window = profile(&wal, Duration::from_secs(1));
        stop.store(true, Relaxed);
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer panicked")).map(|()| window)
    })?;

    println!("{window}\n");
    let [commit, sync] = [Phase::Commit, Phase::Sync].map(|phase| window.phase(phase).percentiles().p50());
    println!("The median commit took {commit:.1?}, and the median sync {sync:.1?}.");
    println!("{:.1} commits shared each sync.", window.group_size_mean());
    Ok(wal.close()?)
}

/// Times the commits of the next `length`, while they flow.
fn profile(wal: &Wal, length: Duration) -> ConsolidationMetricsSnapshot {
    set_commit_phase_timing_enabled(true);
    let before = wal.metrics().snapshot();
    thread::sleep(length);
    let after = wal.metrics().snapshot();
    set_commit_phase_timing_enabled(false);
    after - before
}
