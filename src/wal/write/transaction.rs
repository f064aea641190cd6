//! [`Transaction`]: staging pages on top of the submitted commits.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::turn::{Order, Turn};
use crate::batch::{Permit, SizeAfter, Staging, TransactionConflictSnapshot, TransactionFrameBatch};
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::sync::plain::Mutex;
use crate::wal::link::Link;
use crate::wal::{Snapshot, Wal};

/// Pages staged on top of every commit submitted when it began, durable or not. The first 16 MiB are in
/// memory, and the rest in a file with no name.
///
/// [`seal`](Self::seal) it and commit the batch. It cannot become durable before what it read does.
///
/// ```
/// # let dir = tempfile::tempdir()?;
/// # let wal = walfold::Wal::open(dir.path().join("app.db"), walfold::Options::default())?;
/// // Append a page. Of two writers that pick the same number, the second runs again.
/// let page = loop {
///     let mut tx = wal.begin()?;
///     let page = tx.page_count() + 1;
///     tx.write_page(page, &[7; 4096])?;
///     match wal.commit(tx.seal()?) {
///         Err(error) if error.is_conflict() => continue,
///         result => break result.map(|_| page)?,
///     }
/// };
/// assert_eq!(wal.snapshot().page_count(), page);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
/// If it has read anything and ends without a batch, by [`rollback`](Self::rollback) or by being
/// dropped, it blocks until what it read is durable, so that its caller acts on nothing that a crash
/// could take back. In async code, first await [`Wal::wait_for_lsn_async`] for its [`lsn`](Self::lsn).
#[derive(Debug)]
#[must_use = "nothing is committed until the transaction is sealed and submitted"]
pub struct Transaction {
    // Fields drop in this order: the turn and the pin go before any waiting.
    turn: Option<Turn>,
    base: Snapshot,
    staging: Staging,
    pages_read: Mutex<BTreeSet<u32>>,
    page_count: u32,
    /// The smallest size so far. Pages of `base` above it are gone.
    low_water: u32,
    resized: bool,
    /// `set_page_count` has ruled out further growth.
    size_is_fixed: bool,
    size_read: AtomicBool,
    watch: Stopwatch,
    observed: Observed,
}

/// Waits, when dropped, for what the transaction has seen.
#[derive(Debug)]
struct Observed {
    wal: Wal,
    lsn: Lsn,
    any: AtomicBool,
}

impl Observed {
    fn settle(&mut self) -> Result<()> {
        self.wal.shared().coordinator.process.check()?;
        let waits = std::mem::take(self.any.get_mut()) && self.lsn > self.wal.durable_lsn();
        if waits { self.wal.wait_for_lsn(self.lsn) } else { Ok(()) }
    }
}

impl Drop for Observed {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            // A failure has poisoned the log, whose next call reports it.
            drop(self.settle());
        }
    }
}

impl Wal {
    /// Begins an optimistic transaction. It waits for nobody; if an earlier committer changes a page
    /// that it read or wrote, or a size that it relied on, its commit fails with [`Error::Conflict`].
    ///
    /// # Errors
    /// [`Error::NotAllowed`] if read-only or a follower, [`Error::Poisoned`] or [`Error::Closed`].
    pub fn begin(&self) -> Result<Transaction> {
        self.begin_with(None)
    }

    /// Begins a transaction that cannot conflict: it queues, first come first served, for the
    /// writer's turn. The turn passes on when its batch is submitted, before the sync, so a
    /// single-writer engine still commits in groups. Other submits queue for the turn meanwhile.
    ///
    /// # Errors
    /// As [`begin`](Self::begin), and [`Error::Timeout`] after
    /// [`turn_timeout`](crate::Options::turn_timeout).
    pub fn begin_exclusive(&self) -> Result<Transaction> {
        self.begin_exclusive_timeout(self.shared().options.turn_timeout)
    }

    /// As [`begin_exclusive`](Self::begin_exclusive), queueing for at most `timeout`, which may be zero.
    ///
    /// # Errors
    /// As [`begin_exclusive`](Self::begin_exclusive).
    pub fn begin_exclusive_timeout(&self, timeout: Duration) -> Result<Transaction> {
        self.shared().coordinator.check_open()?;
        let deadline = self.shared().link().and_then(|_| Instant::now().checked_add(timeout));
        let turn = self.shared().turns.take(Order::Strict, timeout)?;
        self.begin_with(Some(turn.with_entry(self.enter(deadline)?)))
    }

    /// As [`begin_exclusive`](Self::begin_exclusive), as a future with no timeout.
    ///
    /// # Errors
    /// As [`begin`](Self::begin).
    pub async fn begin_exclusive_async(&self) -> Result<Transaction> {
        self.shared().coordinator.check_open()?;
        let turn = self.shared().turns.take_in(Order::Strict).await;
        self.begin_with(Some(turn.with_entry(self.enter_async().await?)))
    }

