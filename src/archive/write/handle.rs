//! [`Archive`]: starting an archiver, waiting for it, and stopping it.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fmt, mem};

use object_store::ObjectStore;
use tokio::sync::watch;

use super::shared::{Shared, Standing, State, random};
use super::{janitor, reader, scribe};
use crate::archive::format::Name;
use crate::archive::store::{Health, Store, block_on};
use crate::archive::{ArchiveOptions, ArchiveStatus};
use crate::{Error, Lsn, Result, Wal};

/// How long starting, and dropping, wait for the store.
const PATIENCE: Duration = Duration::from_secs(5);

/// Ships a database's durable commits to an object store, on threads of its own. No commit waits for it.
///
/// It keeps the database open. [Close](Self::close) it before the database, whose closing empties the log.
/// Dropping it closes it, with 5 s for the store.
#[must_use = "dropping it stops the archiving"]
pub struct Archive {
    shared: Arc<Shared>,
    wal: Wal,
    started_at: Lsn,
    threads: Vec<JoinHandle<()>>,
}

impl Archive {
    /// Starts archiving `wal` to `store`, which holds nothing but this archive at its root. It resumes if the
    /// database is unchanged or its log still has the next commit, and otherwise takes a snapshot. Either way it
    /// reads the whole database once.
    ///
    /// It blocks for up to 5 s, until it knows that it may go on. A store that is down is no error: the
    /// [status](Self::status) says so, and has any later refusal.
    ///
    /// # Errors
    /// [`Error::ArchiveRefused`] if the store ignores conditional writes, or holds another history: see
    /// [`take_over`](ArchiveOptions::take_over). [`Error::ArchiveDamaged`] if its newest entries are.
    /// [`Error::InvalidOption`], [`Error::Poisoned`] or [`Error::Closed`].
    pub fn start(wal: &Wal, store: impl ObjectStore, options: ArchiveOptions) -> Result<Archive> {
        options.validate()?;
        let started_at = wal.tail_from_now()?.position().lsn();
        let state = watch::Sender::new(State {
            unarchived: [(started_at, Instant::now())].into(),
            ..State::default()
        });
        let shared = Arc::new(Shared {
            store: Store::new(store)?,
            options,
            run: random()?,
            scribe: Default::default(),
            state,
        });
        let mut archive = Archive { shared, wal: wal.clone(), started_at, threads: Vec::new() };
        let wal = wal.clone();
        archive.spawn("walfold-upload", scribe::run)?;
        archive.spawn("walfold-janitor", janitor::run)?;
        archive.spawn("walfold-archive", move |shared| reader::run(shared, &wal))?;
        archive.shared.wait(PATIENCE, |state| state.standing == Standing::Admitted || state.is_stuck)?;
        Ok(archive)
    }

