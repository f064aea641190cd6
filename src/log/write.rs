//! Appending a group: serialize, write once, fill ahead, sync once.

use std::mem;
use std::ops::Range;
use std::sync::Arc;

use super::WalFile;
use super::unsynced::{Point, Syncing};
use crate::batch::{Commit, Frames, TransactionFrameBatch};
use crate::error::{Error, Result};
use crate::format::{ByteOrder, Checksum, Digest, FrameHeader, MARK_LEN, MAX_FRAMES, MAX_GROUP_BYTES};
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::sync::plain::Mutex;

/// The largest buffer that an idle log keeps.
const IDLE_BUFFER_BYTES: usize = 32 << 10;

/// The process keeps one larger buffer for all logs. A log whose writers form one group is idle after each, and
/// new memory would cost it page faults every time. Nobody waits for the lock: after a `fork`, its holder may be gone.
static SPARE_BUFFER: Mutex<Vec<u8>> = Mutex::new(Vec::new());
const SPARE_BUFFER_BYTES: usize = 1 << 20;

/// Appends `batches` with one contiguous write and one sync, and returns the LSN of the last.
///
/// The format allows 4 MiB between syncs. Longer input is split between batches into several such
/// groups, and a single larger batch takes several writes and one sync.
///
/// # Errors
/// [`Error::WrongPageLength`], [`Error::LogFull`], [`Error::Poisoned`] and [`Error::Io`] commit nothing,
/// and the last poisons the log unless the disk is full. After [`Error::OutcomeUnknown`], recovery finds some prefix of the batches.
pub fn write_consolidated_frames(log: &mut WalFile, batches: &[TransactionFrameBatch]) -> Result<Lsn> {
    log.check()?;
    batches.iter().try_for_each(|batch| batch.frames.check_page_size(log.header.page_size))?;
    let last = log.last_lsn.plus(batches.len() as u64);
    Error::check_lsn(last)?;
    let bytes = batches.iter().map(|batch| batch.frames.log_bytes()).sum();
    let limit = log.header.page_size.frame_offset(MAX_FRAMES);
    if log.len() + bytes > limit {
        return Err(Error::LogFull { limit, held_by: None });
    }
    while let Err(shortfall) = log.space.claim(bytes, 0) {
        log.guarded(|log| match log.space.reserve(shortfall) {
            Err(error) if !error.is_disk_full() => Err(error),
            reserved => Ok(reserved),
        })??;
    }
    let mut rest = batches;
    while !rest.is_empty() {
        let mut group: Vec<Commit> = Vec::new();
        let mut bytes = 0;
        while let Some(batch) = rest.first().filter(|batch| fits_group(bytes, &batch.frames)) {
            bytes += batch.frames.log_bytes();
            group.push(batch.after(group.last().map_or(log.page_count, |commit| commit.page_count)));
            rest = &rest[1..];
        }
        log.append(&group).map_err(|cause| Error::OutcomeUnknown { lsn: last, cause: Arc::new(cause) })?;
    }
    log.rest();
    Ok(last)
}

/// Whether `frames` may join a group that has `bytes` so far.
pub(crate) fn fits_group(bytes: u64, frames: &Frames) -> bool {
    bytes == 0 || bytes + frames.log_bytes() <= MAX_GROUP_BYTES
}

/// Commits, their frames and their bytes.
type Tally = (u64, u64, u64);

impl WalFile {
    /// Makes `group` durable. It is at most [`MAX_GROUP_BYTES`] long, or a single transaction, and its
    /// room is [claimed](super::Space::claim).
    pub(crate) fn append(&mut self, group: &[Commit]) -> Result<()> {
        let tally = self.write(group)?;
        self.sync()?;
        self.metrics.record_commits(tally);
        Ok(())
    }

    /// Call when no group is waiting.
    pub(crate) fn rest(&mut self) {
        if self.buffer.capacity() > IDLE_BUFFER_BYTES {
            let buffer = mem::take(&mut self.buffer);
            if let Some(mut spare) =
                SPARE_BUFFER.try_lock().filter(|_| buffer.capacity() <= SPARE_BUFFER_BYTES)
            {
                *spare = buffer;
            }
        }
    }

    /// Empties the buffer, and gives it room for `bytes`.
    fn prepare_buffer(&mut self, bytes: usize) {
        let is_short = bytes > self.buffer.capacity().max(IDLE_BUFFER_BYTES);
        if is_short && let Some(mut spare) = SPARE_BUFFER.try_lock().filter(|spare| spare.capacity() >= bytes)
        {
            self.buffer = mem::take(&mut spare);
        }
        self.buffer.clear();
        self.buffer.reserve_exact(if bytes < SPARE_BUFFER_BYTES { bytes.next_power_of_two() } else { bytes });
    }

    pub(crate) fn is_syncing(&self) -> bool {
        self.unsynced.syncing.is_some()
    }

    /// Whether `bytes` of frames may be written with what is not synced yet.
    pub(crate) fn has_room_before_sync(&self, bytes: u64) -> bool {
        let unsynced = self.len() - self.header.page_size.frame_offset(self.unsynced.synced.frames);
        unsynced + bytes <= MAX_GROUP_BYTES
    }

    /// The first half of [`append`](Self::append). The limit covers all that is not synced.
    pub(crate) fn write(&mut self, group: &[Commit]) -> Result<Tally> {
        self.guarded(|log| if group.is_empty() { Ok((0, 0, 0)) } else { log.write_unguarded(group) })
    }

