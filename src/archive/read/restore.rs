//! Restoring a point as a new database.

use std::path::Path;

use object_store::ObjectStore;

use super::Chain;
use super::new_file::{NewFile, check_name_is_free};
use super::replay::Replay;
use crate::Result;
use crate::archive::format::{Link, Point, clock};
use crate::archive::store::Store;
use crate::archive::ticket::Ticket;
use crate::archive::{ArchivedPoint, RestorePoint, refused};

/// Writes `point` of the archive in `store` as a new, durable database at `path`, and checks all its pages
/// against the sum that the original had there. It blocks.
///
/// The file is whole by itself. An empty log beside it holds its LSN and page size, and a new identity. With the
/// small file `path` + `-archive-N`, it can be a [`Standby`](super::Standby), or go on in the same archive.
///
/// # Errors
/// [`Error::ArchiveDamaged`](crate::Error::ArchiveDamaged), [`Error::ArchiveRefused`](crate::Error::ArchiveRefused)
/// if there is no such point, [`Error::Store`](crate::Error::Store), and [`Error::Io`](crate::Error::Io), also if
/// `path` exists, or a log or journal of it. None leaves a part of one.
pub fn restore(
    store: impl ObjectStore,
    path: impl AsRef<Path>,
    point: RestorePoint,
) -> Result<ArchivedPoint> {
    restore_with_progress(store, path, point, |_, _| {})
}

/// As [`restore`]. It tells `progress` the bytes that it has read, and the most that it will, after decompression.
///
/// # Errors
/// As [`restore`].
pub fn restore_with_progress(
    store: impl ObjectStore,
    path: impl AsRef<Path>,
    point: RestorePoint,
    mut progress: impl FnMut(u64, u64),
) -> Result<ArchivedPoint> {
    restore_from(&Store::new(store)?, path.as_ref(), point, &mut progress)
}

pub(super) fn restore_from(
    store: &Store,
    path: &Path,
    wanted: RestorePoint,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<ArchivedPoint> {
    check_name_is_free(path)?;
    Chain::read_steadily(store, |chain| write_database(chain, path, wanted, progress), |_| true)
}

fn write_database(
    chain: &mut Chain<'_>,
    path: &Path,
    wanted: RestorePoint,
    progress: &mut dyn FnMut(u64, u64),
) -> Result<ArchivedPoint> {
    let end = choose_span(chain, wanted)?.entry;
    let start = chain.read(end.span.snapshot)?.entry;
    let total = start.point.bytes().saturating_add(end.volume.saturating_sub(start.volume));
    let mut file = NewFile::create(path, total, progress)?;
    let mut replay = Replay::of_snapshot(chain, &end.span, &mut file)?;
    let is_wanted = |point: Point| match wanted {
        RestorePoint::Latest => true,
        RestorePoint::Lsn(lsn) => point.lsn <= lsn,
        RestorePoint::Time(time) => point.time <= clock(time),
    };
    // So an LSN just before damage can be restored.
    let is_there = |replay: &Replay| {
        replay.link.entry.slot >= end.span.first && wanted == RestorePoint::Lsn(replay.point.lsn)
    };
    replay.advance(chain, (&end.span, end.slot), &mut file, &is_wanted, &is_there)?;
    let point = replay.point;
    if file.finish()? != point.sum || matches!(wanted, RestorePoint::Lsn(lsn) if lsn != point.lsn) {
        return Err(replay.wrong_sum(&end.span));
    }
    let slot = if point.lsn == replay.link.entry.point.lsn { replay.link.entry.slot } else { 0 };
    file.publish(point, end.archive, Ticket { runs: [0; 3], states: [(slot, point.sum); 2] })?;
    Ok(ArchivedPoint::of(point))
}

/// The last entry of the newest span that has the point.
fn choose_span(chain: &mut Chain<'_>, wanted: RestorePoint) -> Result<Link> {
    let mut end = chain.last_span_or_refuse()?;
    let is_before_the_end = match wanted {
        RestorePoint::Latest => false,
        RestorePoint::Lsn(lsn) => lsn <= end.entry.point.lsn,
        RestorePoint::Time(time) => clock(time) < end.entry.point.time,
    };
    if !is_before_the_end {
        chain.check_whole()?;
    }
    loop {
        let (span, last) = (end.entry.span, end.entry.point);
        let lacking = match wanted {
            RestorePoint::Lsn(lsn) if !(span.lsn..=last.lsn).contains(&lsn) => format!("LSN {lsn}"),
            RestorePoint::Time(time) if clock(time) < span.time => "point that is so old".to_owned(),
            _ => return Ok(end),
        };
        end = chain
            .span_before(&end)?
            .ok_or_else(|| refused(format!("it has no {lacking}; `walfold verify` lists what it has")))?;
    }
}
