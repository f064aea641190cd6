//! Appending a group: serialize, write once, zero-fill ahead, sync once.

use std::sync::Arc;

use super::WalFile;
use crate::batch::{Commit, Frames, TransactionFrameBatch};
use crate::error::{Error, Result};
use crate::format::{FrameHeader, MAX_GROUP_BYTES};
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};

/// Zeros go out in pieces of about a group's size, between these two. The page cache keeps a file in
/// units as large as the writes that made them. A small group pays for walking the whole unit that it
/// lands in, and a large one for each unit that it covers.
const SMALLEST_FILL: u64 = 64 << 10;
static ZEROS: [u8; 256 << 10] = [0; 256 << 10];

/// Appends `batches` with one contiguous write and one sync, and returns the LSN of the last.
///
/// The format allows 4 MiB between syncs. Longer input is split between batches into several such
/// groups, and a single larger batch takes several writes and one sync.
///
/// # Errors
/// [`Error::WrongPageLength`] and [`Error::Poisoned`] write nothing. After
/// [`Error::OutcomeUnknown`], recovery finds some prefix of the batches.
pub fn write_consolidated_frames(log: &mut WalFile, batches: &[TransactionFrameBatch]) -> Result<Lsn> {
    log.check()?;
    batches.iter().try_for_each(|batch| batch.frames.check_page_size(log.header.page_size))?;
    let last = log.last_lsn.plus(batches.len() as u64);
    Error::check_lsn(last)?;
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
    Ok(last)
}

/// Whether `frames` may join a group that has `bytes` so far.
pub(crate) fn fits_group(bytes: u64, frames: &Frames) -> bool {
    bytes == 0 || bytes + frames.log_bytes() <= MAX_GROUP_BYTES
}

impl WalFile {
    /// Makes `group` durable. It is at most [`MAX_GROUP_BYTES`] long, or a single transaction.
    pub(crate) fn append(&mut self, group: &[Commit]) -> Result<()> {
        self.guarded(|log| log.append_unguarded(group))
    }

    fn append_unguarded(&mut self, group: &[Commit]) -> Result<()> {
        let mut watch = Stopwatch::start();
        let start = self.len();
        let (mut end, mut checksum, mut frames) = (start, self.checksum, 0);
        self.buffer.clear();
        for commit in group {
            for (slot, page) in commit.frames.numbers().iter().enumerate() {
                if (self.buffer.len() + self.header.page_size.frame_len()) as u64 > MAX_GROUP_BYTES {
                    end = self.write_buffer(end, &mut watch)?;
                }
                let mark = if slot + 1 == commit.frames.len() { commit.page_count } else { 0 };
                let sum = commit.frames.sum(slot, self.header.order);
                let frame = FrameHeader::chained(&self.header, checksum, *page, mark, sum);
                checksum = frame.checksum;
                self.buffer.extend_from_slice(&frame.encode());
                self.buffer.extend_from_slice(commit.frames.image(slot));
            }
            frames += commit.frames.len() as u64;
        }
        end = self.write_buffer(end, &mut watch)?;
        if end > self.allocated {
            self.zero_fill(end, end - start)?;
            watch = Stopwatch::start();
        }
        // The sync that every acknowledgement stands on.
        self.file.sync()?;
        self.metrics.record_since(watch, Phase::Sync);
        self.metrics.record_group(group.len() as u64, frames, end - start);

        self.checksum = checksum;
        self.frames += frames;
        self.last_lsn = self.last_lsn.plus(group.len() as u64);
        self.page_count = group.last().map_or(self.page_count, |commit| commit.page_count);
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

    /// Overwriting blocks that exist syncs about twice as fast as appending, which also commits the
    /// file system's journal; `fallocate` does not spare that.
    fn zero_fill(&mut self, end: u64, group_bytes: u64) -> Result<()> {
        let watch = Stopwatch::start_detailed();
        let piece = group_bytes.clamp(SMALLEST_FILL, ZEROS.len() as u64).next_power_of_two();
        let target =
            self.size_limits.iter().filter(|limit| **limit >= end).fold(filled_length(end), |a, b| a.min(*b));
        let mut offset = end;
        while offset < target {
            let stop = (offset + 1).next_multiple_of(piece).min(target);
            self.file.write_all(&ZEROS[..(stop - offset) as usize], offset)?;
            offset = stop;
        }
        self.allocated = target;
        self.metrics.record_since(watch, Phase::ZeroFill);
        Ok(())
    }
}

/// The file's length for a log that ends at `end`. It depends on nothing else, so that grouping
/// leaves no trace in it. Steps grow with the log, up to a size that stalls a group only briefly.
fn filled_length(end: u64) -> u64 {
    end.next_multiple_of((end.next_power_of_two() / 4).clamp(SMALLEST_FILL, 1 << 20))
}

#[cfg(test)]
mod tests {
    use super::filled_length;

    #[test]
    fn the_filled_length_is_the_same_by_any_route() {
        for end in (33..20 << 20).step_by(4099) {
            let filled = filled_length(end);
            assert!(filled >= end);
            assert_eq!(filled_length(filled), filled);
            assert_eq!(filled_length(end.midpoint(filled)), filled);
        }
    }
}
