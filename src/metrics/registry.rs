//! The logs of a process, from which its sum is read.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cells::Cells;
use super::totals::{Totals, combine};
use super::wake::WakeReasonSnapshot;
use crate::storage::PerProcess;
use crate::sync::plain::Mutex;

/// Opening a log, dropping one and reading the sum take this lock. Recording never does.
#[derive(Default)]
pub(super) struct Registry(PerProcess<Mutex<Logs>>);

/// A log moves from `live` to `dropped` in one step, so a sum counts it exactly once.
#[derive(Clone, Default)]
struct Logs {
    live: BTreeMap<usize, Arc<Cells>>,
    dropped: Totals,
}

fn key(cells: &Arc<Cells>) -> usize {
    Arc::as_ptr(cells).addr()
}

impl Registry {
    pub(super) fn enter(&self, cells: &Arc<Cells>) {
        self.0.get().lock().live.insert(key(cells), Arc::clone(cells));
    }

    /// Keeps what the log has done and lets go of its cells, which nothing records into any more.
    pub(super) fn leave(&self, cells: &Arc<Cells>) {
        let last = cells.read();
        let mut logs = self.0.get().lock();
        // A log from before a `fork` counts in the parent alone.
        if logs.live.remove(&key(cells)).is_some() {
            logs.dropped.add_history(&last);
        }
    }

    pub(super) fn read(&self) -> Totals {
        // The histograms are walked outside the lock.
        let Logs { live, dropped: mut sum } = self.0.get().lock().clone();
        for cells in live.values() {
            sum.add_live(&cells.read());
        }
        sum
    }

    pub(super) fn read_wakes(&self) -> WakeReasonSnapshot {
        let logs = self.0.get().lock();
        let mut sum = logs.dropped.wakes;
        for cells in logs.live.values() {
            combine(&mut sum.counts, &cells.read_wakes().counts, u64::saturating_add);
        }
        sum
    }
}
