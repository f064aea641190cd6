//! Appending to a log that other processes append to as well, one at a time.

use super::underlay::Underlay;
use super::unsynced::{Point, Syncing, Unsynced};
use super::{WalFile, recover};
use crate::batch::Commit;
use crate::error::Result;
use crate::format::{Checksum, CommitMark, HEADER_LEN, Header};
use crate::lsn::Lsn;

/// The file's length, and its [`Underlay`].
pub(crate) type Ground = [u64; 5];

/// `ground` for a file that has come to be `len` bytes long, and with `is_reset`, to be all stale.
pub(crate) fn changed_ground([_, underlay @ ..]: Ground, len: u64, is_reset: bool) -> Ground {
    let mut underlay = Underlay::from_words(underlay);
    if is_reset {
        underlay.reset(len);
    }
    ground(len.max(HEADER_LEN as u64), &underlay)
}

fn ground(len: u64, underlay: &Underlay) -> Ground {
    let [a, b, c, d] = underlay.words();
    [len, a, b, c, d]
}

/// Goes on after the commit `lsn`, which ends at `end` with `checksum`.
pub(crate) fn take_over(
    log: &mut WalFile,
    header: Header,
    (lsn, end, checksum): (Lsn, CommitMark, Checksum),
    ground: Ground,
) {
    let [len, underlay @ ..] = ground;
    (log.header, log.database_id, log.underlay) = (header, header.salts[1], Underlay::from_words(underlay));
    (log.frames, log.page_count, log.last_lsn, log.checksum) =
        (end.end.into(), end.page_count, lsn, checksum);
    log.unsynced = Unsynced::none_after(Point { frames: 0, lsn: header.base() });
    log.space.resume(log.len(), len.max(log.len()));
}

/// What the next to append must know.
pub(crate) fn end_of(log: &WalFile) -> (Checksum, Ground) {
    (log.checksum, ground(log.space.len(), &log.underlay))
}

/// Notes a sync, by any process, of the first `frames`.
pub(crate) fn note_synced(log: &mut WalFile, frames: u32, lsn: Lsn) {
    log.unsynced = Unsynced::none_after(Point { frames: frames.into(), lsn });
}

/// Another process may be syncing all before `group`, so the mark's CRC covers that alone.
pub(crate) fn write_behind_others(log: &mut WalFile, group: &[Commit]) -> Result<()> {
    log.unsynced.syncing = Some(Syncing { covers: Point { frames: log.frames, lsn: log.last_lsn }, len: 0 });
    let tally = log.write(group);
    log.unsynced.syncing = None;
    tally.map(|tally| log.metrics.record_commits(tally))
}

/// Writes the header and the frames from `first` on once more: a sync of them may have failed.
pub(crate) fn write_again(log: &mut WalFile, first: u32) -> Result<()> {
    log.guarded(|log| {
        log.file.write_all(&log.header.encode(), 0)?;
        recover::rewrite(&log.file, &log.header, first.into()..log.frames)
    })
}

/// Syncs, and then has a mark end the log for good, whatever lies behind.
pub(crate) fn seal_end(log: &mut WalFile) -> Result<()> {
    log.guarded(|log| {
        log.file.sync()?;
        log.mark_is_behind = true;
        log.confirm()
    })
}