    pub(super) fn begin_with(&self, turn: Option<Turn>) -> Result<Transaction> {
        self.shared().coordinator.check_open()?;
        self.shared().options.check_leader()?;
        self.shared().link().map(Link::check_leader).transpose()?;
        let base = self.pin_afresh(|versions| versions.index.last())?;
        Ok(Transaction {
            turn,
            staging: Staging::new(base.page_size),
            pages_read: Mutex::default(),
            page_count: base.page_count(),
            low_water: base.page_count(),
            resized: false,
            size_is_fixed: false,
            size_read: AtomicBool::new(false),
            watch: Stopwatch::start(),
            observed: Observed { wal: self.clone(), lsn: base.lsn(), any: AtomicBool::new(false) },
            base,
        })
    }
}

impl Transaction {
    /// The last commit that it builds on.
    pub fn lsn(&self) -> Lsn {
        self.base.lsn()
    }

    /// The size of every page, in bytes.
    pub fn page_size(&self) -> usize {
        self.base.page_size()
    }

    /// The database's size in pages, with this transaction's changes. Asking makes the transaction
    /// conflict with any commit that changes the size.
    pub fn page_count(&self) -> u32 {
        self.size_read.store(true, Relaxed);
        self.observed.any.store(true, Relaxed);
        self.page_count
    }

    /// Copies page `page`, from 1, into `buf`, with this transaction's own writes.
    ///
    /// # Errors
    /// As [`Snapshot::read_page`]. A page past the end is [`Error::PageBeyondSize`], not zeros, and
    /// counts as asking for the [`page_count`](Self::page_count).
    pub fn read_page(&self, page: u32, buf: &mut [u8]) -> Result<()> {
        self.check_process()?;
        self.base.page_size.check(page, buf.len())?;
        if let Some(slot) = self.staging.slot(page) {
            return self.staging.frames().read(slot, buf);
        }
        if page > self.page_count {
            return Err(Error::PageBeyondSize { page, page_count: self.page_count() });
        }
        self.observed.any.store(true, Relaxed);
        if self.turn.is_none() {
            self.pages_read.lock().insert(page);
        }
        if page > self.low_water {
            buf.fill(0);
            return Ok(());
        }
        if self.turn.is_some() { self.base.read_cached(page, buf) } else { self.base.read_page(page, buf) }
    }

    /// Stages `image` as page `page`, from 1. Past the end it grows the database; pages skipped over
    /// read as zeros. They get no frame, and stock SQLite will not checkpoint a log with more than
    /// 64 KiB of such holes, so an engine that writes SQLite databases must write every new page.
    ///
    /// # Errors
    /// [`Error::PageZero`], [`Error::WrongPageLength`], [`Error::TransactionTooLarge`], or
    /// [`Error::PageBeyondSize`] above a [`set_page_count`](Self::set_page_count). The transaction
    /// stays as it was. After [`Error::Io`], from the file of a large one, it does too, or else cannot be sealed.
    pub fn write_page(&mut self, page: u32, image: &[u8]) -> Result<()> {
        self.check_process()?;
        if self.size_is_fixed && page > self.page_count {
            return Err(Error::PageBeyondSize { page, page_count: self.page_count });
        }
        self.stage(page, image)?;
        self.page_count = self.page_count.max(page);
        Ok(())
    }

    /// States the size that the commit leaves, larger or smaller. New pages read as zeros, and
    /// writing above it is an error.
    ///
    /// # Errors
    /// [`Error::PageZero`] for 0, and [`Error::PageBeyondSize`] if a staged page lies above it.
    pub fn set_page_count(&mut self, page_count: u32) -> Result<()> {
        let page = if page_count < self.page_count { self.staging.frames().highest_page() } else { 0 };
        if page > page_count && page_count > 0 {
            return Err(Error::PageBeyondSize { page, page_count });
        }
        self.truncate(page_count)?;
        self.size_is_fixed = true;
        Ok(())
    }

    /// Resizes the database as `ftruncate` does a file: staged pages above `page_count` are thrown
    /// away, and later writes may grow it again, over zeros.
    ///
    /// # Errors
    /// [`Error::PageZero`] for 0: the format cannot commit an empty database.
    pub fn truncate(&mut self, page_count: u32) -> Result<()> {
        self.check_process()?;
        if page_count == 0 {
            return Err(Error::PageZero);
        }
        if page_count < self.page_count {
            self.staging.discard_above(page_count);
        }
        (self.page_count, self.low_water) = (page_count, self.low_water.min(page_count));
        (self.resized, self.size_is_fixed) = (true, false);
        Ok(())
    }

