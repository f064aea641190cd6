//! [`Wal`]'s calls for committing and waiting.

use std::future::poll_fn;
use std::pin::pin;
use std::task::ready;
use std::time::{Duration, Instant};

use super::admit::admit;
use super::turn::{Order, Turn};
use crate::batch::TransactionFrameBatch;
use crate::commit::{
    Admission, Admit, CommitOutcome, ConsolidationPhase, Durability, Epoch, Intent, Receipt, Ticket,
};
use crate::error::{Error, Result};
use crate::lsn::Lsn;
use crate::wal::link::{self, Entry, Link, Manner};
use crate::wal::{Snapshot, Wal};

pub(super) fn turn_of(batch: &TransactionFrameBatch) -> Option<&Turn> {
    batch.permit.as_ref()?.downcast_ref()
}

/// A refused batch keeps the turn for as long as a clone of it lives: it records no reads, so it
/// may be tried again only if nobody has committed in between.
fn pass_turn_on(batch: &TransactionFrameBatch, submitted: &Result<Ticket>) {
    if let (Ok(_), Some(turn)) = (submitted, turn_of(batch)) {
        turn.pass_on();
    }
}

impl Wal {
    /// Commits `batch`, and returns once it is durable, whatever the default durability.
    ///
    /// # Errors
    /// Those of [`submit`](Self::submit), and [`Error::OutcomeUnknown`].
    pub fn commit(&self, batch: TransactionFrameBatch) -> Result<Receipt> {
        self.submit_as(Intent::RECEIPT, batch, &mut |_| {})?.wait()
    }

    /// As [`commit`](Self::commit), returning a snapshot at exactly this commit: for an engine whose
    /// cursors read on after it. One taken afterwards may already hold later commits.
    ///
    /// # Errors
    /// As [`commit`](Self::commit).
    pub fn commit_to_snapshot(&self, batch: TransactionFrameBatch) -> Result<Snapshot> {
        let mut snapshot = None;
        self.submit_as(Intent::RECEIPT, batch, &mut |lsn| snapshot = Some(self.pin(|_| lsn)))?.wait()?;
        snapshot.ok_or(Error::Closed)
    }

    /// Commits `batch` with `durability`, or with the [default](Self::set_default_durability) for
    /// `None`. A deferred commit is visible to [`begin`](Self::begin) at once, and to
    /// [`snapshot`](Self::snapshot) once durable.
    ///
    /// # Errors
    /// As [`commit`](Self::commit). A deferred commit's own failure surfaces on a later call.
    pub fn commit_with(
        &self,
        batch: TransactionFrameBatch,
        durability: impl Into<Option<Durability>>,
    ) -> Result<CommitOutcome> {
        self.submit_as(Intent::commit_with(durability.into()), batch, &mut |_| {})?.outcome()
    }

    /// Checks `batch` for conflicts and gives it its LSN. It blocks only while the queue is full, the
    /// log is waiting for a checkpoint, or another transaction is exclusive. When it refuses a
    /// transaction for any reason but a conflict, it first waits until what that read is durable.
    ///
    /// # Errors
    /// None of these commits anything: [`Error::Conflict`], [`Error::SnapshotTooOld`],
    /// [`Error::LogFull`], [`Error::Timeout`], [`Error::WrongPageLength`],
    /// [`Error::TransactionTooLarge`], [`Error::NotAllowed`], [`Error::Poisoned`], [`Error::Closed`],
    /// and [`Error::Io`] for a full disk, after which it works again as soon as there is room.
    pub fn submit(&self, batch: TransactionFrameBatch) -> Result<Ticket> {
        self.submit_as(Intent::TICKET, batch, &mut |_| {})
    }

    /// As [`submit`](Self::submit), without waiting for anybody, though it may grow the log file.
    /// The caller keeps the batch, to try again. Drop it
    /// once it has a ticket or is given up: a refused exclusive batch still holds the writer's turn.
    /// A refusal does not wait for what the transaction read: wait for its
    /// [`lsn`](crate::Transaction::lsn) before acting on that.
    ///
    /// # Errors
    /// Also [`Error::QueueFull`] wherever `submit` would wait.
    pub fn try_submit(&self, batch: &TransactionFrameBatch) -> Result<Ticket> {
        let _entry = match self.link_to_enter(batch, None)? {
            Some(link) => Some(link::enter_at_once(link, self.shared())?.ok_or(Error::QueueFull)?),
            None => None,
        };
        let submitted = self.shared().coordinator.try_submit(
            Intent::TICKET,
            batch.frames.log_bytes(),
            &mut self.admit(batch, None),
        );
        pass_turn_on(batch, &submitted);
        submitted
    }

