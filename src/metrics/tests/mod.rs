mod counts;
#[cfg(feature = "metrics")]
mod facade;
mod histograms;
mod process;
mod reports;
mod timing;

use std::sync::Arc;
use std::time::Duration;

use crate::sync::plain::{Mutex, MutexGuard};

use super::*;
use crate::lsn::Lsn;

/// The sole use of the process-wide switches, which are off again afterwards.
struct Switches {
    _turn: MutexGuard<'static, ()>,
}

impl Switches {
    fn take(forced: bool, detailed: bool) -> Switches {
        static TURN: Mutex<()> = Mutex::new(());
        let switches = Switches { _turn: TURN.lock() };
        switches.set(forced, detailed);
        switches
    }

    fn set(&self, forced: bool, detailed: bool) {
        set_commit_phase_timing_enabled(forced);
        set_detailed_consolidation_metrics_enabled(detailed);
    }
}

impl Drop for Switches {
    fn drop(&mut self) {
        self.set(false, false);
    }
}

/// A log that stays out of the real process-wide sum.
fn new_log() -> Arc<ConsolidationMetrics> {
    ConsolidationMetrics::for_process().add_log()
}

const WAKES: [WakeReason; 6] = [
    WakeReason::Durable,
    WakeReason::Promoted,
    WakeReason::Failed,
    WakeReason::TimedOut,
    WakeReason::Spurious,
    WakeReason::NeverSlept,
];

/// Records figures that differ from each other, so that a report cannot mix two up unseen.
fn work(log: &ConsolidationMetrics) {
    for commits in [1, 2, 3, 14] {
        log.record_group(commits, 2 * commits, 1024 * commits);
    }
    (0..3).for_each(|_| log.record_gather());
    (0..5).for_each(|_| log.record_conflict());
    log.record_checkpoint(30, false);
    log.record_checkpoint(7, true);
    log.set_queue(19, 9000, 17);
    log.set_queue(8, 700, 6);
    log.set_log(3 << 20, 1 << 19);
    log.set_held_by(Some(Lsn::new(77)));
    for (times, reason) in (1..).zip(WAKES) {
        (0..times).for_each(|_| log.record_wake(reason));
    }
}

/// Records 1 to 250 ns, which the histogram keeps exactly, four times each.
fn time_syncs(log: &ConsolidationMetrics) {
    let _switches = Switches::take(true, false);
    for sample in 0..1000 {
        log.record_phase(Phase::Sync, Duration::from_nanos(1 + sample / 4));
    }
}

/// The snapshot as if it covered two seconds.
fn over_two_seconds(log: &ConsolidationMetrics) -> ConsolidationMetricsSnapshot {
    ConsolidationMetricsSnapshot { elapsed: Duration::from_secs(2), ..log.snapshot() }
}

impl ConsolidationMetrics {
    fn record_group(&self, commits: u64, frames: u64, bytes: u64) {
        self.record_commits((commits, frames, bytes));
        self.record_sync(commits);
    }
}
