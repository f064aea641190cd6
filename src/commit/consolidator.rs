//! [`GroupCommitConsolidator`]: group commit over a bare [`WalFile`].

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::{
    Admission, Admit, CommitOutcome, ConsolidationPhase, Coordinator, Durability, Epoch, GroupCommitConfig,
    Intent, Receipt, Room, Sink, Ticket,
};
use crate::batch::{Commit, TransactionFrameBatch};
use crate::error::{Error, Result};
use crate::format::{FRAME_HEADER_LEN, MAX_FRAMES, PageSize};
use crate::log::{FramePosition, Shortfall, Space, WalFile};
use crate::lsn::Lsn;
use crate::metrics::ConsolidationMetrics;
use crate::storage::File;
use crate::sync::plain::Mutex;

#[derive(Debug)]
struct Log {
    /// Held over a flush or a checkpoint.
    writer: Mutex<WalFile>,
    file: Arc<File>,
    space: Arc<Space>,
    page_size: PageSize,
    /// The durable frames of this generation.
    readable: Mutex<Range<FramePosition>>,
}

impl Sink for Log {
    fn flush(&self, group: &[Commit], _: Lsn, acknowledge: &dyn Fn()) -> Result<()> {
        let mut log = self.writer.lock();
        log.append(group)?;
        log.metrics.set_log(log.len(), log.len() - self.page_size.frame_offset(0));
        *self.readable.lock() = log.first..log.end();
        if self.space.claimed() == log.len() {
            log.rest();
        }
        acknowledge();
        Ok(())
    }

    fn room(&self, ahead: u64, bytes: u64) -> Room {
        if self.space.lacks(ahead + bytes) { Room::Unreserved } else { Room::Free }
    }

    fn reserve(&self, shortfall: Shortfall) -> Result<()> {
        self.space.reserve(shortfall)
    }
}

/// Thread-safe group commit over a [`WalFile`], for an engine with its own page index. It checks no
/// conflicts. Most engines want [`Wal`](crate::Wal), whose calls of the same names behave alike.
///
/// Dropping it flushes what is queued and joins the background thread.
///
/// ```
/// use walfold::*;
/// # let dir = tempfile::tempdir()?;
/// let log = WalFile::open(dir.path().join("app.db-wal"), WalFileOptions::default())?;
/// // Here `log.replay(..)` would rebuild the engine's index.
/// let consolidator = GroupCommitConsolidator::new(log, GroupCommitConfig::default())?;
///
/// let batch = TransactionFrameBatch::seal(4096, 1, [FrameSubmission::new(1, &[7; 4096])])?;
/// let ticket = consolidator.submit(batch)?;
/// let position = ticket.first_frame();
/// ticket.wait()?;
///
/// let mut page = [0; 4096];
/// consolidator.read_frame(position, &mut page)?;
/// assert_eq!(page, [7; 4096]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct GroupCommitConsolidator {
    coordinator: Arc<Coordinator>,
    log: Arc<Log>,
}

impl GroupCommitConsolidator {
    /// Takes over `log`.
    ///
    /// # Errors
    /// [`Error::InvalidOption`], or [`Error::Poisoned`] if the log has failed.
    pub fn new(log: WalFile, config: GroupCommitConfig) -> Result<GroupCommitConsolidator> {
        config.validate()?;
        log.check()?;
        let (metrics, start) = (Arc::clone(&log.metrics), (log.durable_lsn(), log.page_count, log.end()));
        let log = Arc::new(Log {
            file: Arc::clone(&log.file),
            space: Arc::clone(&log.space),
            page_size: log.header.page_size,
            readable: Mutex::new(log.first..log.end()),
            writer: Mutex::new(log),
        });
        Ok(GroupCommitConsolidator {
            coordinator: Coordinator::new(config, log.clone(), metrics, start),
            log,
        })
    }

    fn admit(&self, batch: &TransactionFrameBatch) -> impl Admit {
        move |_, page_count| {
            batch.frames.check_page_size(self.log.page_size)?;
            let limit = self.log.page_size.frame_offset(MAX_FRAMES);
            if self.log.space.claimed() + batch.frames.log_bytes() > limit {
                return Err(Error::LogFull { limit, held_by: None });
            }
            Ok(match self.log.space.claim(batch.frames.log_bytes(), 0) {
                Ok(()) => Admission::Accepted(batch.after(page_count)),
                Err(shortfall) => Admission::Unreserved(shortfall),
            })
        }
    }

