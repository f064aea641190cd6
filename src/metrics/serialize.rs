//! Snapshots through `serde`. Keys are named after the accessors, and times carry their unit.

use std::time::Duration;

use serde::ser::{Serialize, SerializeStruct, Serializer};

use super::phase::{Phase, PhaseHistogram, PhasePercentiles};
use super::snapshot::ConsolidationMetricsSnapshot;
use super::wake::WakeReasonSnapshot;

/// Serializes a struct with these keys and values.
macro_rules! fields {
    ($serializer:expr, $name:literal, { $($key:ident: $value:expr,)* }) => {{
        let mut fields = $serializer.serialize_struct($name, [$(stringify!($key)),*].len())?;
        $(fields.serialize_field(stringify!($key), &$value)?;)*
        fields.end()
    }};
}

impl Serialize for ConsolidationMetricsSnapshot {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        fields!(serializer, "ConsolidationMetricsSnapshot", {
            elapsed_seconds: self.elapsed().as_secs_f64(),
            commits: self.commits(),
            frames: self.frames(),
            bytes: self.bytes(),
            syncs: self.syncs(),
            gathers: self.gathers(),
            conflicts: self.conflicts(),
            checkpoints: self.checkpoints(),
            resets: self.resets(),
            pages_copied: self.pages_copied(),
            commits_per_second: self.commits_per_second(),
            frames_per_second: self.frames_per_second(),
            bytes_per_second: self.bytes_per_second(),
            syncs_per_second: self.syncs_per_second(),
            syncs_saved_ratio: self.syncs_saved_ratio(),
            queue_depth: self.queue_depth(),
            peak_queue_depth: self.peak_queue_depth(),
            queue_bytes: self.queue_bytes(),
            peak_queue_bytes: self.peak_queue_bytes(),
            waiters: self.waiters(),
            peak_waiters: self.peak_waiters(),
            log_bytes: self.log_bytes(),
            checkpoint_lag_bytes: self.checkpoint_lag_bytes(),
            held_by: self.held_by(),
            group_size: GroupSize(self),
            wake_reasons: self.wake_reasons(),
            phases: Phases(self),
        })
    }
}

struct GroupSize<'a>(&'a ConsolidationMetricsSnapshot);

#[derive(serde::Serialize)]
struct GroupSizeBucket {
    min: u64,
    max: u64,
    groups: u64,
}

impl Serialize for GroupSize<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let buckets: Vec<_> = (self.0.group_size_buckets().into_iter())
            .map(|(sizes, groups)| GroupSizeBucket { min: *sizes.start(), max: *sizes.end(), groups })
            .collect();
        fields!(serializer, "GroupSize", {
            mean: self.0.group_size_mean(),
            p50: self.0.group_size_quantile(0.5),
            p95: self.0.group_size_quantile(0.95),
            p99: self.0.group_size_quantile(0.99),
            max: self.0.group_size_quantile(1.0),
            buckets: buckets,
        })
    }
}

struct Phases<'a>(&'a ConsolidationMetricsSnapshot);

impl Serialize for Phases<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(Phase::ALL.iter().map(|&phase| (phase, self.0.phase(phase))))
    }
}

impl Serialize for Phase {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

/// Serializes as its [`percentiles`](PhaseHistogram::percentiles).
impl Serialize for PhaseHistogram {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.percentiles().serialize(serializer)
    }
}

impl Serialize for PhasePercentiles {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let micros = |time: Duration| time.as_nanos() as f64 / 1e3;
        fields!(serializer, "PhasePercentiles", {
            count: self.count(),
            mean_us: micros(self.mean()),
            p50_us: micros(self.p50()),
            p95_us: micros(self.p95()),
            p99_us: micros(self.p99()),
            p999_us: micros(self.p999()),
            max_us: micros(self.max()),
        })
    }
}

impl Serialize for WakeReasonSnapshot {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.iter())
    }
}
