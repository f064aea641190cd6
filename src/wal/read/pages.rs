//! [`Pages`]: the two files, and the lock over all that says where a page is.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_utils::CachePadded;

use super::cache::{Buffer, Cache, Lookup};
use super::carried::{Carried, Image};
#[cfg(any(feature = "vfs", all(test, walfold_loom)))]
use super::lease::Lease;
use super::pins::Pins;
use super::scratch::Scratch;
use super::{Index, Location, Start, Versions};
use crate::batch::{Commit, Staging};
use crate::commit::Admission;
use crate::error::{Error, Result};
use crate::format::{CommitMark, FRAME_HEADER_LEN, FrameHeader, Header, Lineage, PageSize};
use crate::log::read_verified;
use crate::lsn::{Lsn, Position};
use crate::metrics::ConsolidationMetrics;
use crate::storage::{File, Overflow, Storage};
use crate::sync::{AtomicU64, Mutex, fence};

#[derive(Debug)]
struct State {
    versions: Versions,
    pins: Pins,
    carried: Carried,
}

impl State {
    /// Call before acting on who the readers are. Returns what is to be freed outside the lock.
    fn revoke_leases(&mut self) -> Option<Carried> {
        self.pins.revoke_leases().and_then(|oldest| self.carried.release(oldest, &self.pins))
    }
}

#[derive(Debug)]
pub(in crate::wal) struct Pages {
    database: File,
    /// `None` only for a read-only database with no log, whose index is empty.
    log: Option<Arc<File>>,
    state: CachePadded<Mutex<State>>,
    cache: Cache,
    /// Bumped, under the lock, before a location that a reader may have looked up goes bad.
    moves: AtomicU64,
    /// Mirrors that of `versions`, unless the log is shared.
    visible: CachePadded<AtomicU64>,
    /// Mirrors the index's.
    page_size: AtomicUsize,
    metrics: Arc<ConsolidationMetrics>,
    /// For the pages of large transactions.
    pub(in crate::wal) overflow: Overflow,
}

/// What a reader sees.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pin {
    pub(super) position: Position,
    pub(super) page_size: PageSize,
    pub(super) page_count: u32,
}

impl Pages {
    pub(in crate::wal) fn new(
        (database, log): (File, Option<Arc<File>>),
        index: Index,
        lineage: Lineage,
        metrics: Arc<ConsolidationMetrics>,
        overflow: Overflow,
        cache_bytes: u64,
    ) -> Pages {
        let page_size = AtomicUsize::new(index.header.page_size.bytes());
        let versions = Versions::new(index, lineage);
        publish_sizes(&metrics, &versions);
        let visible = CachePadded::new(AtomicU64::new(versions.visible.get()));
        let state = State { versions, pins: Pins::default(), carried: Carried::default() };
        let state = CachePadded::new(Mutex::new(state));
        let cache = Cache::new(cache_bytes);
        Pages { database, log, state, cache, visible, moves: AtomicU64::new(0), page_size, metrics, overflow }
    }

    pub(in crate::wal) fn database(&self) -> &File {
        &self.database
    }

    pub(in crate::wal) fn log(&self) -> Result<&File> {
        self.log.as_deref().ok_or(Error::READ_ONLY)
    }

    pub(in crate::wal) fn page_size(&self) -> usize {
        self.page_size.load(Relaxed)
    }

    /// Nothing changes while `look` runs, so it must be short.
    pub(in crate::wal) fn inspect<T>(&self, look: impl FnOnce(&Versions) -> T) -> T {
        look(&self.state.lock().versions)
    }

    /// Indexes the commit that `decide` accepts, if any, under the next LSN.
    pub(in crate::wal) fn enter(
        &self,
        decide: impl FnOnce(&Versions) -> Result<Admission>,
    ) -> Result<Admission> {
        let mut state = self.state.lock();
        let admission = decide(&state.versions)?;
        if let Admission::Accepted(commit) = &admission {
            let start = state.versions.index.pages().len() as u32;
            state.versions.push(commit);
            self.cache.note_commits(&state.versions.index, start);
        }
        Ok(admission)
    }

