//! Waiting for an LSN: on a thread, which may be elected to flush, or in a future, which never is.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::SubmitOutcome;
use super::coordinator::{Coordinator, State};
use super::epochs::Epoch;
use super::gate::Wake;
use crate::error::{Error, Result};
use crate::lsn::Lsn;
use crate::metrics::{Phase, WakeReason};
use crate::sync::Key;
use crate::sync::{block_on, now, thread_local};

thread_local! {
    /// The coordinator and epoch that this thread last blocked on.
    #[allow(clippy::missing_const_for_thread_local, reason = "loom's macro has no const form")]
    static LAST_BLOCKED: Cell<(usize, Epoch)> = Cell::new((0, Epoch::default()));
}

impl Coordinator {
    /// Blocks until `lsn` is durable, flushing if it falls to this thread.
    pub(crate) fn wait(self: &Arc<Self>, lsn: Lsn) -> Result<SubmitOutcome> {
        self.process.check()?;
        if self.durable_lsn() >= lsn {
            self.metrics.record_wake(WakeReason::NeverSlept);
            return Ok(SubmitOutcome::Waiter);
        }
        let (mut outcome, mut reason) = (SubmitOutcome::Waiter, Some(WakeReason::NeverSlept));
        let mut state = self.state.lock();
        self.arrive(&mut state, lsn);
        let result = loop {
            if let Some(result) = self.settled(&state, lsn) {
                break result;
            }
            let may_flush = !self.leaves_flushing_to_background(&state) || state.on_background_thread();
            if may_flush && !state.has_flusher {
                if self.flush_next(state) >= lsn {
                    outcome = SubmitOutcome::Flusher;
                    break Ok(());
                }
                state = self.state.lock();
                continue;
            }
            if !may_flush {
                self.demand(&mut state, lsn);
                // An earlier demand may have been left to this thread, by its promotion.
                if !state.has_flusher {
                    self.background_wake.notify_one();
                }
            }
            let needs_background =
                state.background.is_none() && (!may_flush || state.gatherer.is_in_a_run(&self.config));
            let awake = state.gatherer.time_to_stay_awake(&self.config);
            let early = self.early_write(&mut state);
            let Some(gate) = state.epochs.add_sleeper(lsn) else { break Err(Error::Closed) };
            drop(state);
            match (needs_background, may_flush) {
                (true, false) => self.start_background(),
                // A run can do without.
                (true, true) => drop(self.try_start_background()),
                (false, _) => {}
            }

            if let Some(last) = early {
                // A failure opens the gate.
                drop(self.poison_on_failure(|| self.sink.write_early(last)));
            }

            let wake = gate.wait(awake.map(|time| now() + time));
            reason = Some(WakeReason::Durable);
            if let Wake::Opened(watch) = wake
                && self.durable_lsn() >= lsn
            {
                self.metrics.record_since(watch, Phase::Wake);
                break Ok(());
            }
            state = self.state.lock();
            let has_flusher = state.has_flusher;
            if let Some(group) = state.epochs.group_of(lsn) {
                group.sleepers -= 1;
                // A running thread may have taken the role first, which spares the disk an idle spell.
                self.metrics.record_wake(if has_flusher {
                    WakeReason::Spurious
                } else {
                    WakeReason::Promoted
                });
                reason = None;
            }
        };
        let reason = if result.is_err() { Some(WakeReason::Failed) } else { reason };
        reason.into_iter().for_each(|reason| self.metrics.record_wake(reason));
        result.map(|()| outcome)
    }

    /// As [`wait`](Self::wait), with no gathering up to `lsn`.
    pub(crate) fn wait_urgently(self: &Arc<Self>, lsn: Lsn) -> Result<()> {
        if self.durable_lsn() < lsn {
            self.hurry(&mut self.state.lock(), lsn);
            self.wait(lsn)?;
        }
        Ok(())
    }

    pub(crate) fn force_flush(self: &Arc<Self>) -> Result<Lsn> {
        self.check_open()?;
        let lsn = self.submitted_lsn();
        self.wait_urgently(lsn).map(|()| lsn)
    }

    pub(crate) async fn force_flush_async(self: &Arc<Self>) -> Result<Lsn> {
        self.check_open()?;
        let lsn = self.submitted_lsn();
        self.hurry(&mut self.state.lock(), lsn);
        self.wait_async(lsn).await.map(|()| lsn)
    }