    /// As [`submit`](Self::submit), as a future that does no I/O and has no timeout. Dropped before
    /// it is ready, it has submitted nothing. In a shared log it may read other processes' commits,
    /// and sync a new header.
    ///
    /// # Errors
    /// As [`submit`](Self::submit).
    pub async fn submit_async(&self, batch: TransactionFrameBatch) -> Result<Ticket> {
        let mut submitted = self.submit_in_turn(&batch, None).await;
        if matches!(submitted, Err(Error::QueueFull)) {
            let turn = self.shared().turns.take_in(Order::Passing).await;
            submitted = self.submit_in_turn(&batch, Some(&turn)).await;
        }
        if let Some(read) = self.conclude(batch, &submitted) {
            drop(self.wait_for_lsn_async(read).await);
        }
        submitted
    }

    async fn submit_in_turn(&self, batch: &TransactionFrameBatch, turn: Option<&Turn>) -> Result<Ticket> {
        let (shared, link, mut admit) =
            (self.shared(), self.link_to_enter(batch, turn)?, self.admit(batch, turn));
        let mut submit =
            pin!(shared.coordinator.submit_async(Intent::TICKET, batch.frames.log_bytes(), &mut admit));
        poll_fn(|context| {
            // Only while it is polled, or a task that waits for room would keep other processes out.
            let _entry = match link {
                Some(link) => Some(ready!(link::poll_enter(link, shared, context))?),
                None => None,
            };
            submit.as_mut().poll(context)
        })
        .await
    }

    /// In a shared log, waits until no other process gives out LSNs.
    pub(super) fn enter(&self, deadline: Option<Instant>) -> Result<Option<Entry>> {
        let enter = |link| {
            self.shared()
                .options
                .check_leader()
                .and_then(|()| link::enter(link, self.shared(), Manner::Thread, deadline))
        };
        self.shared().link().map(enter).transpose()
    }

    pub(super) async fn enter_async(&self) -> Result<Option<Entry>> {
        let Some(link) = self.shared().link() else { return Ok(None) };
        self.shared().options.check_leader()?;
        poll_fn(|context| link::poll_enter(link, self.shared(), context)).await.map(Some)
    }

    /// An exclusive transaction's batch has its entry, and any other waits for the turn first if that is taken.
    fn link_to_enter(&self, batch: &TransactionFrameBatch, turn: Option<&Turn>) -> Result<Option<&Link>> {
        let shared = self.shared();
        match shared.link().filter(|_| turn_of(batch).is_none()) {
            Some(_) if shared.turns.is_anothers(turn) => Err(Error::QueueFull),
            Some(link) => shared.options.check_leader().map(|()| Some(link)),
            None => Ok(None),
        }
    }

    /// In a shared log, reads in what other processes have published.
    pub(in crate::wal) fn catch_up(&self) -> Result<()> {
        self.shared().link().map_or(Ok(()), |link| link.catch_up(self.shared()))
    }

    /// Fails as [`catch_up`](Self::catch_up), which it spares if `lsn` is known.
    fn learn_of(&self, lsn: Lsn) -> Result<()> {
        let is_new = self.shared().link().is_some() && lsn > self.shared().coordinator.submitted_lsn();
        if is_new { self.catch_up() } else { Ok(()) }
    }

