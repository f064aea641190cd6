//! The checks that a commit passes as it gets its LSN: conflicts, and room in the log and on the disk.

use super::conflict;
use super::turn::Turn;
use crate::batch::{Commit, Frames, TransactionFrameBatch, check_transaction_size};
use crate::commit::Admission;
use crate::error::{Error, Result};
use crate::wal::Options;
use crate::wal::checkpoint::Verdict;
use crate::wal::read::Versions;
use crate::wal::shared::Parts;

/// The most that the log holds in reserve for the database's growth.
const MAX_GROWTH_RESERVE: u64 = 64 << 20;

/// What a commit that grows the database must leave, so that one that frees space still fits.
const WAY_OUT_BYTES: u64 = 32 << 10;

/// Admits a local batch after a commit that left `page_count` pages. [`Error::QueueFull`] here means
/// that the submitter needs the writer's turn first.
pub(super) fn admit(
    parts: &Parts,
    batch: &TransactionFrameBatch,
    turn: Option<&Turn>,
    page_count: u32,
) -> Result<Admission> {
    parts.options.check_leader()?;
    parts.pages.enter(|versions| {
        if let Some(read) = &batch.snapshot {
            if read.origin != parts.origin {
                return Err(Error::NotAllowed {
                    reason: "the batch was sealed on another log, or before this one was reopened",
                });
            }
            conflict::check(versions, batch, read).inspect_err(|_| parts.metrics.record_conflict())?;
        }
        // Under the lock that an exclusive transaction takes after the turn: either it sees this
        // commit, or we see it.
        if parts.turns.is_anothers(turn) {
            return Err(Error::QueueFull);
        }
        find_room(parts, versions, batch.after(page_count))
    })
}

/// Accepts `commit` as the next, and claims its room, if there is any.
pub(in crate::wal) fn find_room(parts: &Parts, versions: &Versions, commit: Commit) -> Result<Admission> {
    commit.frames.check_page_size(versions.index.header.page_size)?;
    check_limits(&parts.options, &commit.frames)?;
    let bytes = commit.frames.log_bytes();
    let Verdict::Enter { may_grow } = parts.schedule.admit(&versions.index, bytes)? else {
        return Ok(Admission::Later);
    };
    Ok(match parts.appender.space()?.claim(bytes, reserve_for(versions, &commit)) {
        Ok(()) => {
            parts.schedule.entered(versions.index.log_bytes() + bytes);
            Admission::Accepted(commit)
        }
        Err(shortfall) if may_grow => Admission::Unreserved(shortfall),
        Err(_) => Admission::Later,
    })
}

/// Refuses frames that not even an empty log would take.
pub(in crate::wal) fn check_limits(options: &Options, frames: &Frames) -> Result<()> {
    check_transaction_size(frames.page_bytes(), options.transaction_limit())?;
    let limit = options.log_limit(frames.page_size());
    if frames.page_size().frame_offset(frames.len() as u64) > limit {
        return Err(Error::LogFull { limit, held_by: None });
    }
    Ok(())
}

/// The room that the log must have to spare after `commit`. A checkpoint that finds the disk full gives
/// it to the database; without it, a log that has filled the disk could never be emptied.
fn reserve_for(Versions { index, copied, .. }: &Versions, commit: &Commit) -> u64 {
    let new_pages = commit.page_count.saturating_sub(index.at(*copied).page_count);
    let uncopied = index.bytes_between(*copied, index.last()) + commit.frames.log_bytes();
    let grows = commit.page_count > index.at(index.last()).page_count;
    let growth = index.header.page_size.times(new_pages).min(uncopied).min(MAX_GROWTH_RESERVE);
    growth + if grows { WAY_OUT_BYTES } else { 0 }
}