    /// A wait with a deadline leaves the I/O to another thread: a stuck disk must not hold it.
    pub(crate) fn wait_timeout(self: &Arc<Self>, lsn: Lsn, timeout: Duration) -> Result<()> {
        if self.durable_lsn() >= lsn {
            return self.wait(lsn).map(drop);
        }
        block_on(self.wait_async(lsn), now().checked_add(timeout)).unwrap_or_else(|| {
            self.metrics.record_wake(WakeReason::TimedOut);
            Err(Error::NotDurableYet { lsn })
        })
    }

    pub(crate) async fn wait_async(self: &Arc<Self>, lsn: Lsn) -> Result<()> {
        let mut watch = Watch(self, None);
        poll_fn(|context| self.poll_durable(lsn, &mut watch.1, context)).await
    }

    pub(super) fn poll_durable(
        self: &Arc<Self>,
        lsn: Lsn,
        key: &mut Option<Key<Lsn>>,
        context: &Context<'_>,
    ) -> Poll<Result<()>> {
        let slept = key.is_some();
        let poll = self.poll_lsn(lsn, key, context, |state| {
            self.settled(state, lsn).or_else(|| {
                self.demand(state, lsn);
                None
            })
        });
        let reason = match (&poll, slept) {
            (Poll::Pending, false) => {
                self.start_background();
                return poll;
            }
            (Poll::Pending, true) => WakeReason::Spurious,
            (Poll::Ready(Err(_)), _) => WakeReason::Failed,
            (Poll::Ready(Ok(())), true) => WakeReason::Durable,
            (Poll::Ready(Ok(())), false) => WakeReason::NeverSlept,
        };
        self.metrics.record_wake(reason);
        poll
    }

    /// Waits for `lsn`, which need not be given out yet, without causing any flush. Fails once the
    /// log has stopped short of it.
    pub(crate) async fn watch(&self, lsn: Lsn) -> Result<()> {
        let mut watch = Watch(self, None);
        poll_fn(|context| {
            self.poll_lsn(lsn, &mut watch.1, context, |state| state.stopped.then(|| state.check_open()))
        })
        .await
    }

    fn poll_lsn(
        &self,
        lsn: Lsn,
        key: &mut Option<Key<Lsn>>,
        context: &Context<'_>,
        settled: impl FnOnce(&mut State) -> Option<Result<()>>,
    ) -> Poll<Result<()>> {
        self.process.check()?;
        if self.durable_lsn() >= lsn {
            return Poll::Ready(Ok(()));
        }
        let waker = context.waker().clone();
        let mut state = self.state.lock();
        // Again under the lock: the flusher moves the LSN before it takes the lock to collect wakers.
        if self.durable_lsn() >= lsn {
            return Poll::Ready(Ok(()));
        }
        if let Some(result) = settled(&mut state) {
            return Poll::Ready(result);
        }
        let key = *key.get_or_insert_with(|| state.awaiting_lsn.arrive(lsn));
        let replaced = state.awaiting_lsn.wait(key, (), waker);
        self.publish_queue(&state);
        drop((state, replaced));
        Poll::Pending
    }

    /// Takes a future that is dropped out of the waiters, unless a flush already has.
    pub(super) fn forget(&self, key: Option<Key<Lsn>>) {
        if let Some(key) = key.filter(|key| self.durable_lsn() < key.rank)
            && let Ok(mut state) = self.lock()
        {
            let waker = state.awaiting_lsn.leave(key);
            self.publish_queue(&state);
            drop((state, waker));
        }
    }

    /// The answer for a waiter on `lsn`, if there is one yet.
    fn settled(&self, state: &State, lsn: Lsn) -> Option<Result<()>> {
        if self.durable_lsn() >= lsn {
            return Some(Ok(()));
        }
        if lsn > state.epochs.submitted {
            return Some(Err(Error::UnknownLsn { lsn, last: state.epochs.submitted }));
        }
        let unknown = |cause: &Arc<Error>| Error::OutcomeUnknown { lsn, cause: Arc::clone(cause) };
        state.stopped.then(|| Err(state.poison.as_ref().map_or(Error::Closed, unknown)))
    }

    /// Counts this thread as a writer of the group of `lsn`, for the gather policies.
    fn arrive(&self, state: &mut State, lsn: Lsn) {
        let Some(group) = state.epochs.group_of(lsn) else { return };
        group.writers += 1;
        let (me, epoch) = (std::ptr::from_ref(self).addr(), group.epoch);
        let last = LAST_BLOCKED.try_with(|last| last.replace((me, epoch))).ok();
        state.writers += 1;
        state.gatherer.writer_arrived(last == Some((me, state.epochs.completed)));
        self.end_gather_if_over(state);
        self.publish_queue(state);
    }
}

struct Watch<'a>(&'a Coordinator, Option<Key<Lsn>>);

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.forget(self.1);
    }
}
