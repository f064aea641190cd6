//! Running a model: a fresh coordinator for each execution, and the calls that models share.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use loom::thread::JoinHandle;

use super::sink::Disk;
use crate::batch::{Commit, FrameSubmission, Frames, TransactionFrameBatch};
use crate::commit::{
    Admission, Admit, Coordinator, Durability, GatherPolicy, GroupCommitConfig, Intent, Receipt,
    SubmitOutcome, Ticket,
};
use crate::error::Result;
use crate::log::FramePosition;
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::sync::Unseen;
use crate::sync::block_on;
use crate::sync::clock;

/// How often a schedule may interrupt a thread that could go on. One more costs about four times as much.
const PREEMPTIONS: usize = 3;

/// What each commit takes in the queue.
pub(super) const BYTES: u64 = 24 + 512;

/// Longer than all the flushes of a model, so that only a timer reaches it.
pub(super) const LONG: Duration = Duration::from_secs(10);

pub(super) fn config(policy: GatherPolicy) -> GroupCommitConfig {
    GroupCommitConfig::default().policy(policy).deferred_interval(LONG).max_group_delay(LONG)
}

pub(super) fn immediate() -> GroupCommitConfig {
    config(GatherPolicy::Immediate)
}

/// Runs `model` under each schedule within [`PREEMPTIONS`], and shuts its log down. Returns the
/// distinct results, with which a test shows that it reached the cases that it is about.
pub(super) fn explore<T: Ord + Send + 'static>(
    config: GroupCommitConfig,
    model: impl Fn(&Log) -> T + Send + Sync + 'static,
) -> Vec<T> {
    let frames = TransactionFrameBatch::seal(512, 1, [FrameSubmission::new(1, &[0; 512])]).unwrap().frames;
    let metrics = ConsolidationMetrics::for_log();
    let results = Arc::new(Unseen::new(BTreeSet::new()));
    let seen = Arc::clone(&results);
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(PREEMPTIONS);
    builder.check(move || {
        clock::reset();
        let disk = Arc::new(Disk::default());
        let start = (Lsn::ZERO, 0, FramePosition(0));
        let coordinator = Coordinator::new(config.clone(), disk.clone(), Arc::clone(&metrics), start);
        disk.coordinator.set(Arc::downgrade(&coordinator)).unwrap();
        let log = Log { coordinator, disk, frames: Arc::clone(&frames) };
        let result = model(&log);
        log.shut_down();
        seen.lock().insert(result);
    });
    Vec::from_iter(std::mem::take(&mut *results.lock()))
}

#[derive(Clone)]
pub(super) struct Log {
    coordinator: Arc<Coordinator>,
    pub(super) disk: Arc<Disk>,
    frames: Arc<Frames>,
}

impl Deref for Log {
    type Target = Arc<Coordinator>;

    fn deref(&self) -> &Arc<Coordinator> {
        &self.coordinator
    }
}

impl Log {
    pub(super) fn spawn<T: 'static>(&self, work: impl FnOnce(&Log) -> T + 'static) -> Thread<T> {
        let log = self.clone();
        Thread(loom::thread::spawn(move || work(&log)))
    }

    pub(super) fn admit(&self) -> impl Admit {
        |lsn: Lsn, _| {
            Ok(Admission::Accepted(Commit { frames: Arc::clone(&self.frames), page_count: lsn.get() as u32 }))
        }
    }

    /// The first half of [`commit`](Self::commit): it starts no background thread.
    pub(super) fn enter(&self) -> Result<Ticket> {
        self.submit(Intent::RECEIPT, BYTES, &mut self.admit())
    }

    /// A ticket that nobody need wait on.
    pub(super) fn hand_in(&self) -> Result<Ticket> {
        self.submit(Intent::TICKET, BYTES, &mut self.admit())
    }

    pub(super) fn commit(&self) -> Result<SubmitOutcome> {
        self.redeem(self.enter()?)
    }

    pub(super) fn defer(&self) -> Lsn {
        let ticket =
            self.submit(Intent::commit_with(Some(Durability::Deferred)), BYTES, &mut self.admit()).unwrap();
        ticket.lsn()
    }

    pub(super) fn redeem(&self, ticket: Ticket) -> Result<SubmitOutcome> {
        ticket.wait().map(|receipt| self.check(receipt))
    }

    pub(super) fn redeem_async(&self, ticket: Ticket) -> Result<SubmitOutcome> {
        run(ticket).map(|receipt| self.check(receipt))
    }

    fn check(&self, receipt: Receipt) -> SubmitOutcome {
        self.disk.assert_synced(receipt.lsn());
        receipt.outcome()
    }

    /// Waits for `lsn` as a tail does, without asking for a flush.
    pub(super) fn observe(&self, lsn: u64) -> Result<()> {
        run(self.watch(Lsn::new(lsn))).inspect(|()| self.disk.assert_synced(Lsn::new(lsn)))
    }

    pub(super) fn close(&self) -> Result<()> {
        let drained = self.drain();
        self.shut_down();
        drained
    }
}

pub(super) struct Thread<T>(JoinHandle<T>);

impl<T> Thread<T> {
    pub(super) fn join(self) -> T {
        self.0.join().unwrap()
    }
}

pub(super) fn run<T>(future: impl Future<Output = T>) -> T {
    block_on(future, None).unwrap()
}

/// Polls with a waker that does nothing, and returns whether the future is ready.
pub(super) fn poll_once(future: Pin<&mut impl Future>) -> bool {
    future.poll(&mut Context::from_waker(Waker::noop())).is_ready()
}
