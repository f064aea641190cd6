//! What an archiver's threads and its callers share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::scribe::Scribe;
use crate::archive::ArchiveOptions;
use crate::archive::format::{Body, Entry, Point};
use crate::archive::store::{Store, block_on};
use crate::archive::sums::Sums;
use crate::{Error, Lsn, Result, Snapshot};

/// How much of a snapshot is summed at a time.
pub(super) const SCAN_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Commits(u64),
    /// No commits lead to this state.
    Gap,
    /// The same pages have another LSN.
    Renumber,
    /// One commit stands for all that led to this state.
    Leap,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Draft {
    pub(super) step: Step,
    pub(super) point: Point,
    pub(super) database_id: u32,
    pub(super) volume: u64,
}

/// A body for the next entry: its own, or with no draft a part that goes before it.
#[derive(Clone, Debug)]
pub(super) struct Job(pub(super) Body, pub(super) Option<Draft>);

#[derive(Debug, Default)]
pub(super) enum Snapshotting {
    #[default]
    No,
    /// No entry ends at its LSN yet.
    Taken(Arc<Snapshot>),
    Due(Arc<Snapshot>, Entry),
    Uploading,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Standing {
    #[default]
    Applying,
    Admitted,
    /// Another run has written the slot that was to be our first. It may be an upload that outlived its process.
    Outrun,
}

#[derive(Debug, Default)]
pub(super) struct State {
    pub(super) standing: Standing,
    /// The first stays until it is uploaded.
    pub(super) queue: VecDeque<Job>,
    pub(super) backlog: u64,
    pub(super) head: Entry,
    pub(super) archived: Option<Lsn>,
    /// The last commit that somebody waits for.
    pub(super) wanted: Lsn,
    /// When the reader came to the first commit of each body that is not archived.
    pub(super) unarchived: VecDeque<(Lsn, Instant)>,
    pub(super) snapshot: Snapshotting,
    /// The entries no longer restore the database, so none counts until the next gap.
    pub(super) has_strayed: bool,
    /// The slots after which chores were last called for, and last done.
    pub(super) chores_due: u64,
    pub(super) chores_done: u64,
    /// A request has used up its tries, and is being made again.
    pub(super) is_stuck: bool,
    /// How often the janitor has failed.
    pub(super) setbacks: u64,
    pub(super) gaps: u64,
    pub(super) last_gap: Option<(Lsn, Lsn)>,
    /// Why it has stopped.
    pub(super) end: Option<Error>,
}

impl Job {
    /// With what an entry takes besides its body.
    fn bytes(&self) -> u64 {
        (self.0.stored_len() + size_of::<Entry>()) as u64
    }
}

impl State {
    pub(super) fn push(&mut self, job: Job) {
        if self.standing == Standing::Admitted && self.end.is_none() {
            self.backlog += job.bytes();
            self.queue.push_back(job);
        }
    }

    pub(super) fn pop(&mut self) {
        self.backlog -= self.queue.pop_front().map_or(0, |job| job.bytes());
    }

    pub(super) fn set_archived(&mut self, lsn: Lsn) {
        self.archived = Some(lsn);
        self.unarchived.retain(|(first, _)| *first > lsn);
    }

    /// One that waits would keep old pages on the disk.
    pub(super) fn drop_waiting_snapshot(&mut self) {
        if matches!(self.snapshot, Snapshotting::Taken(_)) {
            self.snapshot = Snapshotting::No;
        }
    }

    pub(super) fn is_snapshotting(&self) -> bool {
        !matches!(self.snapshot, Snapshotting::No)
    }

    pub(super) fn is_compacting(&self, options: &ArchiveOptions) -> bool {
        self.has_strayed
            || self.is_snapshotting()
            || self.needs_snapshot(options)
            || self.chores_due > self.chores_done
    }

    pub(super) fn needs_snapshot(&self, options: &ArchiveOptions) -> bool {
        let Entry { point, span, volume, .. } = self.head;
        !self.head.is_restorable()
            || volume.saturating_sub(span.volume) > options.compaction_bytes.max(2 * point.bytes())
    }
}

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) store: Store,
    pub(super) options: ArchiveOptions,
    pub(super) run: u64,
    /// It is fair, so that a long queue does not keep the janitor out.
    pub(super) scribe: tokio::sync::Mutex<Scribe>,
    pub(super) state: watch::Sender<State>,
}

impl Shared {
    /// Wakes all who wait.
    pub(super) fn change(&self, change: impl FnOnce(&mut State)) {
        self.state.send_modify(change);
    }

    pub(super) fn look<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.borrow())
    }

    /// Fails if it has stopped short of that.
    pub(super) async fn until(&self, mut is_ready: impl FnMut(&State) -> bool) -> Result<()> {
        let (mut news, mut outcome) = (self.state.subscribe(), None);
        let is_over = |state: &State| {
            outcome = if is_ready(state) { Some(Ok(())) } else { state.end.clone().map(Err) };
            outcome.is_some()
        };
        drop(news.wait_for(is_over).await);
        outcome.unwrap_or(Err(Error::Closed))
    }

    /// As [`until`](Self::until). Returns `false` after `timeout`.
    pub(super) fn wait(&self, timeout: Duration, is_ready: impl FnMut(&State) -> bool) -> Result<bool> {
        block_on(self.until(is_ready), Instant::now().checked_add(timeout))
            .transpose()
            .map(|ready| ready.is_some())
    }

    pub(super) fn pause(&self, time: Duration) -> Result<()> {
        self.wait(time, |_| false).map(drop)
    }

    /// Reads all that is left of its snapshot, unless the archiver is stopped.
    pub(super) fn scan(&self, sums: &mut Sums) -> Result<()> {
        while !sums.is_scanned() {
            self.pause(Duration::ZERO).and_then(|()| sums.scan(SCAN_BYTES))?;
        }
        Ok(())
    }

    /// The archive can no longer be built on, and must go on from a new snapshot.
    pub(super) fn stray(&self, why: &Error) {
        self.store.note_failure(why);
        self.change(|state| state.has_strayed = true);
    }

    /// Makes `request` for as long as the store fails it.
    pub(super) fn insist<T>(&self, mut request: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            let result = request();
            let is_stuck = matches!(result, Err(Error::Store { .. }));
            self.state.send_if_modified(|state| std::mem::replace(&mut state.is_stuck, is_stuck) != is_stuck);
            if !is_stuck {
                return result;
            }
            self.change(State::drop_waiting_snapshot);
            self.pause(Duration::from_secs(1))?;
        }
    }

    /// The first reason stays.
    pub(super) fn end(&self, reason: Error) {
        self.change(|state| {
            state.end.get_or_insert(reason);
            (state.queue, state.snapshot) = Default::default();
        });
    }
}

/// Never 0.
pub(super) fn random() -> Result<u64> {
    let failed = |error| {
        Error::io("draw a number for", "the archive".as_ref(), std::io::Error::other(format!("{error}")))
    };
    getrandom::u64().map(|number| number.max(1)).map_err(failed)
}
