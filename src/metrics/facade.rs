//! Publishing through the `metrics` facade.

use std::collections::BTreeMap;

use ::metrics::{Label, Unit, counter, describe_counter, describe_gauge, gauge};

use super::consolidation::ConsolidationMetrics;
use super::phase::Phase;
use super::snapshot::ConsolidationMetricsSnapshot as Snapshot;
use crate::storage::PerProcess;
use crate::sync::plain::Mutex;

/// The last snapshot published under each name. Only publishers take this lock.
pub(super) type Published = PerProcess<Mutex<BTreeMap<String, Snapshot>>>;

const QUANTILES: [(&str, f64); 5] =
    [("0.5", 0.5), ("0.95", 0.95), ("0.99", 0.99), ("0.999", 0.999), ("1", 1.0)];

impl ConsolidationMetrics {
    /// Sends the figures to the installed [`metrics`](::metrics) recorder, labelled `log=log_name`.
    ///
    /// Nothing is published in the background: install the recorder, then call this on each scrape
    /// or from a timer, and once more when the log closes. Counters rise by what happened since the
    /// last call with this name, so a reopened log carries on its series. Quantiles and the share
    /// of syncs saved cover that same interval, and are NaN if it had no samples.
    ///
    /// Each name begins with `walfold_`:
    ///
    /// | kind | names | further labels |
    /// |---|---|---|
    /// | counter | `commits_total`, `frames_total`, `written_bytes_total`, `syncs_total`, `gathers_total`, `conflicts_total`, `checkpoints_total`, `resets_total`, `pages_copied_total` | |
    /// | counter | `wakes_total` | `reason` |
    /// | counter | `phase_samples_total` | `phase` |
    /// | gauge | `queue_depth`, `queue_bytes`, `waiters`, `peak_queue_depth`, `peak_queue_bytes`, `peak_waiters`, `log_bytes`, `checkpoint_lag_bytes`, `checkpoint_held`, `syncs_saved_ratio` | |
    /// | gauge | `group_size` | `quantile` |
    /// | gauge | `phase_seconds`, once the phase has been timed | `phase`, `quantile` |
    ///
    /// ```
    /// walfold::GLOBAL_CONSOLIDATION_METRICS.publish("all");
    /// ```
    pub fn publish(&self, log_name: &str) {
        // The snapshot is taken under the lock, so that the intervals of racing calls do not
        // overlap. The recorder is foreign code, and is called outside it.
        let (total, interval) = {
            let mut published = self.published.get().lock();
            let total = self.snapshot();
            let last = published.insert(log_name.to_owned(), total.clone());
            let interval = &total - &last.unwrap_or_default();
            (total, interval)
        };
        let log = Series(vec![Label::new("log", log_name.to_owned())]);
        counts(&log, &interval);
        levels(&log, &total);
        groups(&log, &interval);
        for &phase in Phase::ALL.iter().filter(|&&phase| total.phase(phase).count() > 0) {
            times(&log, &interval, phase);
        }
    }
}

/// The labels of a family of series.
struct Series(Vec<Label>);

impl Series {
    fn with(&self, key: &'static str, value: &'static str) -> Series {
        Series(self.0.iter().cloned().chain([Label::new(key, value)]).collect())
    }

    fn count(&self, name: &'static str, unit: Unit, description: &'static str, rise: u64) {
        describe_counter!(name, unit, description);
        counter!(name, self.0.clone()).increment(rise);
    }

    fn gauge(&self, name: &'static str, unit: Unit, description: &'static str, level: f64) {
        describe_gauge!(name, unit, description);
        gauge!(name, self.0.clone()).set(level);
    }
}

fn counts(log: &Series, s: &Snapshot) {
    let count = |name, description, rise| log.count(name, Unit::Count, description, rise);
    count("walfold_commits_total", "Commits made durable", s.commits());
    count("walfold_frames_total", "Frames made durable", s.frames());
    count("walfold_syncs_total", "Syncs that made commits durable", s.syncs());
    count("walfold_gathers_total", "Waits of a flusher for more writers", s.gathers());
    count("walfold_conflicts_total", "Transactions refused for a conflict", s.conflicts());
    count("walfold_checkpoints_total", "Checkpoints run", s.checkpoints());
    count("walfold_resets_total", "Checkpoints that started the log again", s.resets());
    count("walfold_pages_copied_total", "Pages copied by checkpoints", s.pages_copied());
    log.count("walfold_written_bytes_total", Unit::Bytes, "Bytes made durable", s.bytes());
    for (reason, rise) in s.wake_reasons().iter() {
        log.with("reason", reason).count("walfold_wakes_total", Unit::Count, "Waits ended", rise);
    }
}

fn levels(log: &Series, s: &Snapshot) {
    let count = |name, about, level: u64| log.gauge(name, Unit::Count, about, level as f64);
    let bytes = |name, about, level: u64| log.gauge(name, Unit::Bytes, about, level as f64);
    let held = u64::from(s.held_by().is_some());
    count("walfold_queue_depth", "Commits submitted but not durable", s.queue_depth());
    bytes("walfold_queue_bytes", "Bytes submitted but not durable", s.queue_bytes());
    count("walfold_waiters", "Callers waiting for a commit", s.waiters());
    count("walfold_peak_queue_depth", "Most commits ever queued", s.peak_queue_depth());
    bytes("walfold_peak_queue_bytes", "Most bytes ever queued", s.peak_queue_bytes());
    count("walfold_peak_waiters", "Most callers ever waiting", s.peak_waiters());
    bytes("walfold_log_bytes", "Size of the log", s.log_bytes());
    bytes("walfold_checkpoint_lag_bytes", "Bytes not yet checkpointed", s.checkpoint_lag_bytes());
    count("walfold_checkpoint_held", "1 while a reader holds the checkpoint back", held);
}

fn groups(log: &Series, s: &Snapshot) {
    let saved = if_sampled(s.syncs(), s.syncs_saved_ratio());
    // The facade has no unit for a share from 0 to 1.
    describe_gauge!("walfold_syncs_saved_ratio", "Share of syncs that grouping saved, 0 to 1");
    gauge!("walfold_syncs_saved_ratio", log.0.clone()).set(saved);
    for (label, quantile) in QUANTILES {
        let size = if_sampled(s.totals.group_sizes.count(), s.group_size_quantile(quantile) as f64);
        let series = log.with("quantile", label);
        series.gauge("walfold_group_size", Unit::Count, "Commits in a group", size);
    }
}

fn times(log: &Series, s: &Snapshot, phase: Phase) {
    let (log, times) = (log.with("phase", phase.name()), s.phase(phase));
    log.count("walfold_phase_samples_total", Unit::Count, "Times a phase was timed", times.count());
    for (label, quantile) in QUANTILES {
        let seconds = if_sampled(times.count(), times.quantile(quantile).as_secs_f64());
        let series = log.with("quantile", label);
        series.gauge("walfold_phase_seconds", Unit::Seconds, "Time that a phase took", seconds);
    }
}

/// Prometheus shows NaN as a gap, where zero would look like a measurement.
fn if_sampled(samples: u64, value: f64) -> f64 {
    if samples > 0 { value } else { f64::NAN }
}
