//! [`Keeper`]: the thread that looks after what a process holds while no caller does. While the process
//! holds nothing, it sleeps.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::entry::{Manner, settle};
use super::follow::follow;
use super::way::take_in_copies;
use super::{Link, abandon, enter, readers};
use crate::error::{Error, Result};
use crate::lsn::Lsn;
use crate::share::{Count, Share};
use crate::sync::plain::{Condvar, Mutex};
use crate::sync::wake_all;
use crate::wal::shared::Shared;

/// Its rounds are the first apart while something is about to change, and otherwise up to the second.
const QUICK: Duration = Duration::from_millis(1);
const SLOW: Duration = Duration::from_millis(16);
/// It stays up for so many rounds after the process has let go, so that callers seldom have to wake it.
const IDLE_ROUNDS: u32 = 30;

#[derive(Debug, Default)]
pub(super) struct Keeper {
    thread: Mutex<Option<JoinHandle<()>>>,
    is_asleep: AtomicBool,
    is_quick: AtomicBool,
    was_needed: AtomicBool,
    is_stopping: AtomicBool,
    bed: Mutex<()>,
    wake: Condvar,
}

impl Keeper {
    pub(super) fn start(&self, shared: &Arc<Shared>) -> Result<()> {
        let shared = Arc::clone(shared);
        let thread = thread::Builder::new().name("walfold-keeper".to_owned());
        let run = move || shared.link.get().into_iter().for_each(|link| run(link, &shared));
        *self.thread.lock() =
            Some(thread.spawn(run).map_err(|e| Error::io("start", Path::new("the keeper thread"), e))?);
        Ok(())
    }

    /// The process has taken a hold. One that `lingers` must be let go soon after its last use.
    pub(super) fn attend(&self, share: &Share, lingers: bool) {
        self.was_needed.store(true, SeqCst);
        if self.is_asleep.load(SeqCst) || lingers && !self.is_quick.swap(true, SeqCst) {
            self.rouse(share);
        }
    }

    pub(super) fn rouse(&self, share: &Share) {
        self.was_needed.store(true, SeqCst);
        if self.is_asleep.load(SeqCst) {
            drop(self.bed.lock());
            self.wake.notify_one();
        } else {
            share.board.ring();
        }
    }

    pub(super) fn stop(&self, share: &Share) {
        self.is_stopping.store(true, SeqCst);
        let thread = self.thread.lock().take();
        if let Some(thread) = thread.filter(|thread| thread.thread().id() != thread::current().id()) {
            self.rouse(share);
            drop(thread.join());
        }
    }

    fn sleep_until_needed(&self) {
        let mut bed = self.bed.lock();
        self.is_asleep.store(true, SeqCst);
        while !self.was_needed.load(SeqCst) {
            bed = self.wake.wait(bed, None);
        }
        self.is_asleep.store(false, SeqCst);
    }
}

fn run(link: &Link, shared: &Shared) {
    let (keeper, board) = (&link.keeper, &link.share.board);
    let (mut rounds, mut idle_rounds) = (Rounds { pause: SLOW, ..Rounds::default() }, 0);
    loop {
        let rings = board.rings();
        let was_needed = keeper.was_needed.swap(false, SeqCst);
        if keeper.is_stopping.load(SeqCst) {
            break;
        }
        if shared.coordinator.check_unpoisoned().is_err() {
            abandon(link, shared);
            break;
        }
        // Whatever else fails, the next caller meets too.
        drop(shared.coordinator.poison_on_failure(|| Ok(rounds.make(link, shared))));
        let has_tasks = !link.state.lock().tasks.is_empty();
        idle_rounds = if was_needed || has_tasks || link.readers.is_held() { 0 } else { idle_rounds + 1 };
        keeper.is_quick.store(rounds.pause == QUICK, SeqCst);
        if idle_rounds > IDLE_ROUNDS {
            keeper.sleep_until_needed();
        } else if !has_tasks {
            board.wait_for_ring(rings, rounds.pause);
        }
    }
    let tasks = std::mem::take(&mut link.state.lock().tasks);
    wake_all(tasks);
}

#[derive(Default)]
struct Rounds {
    pause: Duration,
    /// What was visible at the last round.
    visible: Lsn,
    /// A commit that has been unpublished since then.
    unpublished: Option<(Lsn, Instant)>,
}

impl Rounds {
    fn make(&mut self, link: &Link, shared: &Shared) -> Result<()> {
        self.pause = (2 * self.pause).min(SLOW);
        invite_tasks(link, shared);
        if link.readers.end_unused_lingering() {
            self.pause = QUICK;
        }
        let tended = if link.readers.add() { self.tend(link, shared) } else { Ok(()) };
        readers::release(link, shared);
        link.announce(shared);
        tended
    }

    fn tend(&mut self, link: &Link, shared: &Shared) -> Result<()> {
        follow(&mut link.lock(shared))?;
        let (visible, last, used) = shared
            .pages
            .inspect(|versions| (versions.visible, versions.index.last(), versions.index.log_bytes()));
        if shared.tails.exist() {
            if std::mem::replace(&mut self.visible, visible) != visible {
                self.pause = QUICK;
            }
            link.announce(shared);
            shared.coordinator.wait_urgently(visible)?;
        }
        // Nobody may be waiting for it, here or anywhere, and it keeps SQLite out.
        self.unpublished = self
            .unpublished
            .filter(|(lsn, _)| *lsn > visible)
            .or_else(|| (last > visible).then(|| (last, Instant::now())));
        if let Some((lsn, _)) = self.unpublished.filter(|(_, since)| since.elapsed() >= SLOW) {
            shared.coordinator.demand_flush(lsn);
        }
        // SQLite cannot ask readers to let go, so it may never get to reset the log.
        shared.schedule.entered(used);

        readers::carry(link, shared, link.share.board.get(Count::Asked).min(visible))?;
        take_in_copies(link, shared)?;
        let mut at = link.lock(shared);
        readers::retire(&mut at)?;
        if !readers::move_up(&mut at)? {
            self.pause = QUICK;
        }
        settle(&mut at, false);
        readers::step_aside(&mut at)
    }
}

/// Gets the baton for the tasks that wait for it, and keeps it while they come.
fn invite_tasks(link: &Link, shared: &Shared) {
    if link.state.lock().tasks.is_empty() {
        return;
    }
    // What fails it fails them, when they try.
    let entry = enter(link, shared, Manner::Task, Some(Instant::now() + SLOW));
    if matches!(entry, Err(Error::Timeout { .. })) {
        return;
    }
    let mut state = link.state.lock();
    state.is_inviting = true;
    let tasks = std::mem::take(&mut state.tasks);
    drop(state);
    wake_all(tasks);
    thread::sleep(QUICK / 4);
    link.state.lock().is_inviting = false;
}