    fn spawn(
        &mut self,
        name: &str,
        run: impl FnOnce(&Shared) -> Result<Infallible> + Send + 'static,
    ) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        let run = move || {
            let Err(reason) = catch_unwind(AssertUnwindSafe(|| run(&shared))).unwrap_or(Err(Error::Panicked));
            shared.end(reason);
        };
        let thread = thread::Builder::new()
            .name(name.to_owned())
            .spawn(run)
            .map_err(|e| Error::io("start", name.as_ref(), e));
        thread.inspect_err(|error| self.shared.end(error.clone())).map(|thread| self.threads.push(thread))
    }

    /// Blocks until a restore would have the commit `lsn`, however long the store is down. Waiters share uploads.
    ///
    /// # Errors
    /// Those of [`Wal::wait_for_lsn`], or why the archiver has stopped: [`Error::ArchiveRefused`] once another
    /// has taken over. The commit is then durable here, but may not be in the archive.
    pub fn wait_for_lsn(&self, lsn: Lsn) -> Result<()> {
        self.wait_for_lsn_timeout(lsn, Duration::MAX)
    }

    /// As [`wait_for_lsn`](Self::wait_for_lsn), for at most `timeout`.
    ///
    /// # Errors
    /// Also [`Error::Timeout`]. The upload goes on.
    pub fn wait_for_lsn_timeout(&self, lsn: Lsn, timeout: Duration) -> Result<()> {
        let waited = block_on(self.wait_for_lsn_async(lsn), Instant::now().checked_add(timeout));
        waited.unwrap_or(Err(Error::Timeout { waiting_for: "the commit to reach the archive" }))
    }

    /// As [`wait_for_lsn`](Self::wait_for_lsn), as a future for any executor.
    ///
    /// # Errors
    /// As [`wait_for_lsn`](Self::wait_for_lsn).
    pub async fn wait_for_lsn_async(&self, lsn: Lsn) -> Result<()> {
        self.shared.store.check_process()?;
        let is_archived = |state: &State| state.archived >= Some(lsn);
        if !self.shared.look(is_archived) {
            self.wal.wait_for_lsn_async(lsn).await?;
            self.shared.state.send_if_modified(|state| {
                state.wanted < lsn && {
                    state.wanted = lsn;
                    true
                }
            });
        }
        self.shared.until(is_archived).await
    }

    /// How far it is, and what is wrong. It makes no request.
    pub fn status(&self) -> ArchiveStatus {
        let status = |state: &State, mut health: Health| {
            health.is_failing |= state.end.is_some() || state.is_stuck;
            health.last_error = state.end.clone().or(health.last_error);
            ArchiveStatus {
                archived_lsn: state.archived,
                lag_commits: self
                    .wal
                    .durable_lsn()
                    .get()
                    .saturating_sub(state.archived.unwrap_or(self.started_at).get()),
                lag: state.unarchived.front().map_or(Duration::ZERO, |(_, since)| since.elapsed()),
                gaps: state.gaps,
                last_gap: state.last_gap,
                is_stopped: state.end.is_some(),
                is_compacting: state.end.is_none() && state.is_compacting(&self.shared.options),
                health,
            }
        };
        match self.shared.store.check_process() {
            Ok(()) => self.shared.look(|state| status(state, self.shared.store.health())),
            Err(error) => status(&State { end: Some(error), ..State::default() }, Default::default()),
        }
    }

    /// Uploads all that has been committed, and stops. Within `timeout` it also finishes any compaction that is due.
    /// Returns the last status.
    ///
    /// # Errors
    /// As [`wait_for_lsn_timeout`](Self::wait_for_lsn_timeout). It stops all the same, and the archive is sound.
    pub fn close(mut self, timeout: Duration) -> Result<ArchiveStatus> {
        self.finish(timeout)
    }

    fn finish(&mut self, timeout: Duration) -> Result<ArchiveStatus> {
        self.shared.store.check_process()?;
        let (shared, started) = (&*self.shared, Instant::now());
        let left = || timeout.saturating_sub(started.elapsed());
        let last = self.wal.force_flush().unwrap_or_else(|_| self.wal.durable_lsn());
        let setbacks = shared.look(|state| state.setbacks);
        let uploaded = self.wait_for_lsn_timeout(last, left());
        if uploaded.is_ok() {
            drop(shared.wait(left(), |state| {
                !state.is_compacting(&shared.options) || state.is_stuck || state.setbacks > setbacks
            }));
        }
        let status = self.status();
        shared.end(Error::Closed);
        let deadline = Instant::now() + left().min(Duration::from_secs(1));
        drop(shared.store.delete(vec![Name::Writer { run: shared.run }]).wait_until(Some(deadline)));
        shared.store.stop();
        self.threads.drain(..).for_each(|thread| crate::sync::join_other(Some(thread)));
        uploaded.map(|()| status)
    }
}

impl Drop for Archive {
    fn drop(&mut self) {
        if self.shared.store.check_process().is_err() {
            // Its threads are the parent's.
            mem::forget((Arc::clone(&self.shared), mem::take(&mut self.threads)));
        } else if !self.threads.is_empty() {
            drop(self.finish(PATIENCE));
        }
    }
}

impl fmt::Debug for Archive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Archive").field("database", &self.wal.path()).field("status", &self.status()).finish()
    }
}