    /// `admitted` runs before the commit is queued, and so before anything can flush it.
    fn submit_as(
        &self,
        intent: Intent,
        batch: TransactionFrameBatch,
        admitted: &mut dyn FnMut(Lsn),
    ) -> Result<Ticket> {
        let (shared, bytes) = (self.shared(), batch.frames.log_bytes());
        let mut submit = |turn: Option<&Turn>| {
            let _entry = match self.link_to_enter(&batch, turn)? {
                Some(_) => self.enter(Instant::now().checked_add(shared.options.turn_timeout))?,
                None => None,
            };
            let mut admit = self.admit(&batch, turn);
            shared.coordinator.submit(intent, bytes, &mut |lsn, page_count| {
                let admission = admit(lsn, page_count)?;
                if matches!(admission, Admission::Accepted(_)) {
                    admitted(lsn);
                }
                Ok(admission)
            })
        };
        let mut submitted = submit(None);
        if matches!(submitted, Err(Error::QueueFull)) {
            submitted = shared
                .turns
                .take(Order::Passing, shared.options.turn_timeout)
                .and_then(|turn| submit(Some(&turn)));
        }
        if let Some(read) = self.conclude(batch, &submitted) {
            drop(self.wait_for_lsn(read));
        }
        submitted
    }

    /// Lets go of `batch` and its turn. Returns the LSN to wait for if it commits nothing after all:
    /// its caller must not act on what a crash could take back.
    fn conclude(&self, batch: TransactionFrameBatch, submitted: &Result<Ticket>) -> Option<Lsn> {
        pass_turn_on(&batch, submitted);
        submitted.as_ref().err().filter(|error| !error.is_conflict())?;
        batch.snapshot.as_ref().filter(|read| read.origin == self.shared().origin).map(|read| read.lsn)
    }

    pub(super) fn admit(&self, batch: &TransactionFrameBatch, turn: Option<&Turn>) -> impl Admit {
        move |_, page_count| admit(self.shared(), batch, turn.or(turn_of(batch)), page_count)
    }

    /// The last LSN that is synced, by this or any other walfold process. Lock-free.
    pub fn durable_lsn(&self) -> Lsn {
        self.shared().coordinator.durable_lsn().max(self.shared().link().map_or(Lsn::ZERO, Link::durable_lsn))
    }

    /// Blocks until `lsn` is durable; lock-free if it is. The calling thread may be the one that flushes.
    ///
    /// # Errors
    /// [`Error::UnknownLsn`] if no commit has it, or [`Error::OutcomeUnknown`].
    pub fn wait_for_lsn(&self, lsn: Lsn) -> Result<()> {
        self.learn_of(lsn)?;
        self.shared().coordinator.wait(lsn).map(drop)
    }

    /// As [`wait_for_lsn`](Self::wait_for_lsn), for at most `timeout`. The calling thread does no I/O.
    ///
    /// # Errors
    /// Also [`Error::NotDurableYet`].
    pub fn wait_for_lsn_timeout(&self, lsn: Lsn, timeout: Duration) -> Result<()> {
        self.learn_of(lsn)?;
        self.shared().coordinator.wait_timeout(lsn, timeout)
    }

    /// As [`wait_for_lsn`](Self::wait_for_lsn), as a future that does no I/O.
    ///
    /// # Errors
    /// As [`wait_for_lsn`](Self::wait_for_lsn).
    pub async fn wait_for_lsn_async(&self, lsn: Lsn) -> Result<()> {
        self.learn_of(lsn)?;
        self.shared().coordinator.wait_async(lsn).await
    }

    /// Makes all that is submitted durable, with no gathering, and returns its last LSN.
    ///
    /// # Errors
    /// [`Error::OutcomeUnknown`], [`Error::Poisoned`] or [`Error::Closed`].
    pub fn force_flush(&self) -> Result<Lsn> {
        self.catch_up()?;
        self.shared().coordinator.force_flush()
    }

    /// As [`force_flush`](Self::force_flush), as a future that does no I/O.
    ///
    /// # Errors
    /// As [`force_flush`](Self::force_flush).
    pub async fn force_flush_async(&self) -> Result<Lsn> {
        self.catch_up()?;
        self.shared().coordinator.force_flush_async().await
    }

    /// The durability of commits that name none.
    pub fn default_durability(&self) -> Durability {
        self.shared().coordinator.durability()
    }

    /// Changes the durability of later commits that name none.
    pub fn set_default_durability(&self, durability: Durability) {
        self.shared().coordinator.set_durability(durability);
    }

    /// The oldest unfinished epoch and its phase; the last epoch if all are complete.
    pub fn epoch(&self) -> (Epoch, ConsolidationPhase) {
        self.shared().coordinator.current()
    }
}
