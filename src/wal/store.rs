//! The two files and the state that describes them: groups go in, pages come out.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, fence};

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, MappedMutexGuard, Mutex, MutexGuard};

use super::index::Location;
use super::state::State;
use super::turn::Turns;
use crate::batch::Commit;
use crate::commit::Sink;
use crate::error::{Error, Result};
use crate::format::{FRAME_HEADER_LEN, PageSize};
use crate::log::WalFile;
use crate::lsn::Lsn;
use crate::metrics::{ConsolidationMetrics, Phase, Stopwatch};
use crate::storage::File;

pub(super) const READ_ONLY: Error = Error::NotAllowed { reason: "the database is open read-only" };

#[derive(Debug)]
pub(super) struct Store {
    pub(super) database: File,
    /// `None` only for a read-only database with no log, whose index is empty.
    pub(super) log: Option<Arc<File>>,
    /// Holding this pauses flushing. `None` if read-only.
    pub(super) writer: Mutex<Option<WalFile>>,
    pub(super) state: CachePadded<Mutex<State>>,
    /// Signals, with `state`, that a checkpoint is wanted or an old reader has left.
    pub(super) changed: Condvar,
    /// Bumped, under `state`, before a location that a reader may have looked up goes bad.
    pub(super) moves: AtomicU64,
    pub(super) turns: Arc<Turns>,
    pub(super) database_is_empty: AtomicBool,
    pub(super) metrics: Arc<ConsolidationMetrics>,
}

impl Sink for Store {
    fn flush(&self, group: &[Commit], acknowledge: &dyn Fn()) -> Result<()> {
        let mut log = self.writer()?;
        log.append(group)?;
        if self.database_is_empty.load(Relaxed) {
            log.guarded(|log| self.mark_database(log.header.page_size))?;
        }
        let watch = Stopwatch::start_detailed();
        let mut state = self.state.lock();
        state.pending.drain(..group.len());
        state.durable = log.durable_lsn();
        acknowledge();
        self.publish_sizes(&state);
        if state.stalled_at.is_some() && !state.readers.tails.is_empty() {
            // The tail in the way may just have fallen past its bound.
            self.readers_changed(&mut state);
        }
        self.metrics.record_since(watch, Phase::Publish);
        Ok(())
    }

    fn writers_in_line(&self) -> usize {
        self.turns.waiting()
    }

    fn stopped(&self) {
        self.turns.close();
    }
}

impl Store {
    pub(super) fn writer(&self) -> Result<MappedMutexGuard<'_, WalFile>> {
        MutexGuard::try_map(self.writer.lock(), Option::as_mut).map_err(|_| READ_ONLY)
    }

    pub(super) fn log(&self) -> Result<&File> {
        self.log.as_deref().ok_or(READ_ONLY)
    }

    /// SQLite deletes the log of an empty database, so the database gets a page of zeros before
    /// its first commit is acknowledged. Not before the commit is durable: over an empty log,
    /// that page would count as data.
    pub(super) fn mark_database(&self, page_size: PageSize) -> Result<()> {
        self.database.set_size(page_size.times(1))?;
        self.database.sync()?;
        self.database_is_empty.store(false, Relaxed);
        Ok(())
    }

    pub(super) fn publish_sizes(&self, state: &State) {
        let log_bytes = state.index.header.page_size.frame_offset(state.index.at(state.durable).end.into());
        self.metrics.set_log(log_bytes, state.index.bytes_between(state.copied, state.durable));
    }

    pub(super) fn unpin(&self, lsn: Lsn) {
        let mut state = self.state.lock();
        if state.readers.unpin(lsn) {
            self.readers_changed(&mut state);
        }
    }

    /// Call when the oldest reader may have moved on.
    pub(super) fn readers_changed(&self, state: &mut State) {
        state.carried.release(
            state.readers.oldest_pin(),
            state.readers.tails.values().min().copied(),
            state.index.base(),
        );
        // With the log still small, the next checkpoint needs no allowance.
        if state
            .stalled_at
            .is_some_and(|goal| state.index.log_bytes() < state.ceiling && state.holder(goal).is_none())
        {
            state.stalled_at = None;
            self.changed.notify_all();
        }
        if let Some(goal) = state.missed_goal {
            let holder = state.holder(goal);
            self.metrics.set_held_by(holder);
            state.missed_goal = holder.map(|_| goal);
        }
        if state.watched.iter().any(|goal| state.holder(*goal).is_none()) {
            self.changed.notify_all();
        }
    }

    /// Reads `page` as of `lsn`, which is pinned. `Ok(false)` means that the page moved meanwhile.
    pub(super) fn try_read_page(&self, lsn: Lsn, page: u32, buf: &mut [u8], remember: bool) -> Result<bool> {
        let state = self.state.lock();
        let page_size = state.index.header.page_size;
        page_size.check(page, buf.len())?;
        if let Some(image) = state.carried.page(page, lsn) {
            buf.copy_from_slice(image);
            return Ok(true);
        }
        let location = state.index.locate(page, lsn);
        if let Location::Frame(frame) = location
            && frame >= state.index.at(state.durable).end
        {
            let (owner, slot) = state.index.owner(frame);
            buf.copy_from_slice(state.pending[owner.since(state.durable) as usize - 1].frames.image(slot));
            return Ok(true);
        }
        let moves = self.moves.load(Relaxed);
        if let Some(image) = state.hot.get((page, location, moves)) {
            buf.copy_from_slice(image);
            return Ok(true);
        }
        drop(state);

        let read = match location {
            Location::Frame(frame) => {
                self.log()?.read_exact(buf, page_size.frame_offset(frame.into()) + FRAME_HEADER_LEN as u64)
            }
            Location::Database => self.database.read_padded(buf, page_size.times(page - 1)),
            Location::Zeros => {
                buf.fill(0);
                Ok(())
            }
        };
        if self.moved_since(moves) {
            return Ok(false);
        }
        read?;
        if remember {
            self.state.lock().hot.put((page, location, moves), buf);
        }
        Ok(true)
    }

    /// Whether what was read from a location looked up at `moves` may be something else.
    pub(super) fn moved_since(&self, moves: u64) -> bool {
        fence(SeqCst);
        self.moves.load(SeqCst) != moves
    }

    pub(super) fn announce_move(&self, _locked: &State) {
        self.moves.fetch_add(1, SeqCst);
    }
}
