//! [`Batcher`]: the closures of `Database::write` that are waiting, and who runs them.
//!
//! 1. Each closure joins the last group in the queue, and its caller waits in that group's room.
//! 2. A thread of the first group that finds the connection free *leads*: it runs the closures as they come.
//! 3. When the [`Rhythm`] says so it submits them as one commit, and calls a thread of the next group to lead.
//! 4. It waits for the sync, during which that group runs, and then gives each caller its verdict.
//!
//! A task cannot lead. A background thread does for a group of tasks, and leaves the waiting to the callers.
//!
//! The invariants:
//!
//! 1. While the connection is free and a group is queued, one of its threads or the background one has been woken.
//! 2. Every caller gets one verdict, and only after its closure is gone.
//! 3. No closure or waker is run or dropped under a lock.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle, ThreadId};
use std::time::{Duration, Instant};
use std::{fmt, mem, process};

use rusqlite::{Connection, ffi};

use super::connect::{failure, io_failure};
use super::group::Group;
use super::job::{Verdict, Work, conclude, wrap};
use super::rhythm::Rhythm;
use super::room::Room;
use super::runner::Runner;
use crate::engines::vfs::shared::Shared;
use crate::sync::plain::{Condvar, Mutex, MutexGuard};
use crate::sync::{join_other, yield_until};
use crate::{Lsn, Wal};

/// How long a leader yields for more closures before it sleeps, and then how often it looks at the log.
const STAY_AWAKE: Duration = Duration::from_micros(300);

#[derive(Default)]
struct Queued {
    /// Those that the leader has not taken.
    works: Vec<Work<'static>>,
    seats: usize,
    has_thread: bool,
    room: Arc<Room>,
}

#[derive(Default)]
struct State {
    /// The first stays here while its leader is open to more.
    groups: VecDeque<Queued>,
    leader: Option<ThreadId>,
    /// `None` while the leader has it, and until it is first needed.
    runner: Option<Runner>,
    rhythm: Rhythm,
    background: Option<JoinHandle<()>>,
    is_closing: bool,
}

pub(super) struct Batcher {
    state: Mutex<State>,
    /// A hint for a leader that yields, where `arrival` is for one that sleeps.
    has_arrived: AtomicBool,
    arrival: Condvar,
    background_wake: Condvar,
    pub(super) shared: Arc<Shared>,
}

impl Batcher {
    pub(super) fn new(shared: Arc<Shared>) -> Arc<Batcher> {
        let (state, has_arrived, arrival, background_wake) = Default::default();
        Arc::new(Batcher { state, has_arrived, arrival, background_wake, shared })
    }

    fn wal(&self) -> &Wal {
        self.shared.wal()
    }

    pub(super) fn write<T: Send, E: From<rusqlite::Error> + Send>(
        &self,
        work: impl FnOnce(&Connection) -> Result<T, E> + Send,
    ) -> Result<T, E> {
        struct Abort;
        impl Drop for Abort {
            fn drop(&mut self) {
                process::abort();
            }
        }
        let mut answer = None;
        let work = wrap(work, |given| answer = given);
        let (state, unwinding) = (self.enter()?, Abort);
        // SAFETY: by the second invariant the closure is gone when `see_through` returns, and we do not unwind
        // past what it borrows before then.
        let work = unsafe { mem::transmute::<Work<'_>, Work<'static>>(work) };
        let Verdict { group, own } = self.see_through(state, work);
        mem::forget(unwinding);
        conclude(answer, own, group.and_then(|lsn| self.wait_until_durable(lsn)))
    }

    fn wait_until_durable(&self, lsn: Lsn) -> rusqlite::Result<()> {
        if self.wal().durable_lsn() >= lsn {
            Ok(())
        } else {
            self.wal().wait_for_lsn(lsn).map_err(io_failure)
        }
    }

