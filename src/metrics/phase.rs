//! The timed steps of a commit, and what was measured of each.

use std::fmt;
use std::time::Duration;

use super::distribution::Distribution;

/// A timed step. All are timed while [`commit_phase_timing_enabled`], except that sub-steps need
/// [`detailed_consolidation_metrics_enabled`].
///
/// [`commit_phase_timing_enabled`]: crate::commit_phase_timing_enabled
/// [`detailed_consolidation_metrics_enabled`]: crate::detailed_consolidation_metrics_enabled
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Phase {
    /// A commit waits for its group's flush to begin.
    Queue,
    /// A flusher waits for more writers.
    Gather,
    /// A group's frames are put in order and their checksums chained.
    Serialize,
    /// A group is written.
    Write,
    /// A group is synced.
    Sync,
    /// From a group's being durable until a waiter runs again.
    Wake,
    /// The whole commit, as its caller sees it.
    Commit,
    /// Sub-step: a transaction's pages are staged and sealed.
    Stage,
    /// Sub-step: a batch is checked and given its place in the queue.
    Admit,
    /// Sub-step: the log is extended with fill ahead of its writes.
    ZeroFill,
    /// Sub-step: a durable group is made visible to readers.
    Publish,
    /// A checkpoint holds up commits.
    CheckpointPause,
}

pub(super) const PHASES: usize = Phase::ALL.len();

impl Phase {
    /// Every phase, in the order of a report.
    pub const ALL: &'static [Phase] = &[
        Phase::Queue,
        Phase::Gather,
        Phase::Serialize,
        Phase::Write,
        Phase::Sync,
        Phase::Wake,
        Phase::Commit,
        Phase::Stage,
        Phase::Admit,
        Phase::ZeroFill,
        Phase::Publish,
        Phase::CheckpointPause,
    ];

    /// The name in tables, labels and serialized snapshots, such as `zero_fill`.
    pub const fn name(self) -> &'static str {
        match self {
            Phase::Queue => "queue",
            Phase::Gather => "gather",
            Phase::Serialize => "serialize",
            Phase::Write => "write",
            Phase::Sync => "sync",
            Phase::Wake => "wake",
            Phase::Commit => "commit",
            Phase::Stage => "stage",
            Phase::Admit => "admit",
            Phase::ZeroFill => "zero_fill",
            Phase::Publish => "publish",
            Phase::CheckpointPause => "checkpoint_pause",
        }
    }

    pub(super) const fn is_sub_step(self) -> bool {
        matches!(self, Phase::Stage | Phase::Admit | Phase::ZeroFill | Phase::Publish)
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// The times that one [`Phase`] took, each to within 1%, up to 39 hours.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PhaseHistogram {
    pub(super) nanos: Distribution,
}

impl PhaseHistogram {
    /// How often the phase was timed.
    pub fn count(&self) -> u64 {
        self.nanos.count()
    }

    /// The time that this share of the samples, from 0 to 1, did not exceed. Zero without samples.
    pub fn quantile(&self, quantile: f64) -> Duration {
        Duration::from_nanos(self.nanos.quantile(quantile))
    }

    /// The usual summary.
    pub fn percentiles(&self) -> PhasePercentiles {
        let Some(histogram) = self.nanos.to_hdr() else {
            return PhasePercentiles::default();
        };
        let at = |quantile| Duration::from_nanos(histogram.value_at_quantile(quantile));
        PhasePercentiles {
            count: histogram.len(),
            mean: Duration::from_nanos(histogram.mean().round() as u64),
            p50: at(0.5),
            p95: at(0.95),
            p99: at(0.99),
            p999: at(0.999),
            max: at(1.0),
        }
    }
}

/// A summary of a [`PhaseHistogram`]. All zero if the phase was never timed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PhasePercentiles {
    count: u64,
    mean: Duration,
    p50: Duration,
    p95: Duration,
    p99: Duration,
    p999: Duration,
    max: Duration,
}

impl PhasePercentiles {
    /// How often the phase was timed.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The mean time.
    pub fn mean(&self) -> Duration {
        self.mean
    }

    /// The median time.
    pub fn p50(&self) -> Duration {
        self.p50
    }

    /// The 95th percentile.
    pub fn p95(&self) -> Duration {
        self.p95
    }

    /// The 99th percentile.
    pub fn p99(&self) -> Duration {
        self.p99
    }

    /// The 99.9th percentile.
    pub fn p999(&self) -> Duration {
        self.p999
    }

    /// The longest time.
    pub fn max(&self) -> Duration {
        self.max
    }
}