    /// Makes all that is written durable.
    pub(crate) fn sync(&mut self) -> Result<()> {
        if self.durable_lsn() == self.last_lsn {
            return self.check();
        }
        let watch = self.begin_sync()?;
        let synced = self.guarded(|log| Ok(log.file.sync()))?;
        self.end_sync(synced, watch)
    }

    /// The caller syncs the file, and need not keep others from writing until it [ends](Self::end_sync).
    pub(crate) fn begin_sync(&mut self) -> Result<Stopwatch> {
        self.guarded(|log| {
            let covers = Point { frames: log.frames, lsn: log.last_lsn };
            log.take_cut();
            log.unsynced.digest = Digest::default();
            match log.unsynced.syncing.replace(Syncing { covers, len: log.space.len() }) {
                // The last one never ended.
                Some(_) => Err(Error::Panicked),
                None => Ok(Stopwatch::start()),
            }
        })
    }

    /// `synced` is the result of the sync that every acknowledgement stands on. A failure of another
    /// sync meanwhile, which may have taken this one's error, has stopped the log.
    pub(crate) fn end_sync(&mut self, synced: Result<()>, watch: Stopwatch) -> Result<()> {
        self.guarded(|log| {
            synced?;
            let Syncing { covers, len } = log.unsynced.syncing.take().ok_or(Error::Panicked)?;
            let end = log.header.page_size.frame_offset(covers.frames);
            log.underlay
                .synced(end + if log.space.limits().has_mark(end) { MARK_LEN as u64 } else { 0 }, len);
            log.metrics.record_since(watch, Phase::Sync);
            log.metrics.record_sync(covers.lsn.since(log.durable_lsn()));
            log.unsynced.synced = covers;
            Ok(())
        })
    }

    fn write_unguarded(&mut self, group: &[Commit]) -> Result<Tally> {
        let frames: u64 = group.iter().map(|commit| commit.frames.len() as u64).sum();
        let place = self.len()..self.header.page_size.frame_offset(self.frames + frames);
        let bytes = place.end - place.start;
        self.prepare_ground(group, &place)?;

        let mut watch = Stopwatch::start();
        let (mut offset, mut spilled) = (place.start, Vec::new());
        self.prepare_buffer(bytes.min(MAX_GROUP_BYTES) as usize + MARK_LEN);
        for commit in group {
            for (slot, (page, sums)) in commit.frames.numbers().iter().zip(commit.frames.sums()).enumerate() {
                if (self.buffer.len() + self.header.page_size.frame_len()) as u64 > MAX_GROUP_BYTES {
                    offset = self.write_buffer(offset, &mut watch)?;
                }
                let size = if slot + 1 == commit.frames.len() { commit.page_count } else { 0 };
                let image = commit.frames.fetch(slot, &mut spilled)?;
                let sum = match self.header.order {
                    ByteOrder::Little => sums.linear,
                    // Only a log that SQLite wrote on such a machine, and only until its first reset.
                    ByteOrder::Big => Checksum::of_page(ByteOrder::Big, image),
                };
                let frame = FrameHeader::chained(&self.header, self.checksum, *page, size, sum);
                self.checksum = frame.checksum;
                self.unsynced.digest.add(*page, size, sums.crc);
                self.buffer.extend_from_slice(&frame.encode());
                self.buffer.extend_from_slice(image);
            }
        }
        self.mark_is_behind = self.space.limits().has_mark(place.end);
        if self.mark_is_behind {
            let mark = self.unsynced.mark(self.frames + frames, self.checksum, self.database_id);
            self.buffer.extend_from_slice(&mark.encode(&self.header));
        }
        self.write_buffer(offset, &mut watch)?;
        let filling = Stopwatch::start_detailed();
        if self.space.fill_ahead(bytes)? {
            self.metrics.record_since(filling, Phase::ZeroFill);
        }

        self.frames += frames;
        self.last_lsn = self.last_lsn.plus(group.len() as u64);
        self.page_count = group.last().map_or(self.page_count, |commit| commit.page_count);
        Ok((group.len() as u64, frames, bytes))
    }

    fn take_cut(&mut self) {
        if let Some(len) = self.space.take_cut() {
            self.underlay.cut(len);
            self.unsynced.syncing.iter_mut().for_each(|syncing| syncing.len = syncing.len.min(len));
        }
    }

    /// Sees to it that no tear of `group` can pass for a commit.
    fn prepare_ground(&mut self, group: &[Commit], place: &Range<u64>) -> Result<()> {
        self.take_cut();
        let is_regular = group.iter().flat_map(|commit| commit.frames.sums()).any(|sums| sums.regular);
        if let Some(stale) = self.underlay.to_scrub(place, is_regular) {
            self.space.scrub(stale.clone())?;
            let len = self.space.len();
            self.file.sync()?;
            self.underlay.synced(stale.end.max(stale.start), len);
        }
        if is_regular {
            self.underlay.wrote_regular(place.end);
        }
        Ok(())
    }

    fn write_buffer(&mut self, offset: u64, watch: &mut Stopwatch) -> Result<u64> {
        self.metrics.lap(watch, Phase::Serialize);
        self.file.write_all(&self.buffer, offset)?;
        self.metrics.lap(watch, Phase::Write);
        let end = offset + self.buffer.len() as u64;
        self.buffer.clear();
        Ok(end)
    }
}