    /// Shows the commits up to `last` to snapshots, at the same instant as `acknowledge` does to their
    /// committers. Returns whether that was all.
    pub(in crate::wal) fn make_durable(&self, last: Lsn, acknowledge: &dyn Fn()) -> bool {
        let mut state = self.state.lock();
        let is_idle = state.versions.make_durable(last);
        self.visible.store(state.versions.visible.get(), SeqCst);
        acknowledge();
        publish_sizes(&self.metrics, &state.versions);
        is_idle
    }

    /// Shows the commits up to `last`, which are written, to SQL readers.
    #[cfg(feature = "vfs")]
    pub(in crate::wal) fn make_visible(&self, last: Lsn) {
        let versions = &mut self.state.lock().versions;
        versions.visible = versions.visible.max(last);
        self.visible.store(versions.visible.get(), SeqCst);
    }

    pub(super) fn visible(&self) -> Lsn {
        Lsn::new(self.visible.load(SeqCst))
    }

    #[cfg(any(feature = "vfs", all(test, walfold_loom)))]
    pub(super) fn add_lease(&self) -> Arc<Lease> {
        let lease = Arc::new(Lease::new());
        self.state.lock().pins.leases.push(Arc::clone(&lease));
        lease
    }

    #[cfg(any(feature = "vfs", all(test, walfold_loom)))]
    pub(super) fn remove_lease(&self, lease: &Arc<Lease>) {
        self.state.lock().pins.leases.retain(|other| !Arc::ptr_eq(other, lease));
    }

    /// Indexes other processes' commits. Returns the last LSN and the database's size after it.
    pub(in crate::wal) fn adopt(&self, pages: &[u32], commits: &[CommitMark]) -> (Lsn, u32) {
        let versions = &mut self.state.lock().versions;
        let start = versions.index.pages().len() as u32;
        versions.adopt(pages, commits);
        self.cache.note_commits(&versions.index, start);
        (versions.index.last(), versions.index.at(versions.index.last()).page_count)
    }

    /// Notes how far any process has published, synced and copied.
    pub(in crate::wal) fn catch_up(&self, visible: Lsn, durable: Lsn, copied: Lsn) {
        let versions = &mut self.state.lock().versions;
        versions.make_durable(durable);
        (versions.visible, versions.copied) =
            (versions.visible.max(visible), versions.copied.max(copied.min(versions.durable)));
        publish_sizes(&self.metrics, versions);
    }

    pub(in crate::wal) fn set_lineage(&self, lineage: Lineage) {
        self.state.lock().versions.lineage = lineage;
    }

    pub(super) fn pin(&self, choose: impl FnOnce(&Versions) -> Lsn) -> Pin {
        let mut state = self.state.lock();
        let (lsn, Versions { index, lineage, .. }) = (choose(&state.versions), &state.versions);
        let position = Position::new(lineage.id_of(lsn), lsn);
        let pin = Pin { position, page_size: index.header.page_size, page_count: index.at(lsn).page_count };
        state.pins.pin(lsn, pin.page_count);
        pin
    }

    /// Returns whether the oldest pin has gone.
    pub(super) fn unpin(&self, lsn: Lsn) -> bool {
        let mut guard = self.state.lock();
        let State { pins, carried, .. } = &mut *guard;
        if !pins.unpin(lsn) {
            return false;
        }
        let (was_oldest, freed) =
            (pins.oldest().is_none_or(|oldest| oldest > lsn), carried.release(lsn, pins));
        drop((guard, freed));
        was_oldest
    }

    pub(in crate::wal) fn oldest_pin(&self) -> Option<Lsn> {
        let mut state = self.state.lock();
        let (freed, oldest) = (state.revoke_leases(), state.pins.oldest());
        drop((state, freed));
        oldest
    }

