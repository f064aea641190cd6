//! The atomics that one log records into.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use crossbeam_utils::CachePadded;
use once_cell::race::OnceBox;

use super::buckets::Buckets;
use super::phase::{PHASES, Phase, PhaseHistogram};
use super::totals::{COUNTERS, Counter, GAUGES, Gauge, PEAKS, Totals};
use super::wake::{WAKE_REASONS, WakeReason, WakeReasonSnapshot};
use crate::lsn::Lsn;

/// Padded by who writes: the flusher counts, submitters set levels, and waiters count wakes.
#[derive(Default)]
pub(super) struct Cells {
    counters: CachePadded<[AtomicU64; COUNTERS]>,
    levels: CachePadded<Levels>,
    wakes: CachePadded<[AtomicU64; WAKE_REASONS]>,
    pub(super) group_sizes: Buckets,
    // A log that is never timed does not pay for these.
    phases: OnceBox<[Buckets; PHASES]>,
}

#[derive(Default)]
struct Levels {
    gauges: [AtomicU64; GAUGES],
    peaks: [AtomicU64; PEAKS],
    held: AtomicBool,
    held_by: AtomicU64,
}

fn load<const N: usize>(cells: &[AtomicU64; N]) -> [u64; N] {
    cells.each_ref().map(|cell| cell.load(Relaxed))
}

impl Cells {
    #[inline]
    pub(super) fn add(&self, counter: Counter, amount: u64) {
        self.counters[counter as usize].fetch_add(amount, Relaxed);
    }

    #[inline]
    pub(super) fn set(&self, gauge: Gauge, level: u64) {
        self.levels.gauges[gauge as usize].store(level, Relaxed);
        // A new peak is rare, and the load spares the other calls a locked instruction.
        if let Some(peak) = self.levels.peaks.get(gauge as usize)
            && level > peak.load(Relaxed)
        {
            peak.fetch_max(level, Relaxed);
        }
    }

    pub(super) fn set_held_by(&self, reader: Option<Lsn>) {
        if let Some(lsn) = reader {
            self.levels.held_by.store(lsn.get(), Relaxed);
        }
        // Release: whoever sees the flag also sees an LSN that was really stored.
        self.levels.held.store(reader.is_some(), Release);
    }

    #[inline]
    pub(super) fn wake(&self, reason: WakeReason) {
        self.wakes[reason as usize].fetch_add(1, Relaxed);
    }

    #[inline]
    pub(super) fn phase(&self, phase: Phase) -> &Buckets {
        &self.phases.get_or_init(Box::default)[phase as usize]
    }

    pub(super) fn read_wakes(&self) -> WakeReasonSnapshot {
        WakeReasonSnapshot { counts: load(&self.wakes) }
    }

    pub(super) fn read(&self) -> Totals {
        let levels = &self.levels;
        let gauges = load(&levels.gauges);
        let peaks = load(&levels.peaks);
        Totals {
            counters: load(&self.counters),
            gauges,
            // A gauge is stored before its peak, and this may have read between the two.
            peaks: std::array::from_fn(|gauge| peaks[gauge].max(gauges[gauge])),
            held_by: levels.held.load(Acquire).then(|| Lsn::new(levels.held_by.load(Relaxed))),
            wakes: self.read_wakes(),
            group_sizes: self.group_sizes.read(),
            phases: self.phases.get().map_or_else(Default::default, |phases| {
                phases.each_ref().map(|buckets| PhaseHistogram { nanos: buckets.read() })
            }),
        }
    }
}