    /// Commits `batch`, durably whatever the default durability.
    ///
    /// # Errors
    /// Those of [`submit`](Self::submit), and [`Error::OutcomeUnknown`].
    pub fn commit(&self, batch: TransactionFrameBatch) -> Result<Receipt> {
        self.coordinator.submit(Intent::RECEIPT, batch.frames.log_bytes(), &mut self.admit(&batch))?.wait()
    }

    /// Commits `batch` with `durability`, or with the default for `None`.
    ///
    /// # Errors
    /// As [`commit`](Self::commit).
    pub fn commit_with(
        &self,
        batch: TransactionFrameBatch,
        durability: impl Into<Option<Durability>>,
    ) -> Result<CommitOutcome> {
        self.coordinator
            .submit(
                Intent::commit_with(durability.into()),
                batch.frames.log_bytes(),
                &mut self.admit(&batch),
            )?
            .outcome()
    }

    /// Gives `batch` its LSN, blocking only while the queue is full.
    ///
    /// # Errors
    /// [`Error::WrongPageLength`], [`Error::Io`] for a full disk, [`Error::Poisoned`] or [`Error::Closed`].
    pub fn submit(&self, batch: TransactionFrameBatch) -> Result<Ticket> {
        self.coordinator.submit(Intent::TICKET, batch.frames.log_bytes(), &mut self.admit(&batch))
    }

    /// As [`submit`](Self::submit), without blocking.
    ///
    /// # Errors
    /// Also [`Error::QueueFull`].
    pub fn try_submit(&self, batch: &TransactionFrameBatch) -> Result<Ticket> {
        self.coordinator.try_submit(Intent::TICKET, batch.frames.log_bytes(), &mut self.admit(batch))
    }

    /// As [`submit`](Self::submit), as a future.
    ///
    /// # Errors
    /// As [`submit`](Self::submit).
    pub async fn submit_async(&self, batch: TransactionFrameBatch) -> Result<Ticket> {
        self.coordinator.submit_async(Intent::TICKET, batch.frames.log_bytes(), &mut self.admit(&batch)).await
    }

    /// The last LSN that is synced. Lock-free.
    pub fn durable_lsn(&self) -> Lsn {
        self.coordinator.durable_lsn()
    }

    /// Blocks until `lsn` is durable; lock-free if it is.
    ///
    /// # Errors
    /// [`Error::UnknownLsn`] or [`Error::OutcomeUnknown`].
    pub fn wait_for_lsn(&self, lsn: Lsn) -> Result<()> {
        self.coordinator.wait(lsn).map(drop)
    }

    /// As [`wait_for_lsn`](Self::wait_for_lsn), for at most `timeout`.
    ///
    /// # Errors
    /// Also [`Error::NotDurableYet`].
    pub fn wait_for_lsn_timeout(&self, lsn: Lsn, timeout: Duration) -> Result<()> {
        self.coordinator.wait_timeout(lsn, timeout)
    }

    /// As [`wait_for_lsn`](Self::wait_for_lsn), as a future.
    ///
    /// # Errors
    /// As [`wait_for_lsn`](Self::wait_for_lsn).
    pub async fn wait_for_lsn_async(&self, lsn: Lsn) -> Result<()> {
        self.coordinator.wait_async(lsn).await
    }

    /// Makes all that is submitted durable, with no gathering, and returns its last LSN.
    ///
    /// # Errors
    /// [`Error::OutcomeUnknown`], [`Error::Poisoned`] or [`Error::Closed`].
    pub fn force_flush(&self) -> Result<Lsn> {
        self.coordinator.force_flush()
    }

    /// As [`force_flush`](Self::force_flush), as a future.
    ///
    /// # Errors
    /// As [`force_flush`](Self::force_flush).
    pub async fn force_flush_async(&self) -> Result<Lsn> {
        self.coordinator.force_flush_async().await
    }

