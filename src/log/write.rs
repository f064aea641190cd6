//! Appending a group: serialize, write once, fill ahead, sync once.

use std::ops::Range;
use std::sync::Arc;

use super::WalFile;
use crate::batch::{Commit, Frames, TransactionFrameBatch};
use crate::error::{Error, Result};
use crate::format::{Digest, FrameHeader, GroupMark, MARK_LEN, MAX_FRAMES, MAX_GROUP_BYTES};
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};

/// The largest buffer that an idle log keeps.
const IDLE_BUFFER_BYTES: usize = 32 << 10;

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

impl WalFile {
    /// Makes `group` durable. It is at most [`MAX_GROUP_BYTES`] long, or a single transaction, and its
    /// room is [claimed](super::Space::claim).
    pub(crate) fn append(&mut self, group: &[Commit]) -> Result<()> {
        self.guarded(|log| log.append_unguarded(group))
    }

    /// Call when no group is waiting.
    pub(crate) fn rest(&mut self) {
        if self.buffer.capacity() > IDLE_BUFFER_BYTES {
            self.buffer = Vec::new();
        }
    }

    fn append_unguarded(&mut self, group: &[Commit]) -> Result<()> {
        let frames: u64 = group.iter().map(|commit| commit.frames.len() as u64).sum();
        let place = self.len()..self.header.page_size.frame_offset(self.frames + frames);
        let bytes = place.end - place.start;
        self.prepare_ground(group, &place)?;

        let mut watch = Stopwatch::start();
        let (mut offset, mut checksum, mut digest) = (place.start, self.checksum, Digest::default());
        self.buffer.clear();
        self.buffer.reserve_exact(bytes.min(MAX_GROUP_BYTES) as usize + MARK_LEN);
        for commit in group {
            for (slot, page) in commit.frames.numbers().iter().enumerate() {
                if (self.buffer.len() + self.header.page_size.frame_len()) as u64 > MAX_GROUP_BYTES {
                    offset = self.write_buffer(offset, &mut watch)?;
                }
                let size = if slot + 1 == commit.frames.len() { commit.page_count } else { 0 };
                let sum = commit.frames.sum(slot, self.header.order);
                let frame = FrameHeader::chained(&self.header, checksum, *page, size, sum);
                checksum = frame.checksum;
                digest.add(*page, size, commit.frames.sums()[slot].crc);
                self.buffer.extend_from_slice(&frame.encode());
                self.buffer.extend_from_slice(commit.frames.image(slot));
            }
        }
        self.mark_is_behind = self.space.limits.has_mark(place.end);
        if self.mark_is_behind {
            let (synced, end) = (self.frames as u32, (self.frames + frames) as u32);
            let mark = GroupMark {
                end,
                synced,
                digest_from: synced,
                digest,
                checksum,
                database_id: self.database_id,
            };
            self.buffer.extend_from_slice(&mark.encode(&self.header));
        }
        let written = self.write_buffer(offset, &mut watch)?;
        let filling = Stopwatch::start_detailed();
        if self.space.fill_ahead(bytes)? {
            self.metrics.record_since(filling, Phase::ZeroFill);
            watch = Stopwatch::start();
        }
        // The sync that every acknowledgement stands on.
        self.sync_up_to(written)?;
        self.metrics.record_since(watch, Phase::Sync);
        self.metrics.record_group(group.len() as u64, frames, bytes);

        self.checksum = checksum;
        self.frames += frames;
        self.last_lsn = self.last_lsn.plus(group.len() as u64);
        self.page_count = group.last().map_or(self.page_count, |commit| commit.page_count);
        Ok(())
    }

    /// Sees to it that no tear of `group` can pass for a commit.
    fn prepare_ground(&mut self, group: &[Commit], place: &Range<u64>) -> Result<()> {
        self.space.take_cut().into_iter().for_each(|len| self.underlay.cut(len));
        let is_regular = group.iter().flat_map(|commit| commit.frames.sums()).any(|sums| sums.regular);
        if let Some(stale) = self.underlay.to_scrub(place, is_regular) {
            self.space.scrub(stale.clone())?;
            self.sync_up_to(stale.end.max(stale.start))?;
        }
        if is_regular {
            self.underlay.wrote_regular(place.end);
        }
        Ok(())
    }

    /// Syncs a log that holds no older frame before `end`.
    fn sync_up_to(&mut self, end: u64) -> Result<()> {
        let len = self.space.len();
        self.file.sync()?;
        self.underlay.synced(end, len);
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