    /// Has `read` put `page` as of `lsn`, which is pinned, in `buf`, unless the cache has it.
    pub(super) fn read_cached(
        &self,
        version: (u32, Lsn),
        buf: &mut (impl Buffer + ?Sized),
        read: impl FnOnce(&mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let lookup = self.cache.look(version, buf.size(), |image| buf.copy(image));
        match lookup {
            Lookup::Found => return Ok(()),
            Lookup::NoSlot => self.inspect(|versions| self.cache.make_slot(version.0, &versions.index)),
            Lookup::Missed | Lookup::MissedAgain => {}
        }
        let bytes = buf.bytes();
        read(bytes)?;
        if lookup == Lookup::MissedAgain {
            self.cache.keep(version, bytes);
        }
        Ok(())
    }

    /// Reads `page` as of `lsn`, which is pinned, or else the caller is the checkpoint.
    pub(in crate::wal) fn read(&self, lsn: Lsn, page: u32, buf: &mut [u8]) -> Result<()> {
        loop {
            let state = self.state.lock();
            let page_size = state.versions.index.header.page_size;
            page_size.check(page, buf.len())?;
            if let Some(image) = state.carried.page(page, lsn).cloned() {
                drop(state);
                return image.read(buf);
            }
            let (location, moves) = (state.versions.index.locate(page, lsn), self.moves.load(Relaxed));
            if let Location::Frame(frame) = location
                && let Some((frames, slot)) = state.versions.pending_slot(frame)
            {
                if frames.in_memory(slot).is_some() {
                    return frames.read(slot, buf);
                }
                let frames = Arc::clone(frames);
                drop(state);
                return frames.read(slot, buf);
            }
            drop(state);

            let read = self.read_at(location, page_size, page, buf);
            if !self.moved_since(moves) {
                return read;
            }
        }
    }

    fn read_at(&self, location: Location, page_size: PageSize, page: u32, buf: &mut [u8]) -> Result<()> {
        match location {
            Location::Frame(frame) => {
                self.log()?.read_exact(buf, page_size.frame_offset(frame.into()) + FRAME_HEADER_LEN as u64)
            }
            Location::Database => self.database.read_padded(buf, page_size.times(page - 1)),
            Location::Zeros => {
                buf.fill(0);
                Ok(())
            }
        }
    }

    /// The durable commit `lsn`, verified; `None` if the log no longer has it, or it left no page.
    pub(in crate::wal) fn read_commit(&self, lsn: Lsn) -> Result<Option<Commit>> {
        // On a full disk it takes memory: only a tail that moves on lets the log make room.
        self.read_commit_with(lsn, &self.overflow).or_else(|error| {
            if error.is_disk_full() { self.read_commit_with(lsn, &Overflow::Nowhere) } else { Err(error) }
        })
    }

    fn read_commit_with(&self, lsn: Lsn, overflow: &Overflow) -> Result<Option<Commit>> {
        loop {
            let found = self.inspect(|Versions { index, .. }| {
                let frames = || Range {
                    start: index.at(Lsn::new(lsn.get() - 1)).end.into(),
                    end: index.at(lsn).end.into(),
                };
                (lsn > index.base())
                    .then(|| (index.header, frames(), index.at(lsn).page_count, self.moves.load(Relaxed)))
            });
            let Some((header, frames, page_count, moves)) = found else { return Ok(None) };
            let mut staging = Staging::new(header.page_size);
            // SQLite also logs pages that the same transaction then cuts off.
            let stage = |frame: &FrameHeader, image: &[u8]| match frame.page {
                page if page <= page_count => staging.put(page, image, u64::MAX, overflow),
                _ => Ok(()),
            };
            let read = read_verified(self.log()?, &header, frames, &mut Vec::new(), stage);
            if !self.moved_since(moves) {
                read?;
                return (staging.frames().len() > 0).then(|| staging.seal_at(page_count)).transpose();
            }
        }
    }

    /// Whether what was read from a location looked up at `moves` may be something else.
    fn moved_since(&self, moves: u64) -> bool {
        fence(SeqCst);
        self.moves.load(SeqCst) != moves
    }

    fn announce_move(&self, _locked: &State) {
        self.moves.fetch_add(1, SeqCst);
        fence(SeqCst);
    }

    /// Saves what older pins see and a copy up to `target` would overwrite: all of it, or nothing.
    pub(in crate::wal) fn carry(&self, storage: &dyn Storage, target: Lsn) -> Result<()> {
        let mut guard = self.state.lock();
        let freed = guard.revoke_leases();
        let State { versions, pins, carried, .. } = &mut *guard;
        let spare = carried.sort_out(pins);
        let needs = carried.needs(&versions.index, pins, versions.copied, target);
        let (in_memory, mut scratch) = (carried.memory_left() / self.page_size(), carried.scratch.clone());
        drop((guard, spare, freed));
        let Some(first) = needs.first().map(|need| need.pin) else { return Ok(()) };

        let (mut images, mut buf) = (Vec::with_capacity(needs.len()), vec![0; self.page_size()]);
        for need in &needs {
            self.read(need.pin, need.page, &mut buf)?;
            images.push(if images.len() < in_memory {
                Image::Memory(buf[..].into())
            } else {
                let file = scratch
                    .upgrade()
                    .map_or_else(|| Scratch::create(storage, self.database.path()), Ok)
                    .map_err(Error::of_scratch)?;
                scratch = Arc::downgrade(&file);
                Image::Spilled(file.put(&buf).map_err(Error::of_scratch)?)
            });
        }
        let mut guard = self.state.lock();
        // A read that was sent to the database must look again, before the copy overwrites it.
        self.announce_move(&guard);
        let State { pins, carried, .. } = &mut *guard;
        needs.into_iter().zip(images).for_each(|(need, image)| carried.add(need, image));
        carried.scratch = scratch;
        let freed = carried.release(first, pins);
        drop((guard, freed));
        Ok(())
    }

    /// The database file holds everything up to `target` for good.
    pub(in crate::wal) fn mark_copied(&self, target: Lsn) {
        let mut state = self.state.lock();
        state.versions.copied = state.versions.copied.max(target);
        publish_sizes(&self.metrics, &state.versions);
    }

    /// Sends readers to the database, before the first old frame can be overwritten or cut. Flushing is
    /// paused and all that is durable is copied. No commit is admitted before `then` has run.
    pub(in crate::wal) fn begin_generation(
        &self,
        header: Header,
        start: Start,
        then: impl FnOnce(&Versions),
    ) {
        let mut state = self.state.lock();
        self.announce_move(&state);
        if matches!(start, Start::Beyond { .. }) {
            self.cache.note_unknown_change(header.base().max(state.versions.index.last().plus(1)));
        }
        let forgotten = state.versions.begin_generation(header, start);
        self.page_size.store(header.page_size.bytes(), Relaxed);
        publish_sizes(&self.metrics, &state.versions);
        then(&state.versions);
        drop((state, forgotten));
    }

    /// Gives a database with no pages and no history another header. Returns whether it was one.
    pub(in crate::wal) fn redefine(&self, header: Header) -> bool {
        let versions = &mut self.state.lock().versions;
        let is_unborn = versions.is_unborn();
        if is_unborn {
            *versions = Versions::new(
                Index::new(header, 0, Vec::new(), Vec::new()),
                Lineage::new(header.database_id()),
            );
            self.page_size.store(header.page_size.bytes(), Relaxed);
        }
        is_unborn
    }

    /// Has the commits after `last` carry `id`, if `last` is the last one and `id` is of its branches.
    pub(in crate::wal) fn follow_branch(&self, last: Lsn, id: u32) -> Option<Lineage> {
        let Versions { index, lineage, .. } = &mut self.state.lock().versions;
        (index.last() == last && lineage.leads_to(last, id)).then(|| {
            lineage.continue_as(last, id);
            lineage.clone()
        })
    }
}

fn publish_sizes(metrics: &ConsolidationMetrics, Versions { index, copied, durable, .. }: &Versions) {
    let log_bytes = index.header.page_size.frame_offset(index.at(*durable).end.into());
    metrics.set_log(log_bytes, index.bytes_between(*copied, *durable));
}
