//! A reading of the cells as plain numbers, and their arithmetic.

use super::distribution::Distribution;
use super::phase::{PHASES, PhaseHistogram};
use super::wake::WakeReasonSnapshot;
use crate::lsn::Lsn;

/// A number that only rises.
#[derive(Clone, Copy)]
pub(super) enum Counter {
    Commits,
    Frames,
    Bytes,
    Syncs,
    Gathers,
    Conflicts,
    Checkpoints,
    Resets,
    PagesCopied,
}

pub(super) const COUNTERS: usize = Counter::PagesCopied as usize + 1;

/// A number that rises and falls. Those that have a peak come first.
#[derive(Clone, Copy)]
pub(super) enum Gauge {
    QueueDepth,
    QueueBytes,
    Waiters,
    LogBytes,
    CheckpointLag,
}

pub(super) const GAUGES: usize = Gauge::CheckpointLag as usize + 1;
pub(super) const PEAKS: usize = Gauge::Waiters as usize + 1;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub(super) counters: [u64; COUNTERS],
    pub(super) gauges: [u64; GAUGES],
    pub(super) peaks: [u64; PEAKS],
    pub(super) held_by: Option<Lsn>,
    pub(super) wakes: WakeReasonSnapshot,
    pub(super) group_sizes: Distribution,
    pub(super) phases: [PhaseHistogram; PHASES],
}

pub(super) fn combine<const N: usize>(into: &mut [u64; N], from: &[u64; N], by: fn(u64, u64) -> u64) {
    for (into, &from) in into.iter_mut().zip(from) {
        *into = by(*into, from);
    }
}

impl Totals {
    /// Adds what another log has done, but not its gauges.
    pub(super) fn add_history(&mut self, log: &Totals) {
        combine(&mut self.counters, &log.counters, u64::saturating_add);
        combine(&mut self.wakes.counts, &log.wakes.counts, u64::saturating_add);
        // Logs peak at different times, so a sum of peaks is a level that was never reached.
        combine(&mut self.peaks, &log.peaks, u64::max);
        self.group_sizes.add(&log.group_sizes);
        for (sum, phase) in self.phases.iter_mut().zip(&log.phases) {
            sum.nanos.add(&phase.nanos);
        }
    }

    /// Adds an open log. Its `held_by` is left out: LSNs of different logs do not compare.
    pub(super) fn add_live(&mut self, log: &Totals) {
        self.add_history(log);
        combine(&mut self.gauges, &log.gauges, u64::saturating_add);
    }

    /// What happened after `earlier`, with the gauges and peaks of `self`.
    pub(super) fn since(&self, earlier: &Totals) -> Totals {
        let mut change = Totals {
            group_sizes: self.group_sizes.since(&earlier.group_sizes),
            phases: std::array::from_fn(|phase| PhaseHistogram {
                nanos: self.phases[phase].nanos.since(&earlier.phases[phase].nanos),
            }),
            ..*self
        };
        combine(&mut change.counters, &earlier.counters, u64::saturating_sub);
        combine(&mut change.wakes.counts, &earlier.wakes.counts, u64::saturating_sub);
        change
    }
}