    pub(super) async fn write_async<T: Send + 'static, E: From<rusqlite::Error> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Connection) -> Result<T, E> + Send + 'static,
    ) -> Result<T, E> {
        let answer = Arc::new(Mutex::new(None));
        let kept = Arc::clone(&answer);
        let (room, seat) = self.hand_over(wrap(work, move |given| *kept.lock() = given))?;
        let verdict = poll_fn(|context| match self.shared.process.check() {
            Ok(()) => room.poll(seat, context).map(Ok),
            Err(error) => Err(io_failure(error)).into(),
        });
        let Verdict { group, own } = verdict.await?;
        let durable = async { self.wal().wait_for_lsn_async(group?).await.map_err(io_failure) }.await;
        let answer = answer.lock().take();
        conclude(answer, own, durable)
    }

    fn enter(&self) -> rusqlite::Result<MutexGuard<'_, State>> {
        self.shared.process.check().map_err(io_failure)?;
        let (me, state) = (thread::current().id(), self.state.lock());
        if state.leader == Some(me) {
            let reason = "a closure of `write` called `write`, and would wait for itself";
            return Err(failure(ffi::SQLITE_MISUSE, Some(reason.to_owned())));
        }
        Ok(state)
    }

    /// Returns the caller's room and seat.
    fn join(&self, state: &mut State, work: Work<'static>, is_thread: bool) -> (Arc<Room>, usize) {
        let limit = state.rhythm.limit();
        let mut group = state.groups.pop_back_if(|group| group.seats < limit).unwrap_or_default();
        let place = (Arc::clone(&group.room), group.seats);
        group.works.push(work);
        (group.seats, group.has_thread) = (group.seats + 1, group.has_thread || is_thread);
        state.groups.push_back(group);
        self.has_arrived.store(true, Relaxed);
        self.arrival.notify_one();
        place
    }

    fn see_through<'a>(&'a self, mut state: MutexGuard<'a, State>, work: Work<'static>) -> Verdict {
        let (room, seat) = self.join(&mut state, work, true);
        loop {
            // It may come before a thread that has been called and is still waking.
            if state.leader.is_none()
                && state.groups.front().is_some_and(|first| Arc::ptr_eq(&first.room, &room))
            {
                self.lead(state, true);
            } else {
                drop(state);
            }
            match room.wait(seat) {
                Some(verdict) => return verdict,
                None => state = self.state.lock(),
            }
        }
    }

    fn hand_over(self: &Arc<Self>, work: Work<'static>) -> rusqlite::Result<(Arc<Room>, usize)> {
        let mut state = self.enter()?;
        if state.background.is_none() {
            let (me, thread) = (Arc::clone(self), thread::Builder::new().name("walfold-write".to_owned()));
            let refusal = |error| failure(ffi::SQLITE_NOMEM, Some(format!("cannot start a thread: {error}")));
            state.background = Some(thread.spawn(move || me.run_background()).map_err(refusal)?);
        }
        if state.leader.is_none() {
            self.background_wake.notify_one();
        }
        Ok(self.join(&mut state, work, false))
    }

    fn run_background(&self) {
        let mut state = self.state.lock();
        while !(state.is_closing && state.groups.is_empty()) {
            state = if state.leader.is_none() && state.groups.front().is_some_and(|first| !first.has_thread) {
                self.lead(state, false);
                self.state.lock()
            } else {
                self.background_wake.wait(state, None)
            };
        }
    }

    /// The connection is free, and there is a group. A leader that `waits` for the sync spares each caller
    /// a second sleep, though each checks it.
    fn lead<'a>(&'a self, mut state: MutexGuard<'a, State>, waits: bool) {
        state.leader = Some(thread::current().id());
        let (mut group, mut rhythm) = (Group::new(&self.shared, state.runner.take()), state.rhythm);
        let (mut works, mut just_begun) = (Vec::new(), true);
        let room = loop {
            let closed = self.take_more(state, &mut rhythm, mem::take(&mut just_begun), &mut works);
            works.drain(..).for_each(|work| group.run(work));
            match closed {
                Some(room) => break room,
                None => state = self.state.lock(),
            }
        };
        let (runner, verdicts, last) = group.finish();
        rhythm.submitted(verdicts.len(), last.lsn, Instant::now());

        let mut state = self.state.lock();
        (state.leader, state.runner, state.rhythm) = (None, runner, rhythm);
        let next = state.groups.front().map(|next| next.has_thread.then(|| Arc::clone(&next.room)));
        drop(state);
        match next {
            Some(Some(room)) => room.call_leader(),
            Some(None) => self.background_wake.notify_one(),
            None => {}
        }
        match last.ticket {
            _ if !waits => self.wal().flush_in_background(last.lsn),
            ticket => drop(catch_unwind(AssertUnwindSafe(|| ticket.map(crate::Ticket::wait)))),
        }
        room.answer(verdicts);
    }

    /// Moves the first group's new closures into `works`, and waits for some if there are none. Returns its room
    /// if those were the last.
    fn take_more<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        rhythm: &mut Rhythm,
        mut just_begun: bool,
        works: &mut Vec<Work<'static>>,
    ) -> Option<Arc<Room>> {
        let (mut may_yield, longest) = (true, self.wal().options().longest_gathering());
        loop {
            let (now, is_last) = (Instant::now(), state.groups.len() == 1);
            let (first, is_disk_free) = (&mut state.groups[0], self.wal().durable_lsn() >= rhythm.lsn);
            let until = longest.map_or(now, |longest| {
                rhythm.open_until((first.seats, mem::take(&mut just_begun)), is_disk_free, (now, longest))
            });
            mem::swap(works, &mut first.works);
            if now >= until || !is_last {
                return state.groups.pop_front().map(|first| first.room);
            }
            if !works.is_empty() {
                return None;
            }
            if self.wal().is_turn_wanted() {
                return state.groups.pop_front().map(|first| first.room);
            }
            if mem::take(&mut may_yield) {
                self.has_arrived.store(false, Relaxed);
                drop(state);
                let is_news = || {
                    self.has_arrived.load(Relaxed) || !is_disk_free && self.wal().durable_lsn() >= rhythm.lsn
                };
                yield_until(is_news, until.min(now + STAY_AWAKE));
                state = self.state.lock();
            } else {
                state = self.arrival.wait(state, Some(until.min(now + STAY_AWAKE)));
            }
            may_yield = !is_disk_free && self.wal().durable_lsn() >= rhythm.lsn;
        }
    }

    /// Lets the background thread run what is queued, and joins it.
    pub(super) fn close(self: &Arc<Self>) {
        if self.shared.process.is_left() {
            // The parent's threads may have left it half changed.
            return mem::forget(Arc::clone(self));
        }
        let mut state = self.state.lock();
        state.is_closing = true;
        let background = state.background.take();
        drop(state);
        self.background_wake.notify_one();
        // A closure can own the last handle, and so drop it there.
        join_other(background);
    }
}

impl fmt::Debug for Batcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.fmt(f)
    }
}