    /// Whether it has changed nothing, so that there is nothing to seal.
    pub fn is_empty(&self) -> bool {
        let base = self.base.page_count();
        self.staging.frames().len() == 0 && self.page_count == base && self.low_water == base
    }

    /// Ends staging, and sums the pages on this thread. An exclusive transaction's turn goes with
    /// the batch, until that is submitted or dropped. Dropping a batch does not wait for what was read.
    ///
    /// # Errors
    /// [`Error::EmptyBatch`] if it [`is_empty`](Self::is_empty); it is then rolled back, which can give
    /// [`Error::OutcomeUnknown`] instead. Also those of reading and writing a page.
    pub fn seal(mut self) -> Result<TransactionFrameBatch> {
        self.check_process()?;
        if self.resized && !self.is_empty() {
            self.stage_resize()?;
        }
        let size = match self.resized {
            true => SizeAfter::Exactly(self.page_count),
            false => SizeAfter::AtLeast(self.staging.frames().highest_page()),
        };
        if self.is_empty() {
            return self.rollback().and(Err(Error::EmptyBatch));
        }
        let shared = self.base.wal.shared();
        let mut batch = TransactionFrameBatch::new(self.staging.seal()?, size, self.watch);
        shared.metrics.record_since(self.watch, Phase::Stage);
        batch.snapshot = Some(TransactionConflictSnapshot {
            origin: shared.origin,
            lsn: self.base.lsn(),
            pages_read: self.pages_read.into_inner().into_iter().collect(),
            depends_on_size: self.resized || self.size_read.into_inner(),
        });
        batch.permit = self.turn.map(|turn| Arc::new(turn) as Permit);
        self.observed.any.store(false, Relaxed);
        Ok(batch)
    }

    /// Throws the changes away, passes the turn on, and waits until what it read is durable.
    ///
    /// # Errors
    /// [`Error::OutcomeUnknown`] if the log failed first: what it read may not survive.
    pub fn rollback(mut self) -> Result<()> {
        drop((self.turn, self.base));
        self.observed.settle()
    }

    /// As [`rollback`](Self::rollback), returning a snapshot of what the transaction began from: for
    /// an engine whose cursors read on after it.
    ///
    /// # Errors
    /// As [`rollback`](Self::rollback).
    pub fn rollback_to_snapshot(self) -> Result<Snapshot> {
        self.check_process()?;
        let base = self.rollback_at_once();
        if base.lsn() > base.wal.durable_lsn() {
            base.wal.wait_for_lsn(base.lsn())?;
        }
        Ok(base)
    }

    /// The caller submits with it, and has to wait for what the transaction read.
    #[cfg(feature = "vfs")]
    pub(super) fn take_turn(&mut self) -> Result<Turn> {
        self.observed.any.store(false, Relaxed);
        self.turn.take().ok_or(Error::NotAllowed { reason: "the transaction is not exclusive" })
    }

    /// Leaves it to the caller to wait for what the transaction began from.
    pub(super) fn rollback_at_once(self) -> Snapshot {
        self.observed.any.store(false, Relaxed);
        self.base
    }

    /// Chooses the page size of a database that is still empty, for an engine that learns it late.
    /// A change takes effect at once, for good, and throws staged pages away.
    ///
    /// # Errors
    /// [`Error::InvalidOption`], [`Error::NotAllowed`] once anything is submitted,
    /// [`Error::Poisoned`], [`Error::Closed`], or [`Error::Io`], which poisons.
    pub fn set_page_size(&mut self, bytes: usize) -> Result<()> {
        self.check_process()?;
        let page_size = PageSize::new(bytes)?;
        if page_size != self.base.page_size {
            if !self.base.wal.redefine_if_empty(page_size, None)? {
                return Err(Error::NotAllowed {
                    reason: "the page size can change only while the database is empty",
                });
            }
            (self.base.page_size, self.staging) = (page_size, Staging::new(page_size));
            (self.page_count, self.resized, self.size_is_fixed) = (0, false, false);
        }
        Ok(())
    }

    /// A commit frame states only the final size, and needs a page to ride on.
    fn stage_resize(&mut self) -> Result<()> {
        let mut image = vec![0; self.base.page_size.bytes()];
        for page in (self.low_water..self.base.page_count().min(self.page_count)).map(|page| page + 1) {
            if self.staging.slot(page).is_none() {
                self.stage(page, &image)?;
            }
        }
        if self.staging.frames().len() == 0 {
            self.read_page(self.page_count, &mut image)?;
            self.stage(self.page_count, &image)?;
        }
        Ok(())
    }

    fn check_process(&self) -> Result<()> {
        self.base.wal.shared().coordinator.process.check()
    }

    fn stage(&mut self, page: u32, image: &[u8]) -> Result<()> {
        let shared = self.base.wal.shared();
        self.staging.put(page, image, shared.options.transaction_limit(), &shared.pages.overflow)
    }
}