    /// The durability of commits that name none.
    pub fn default_durability(&self) -> Durability {
        self.coordinator.durability()
    }

    /// Changes the durability of commits that name none.
    pub fn set_default_durability(&self, durability: Durability) {
        self.coordinator.set_durability(durability);
    }

    /// The oldest unfinished epoch and its phase; the last epoch if all are complete.
    pub fn epoch(&self) -> (Epoch, ConsolidationPhase) {
        self.coordinator.current()
    }

    /// This log's metrics.
    pub fn metrics(&self) -> &ConsolidationMetrics {
        &self.coordinator.metrics
    }

    /// Reads the page of a durable frame. Flushes and checkpoints do not hold it up.
    ///
    /// # Errors
    /// [`Error::NotAllowed`] if the frame is not durable yet, [`Error::FrameCheckpointed`],
    /// [`Error::WrongPageLength`], [`Error::Io`], [`Error::Poisoned`] or [`Error::Closed`].
    pub fn read_frame(&self, position: FramePosition, page: &mut [u8]) -> Result<()> {
        self.coordinator.check_open()?;
        self.log.page_size.check(1, page.len())?;
        let frame = || {
            let readable = self.log.readable.lock().clone();
            if position >= readable.end {
                return Err(Error::NotAllowed { reason: "the frame is not durable yet" });
            }
            position.0.checked_sub(readable.start.0).ok_or(Error::FrameCheckpointed)
        };
        self.log
            .file
            .read_exact(page, self.log.page_size.frame_offset(frame()?) + FRAME_HEADER_LEN as u64)?;
        // A reset during the read may have put another page there.
        frame().map(drop)
    }

    /// Pauses flushing, has `copy` put the log's frames in the engine's database and sync that, and
    /// resets the log. Submitting goes on meanwhile; `copy` must not wait for a commit.
    ///
    /// Copy what [`WalFile::replay`] shows, not what the engine's index lists: a commit can be durable
    /// before its thread has entered it there. Afterwards [`read_frame`](Self::read_frame) refuses the
    /// copied frames, and the engine reads those pages from its database. Commits that were still
    /// queued go into the reset log, and keep their positions.
    ///
    /// Nothing else bounds the log: the engine decides when to call this.
    ///
    /// # Errors
    /// That of `copy`, which leaves the log as it was; [`Error::Poisoned`] or [`Error::Closed`];
    /// [`Error::Io`], which poisons, as does damage that `replay` finds.
    pub fn checkpoint<E: From<Error>>(&self, copy: impl FnOnce(&WalFile) -> Result<(), E>) -> Result<(), E> {
        self.coordinator.check_open()?;
        let mut log = self.coordinator.poison_on_failure(|| {
            let mut log = self.log.writer.lock();
            // A log that has been closed meanwhile is no failure.
            log.check().map_or_else(
                |stopped| Ok(Err(stopped)),
                |()| log.guarded(WalFile::confirm_if_sound).map(|()| Ok(log)),
            )
        })??;
        let copied = copy(&log);
        // `replay` may have found damage, whatever `copy` has made of that.
        let mut alive = log.check();
        if copied.is_ok() && alive.is_ok() {
            *self.log.readable.lock() = log.end()..log.end();
            alive = log.reset();
            log.metrics.set_log(log.len(), 0);
        }
        drop(log);
        let alive = self.coordinator.poison_on_failure(|| alive);
        copied?;
        alive?;
        self.coordinator.metrics.record_checkpoint(0, true);
        Ok(())
    }

    /// Flushes what is queued, stops the background thread and unlocks the file.
    ///
    /// # Errors
    /// [`Error::OutcomeUnknown`] or [`Error::Poisoned`], after which it is closed all the same.
    pub fn close(&self) -> Result<()> {
        self.coordinator.process.check()?;
        let drained = self.coordinator.drain();
        self.coordinator.shut_down();
        self.log.writer.lock().close();
        drained
    }
}

impl Drop for GroupCommitConsolidator {
    fn drop(&mut self) {
        if matches!(self.close(), Err(Error::Inherited)) {
            // The parent's threads may have left it half changed.
            std::mem::forget(Arc::clone(&self.coordinator));
        }
    }
}
