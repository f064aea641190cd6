//! Finding the archive's newest state in the database's past.
//!
//! An identity and an LSN are no proof: a copy that was put back and written again has the same. So we take the
//! database's hashes as they are now, put back the archive's for the pages that the log has changed since, and
//! must arrive at the archive's sum.
//!
//! A log that stock SQLite has kept alone may have other LSNs now, and a guess at the next commit could make states
//! that never were. If its pages account for the whole difference, they are uploaded as one step.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::reader::{Footing, Images, Leap};
use super::shared::Shared;
use crate::archive::format::{Entry, Point, page_hash};
use crate::archive::read::{Chain, Sink, read_commits, read_snapshot_part};
use crate::{Lsn, Position, Result, Snapshot, Tail, Wal};

/// With more pages to look up, a snapshot is no dearer.
const MOST_PAGES: usize = 1 << 20;
/// Nothing is uploaded meanwhile.
const LONGEST_LOOKUP: Duration = Duration::from_secs(60);
const LEAP_BYTES: usize = 32 << 20;
const WITNESSES: usize = 64;

#[derive(Debug)]
pub(super) enum Resumption {
    At(Box<Footing>),
    /// The log has that position, with other pages.
    Diverged,
    Unknown,
}

/// What the ticket says of the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kinship {
    None,
    /// It was restored to the archive's newest state, with that LSN and a new identity.
    Heir,
    /// It has had that state, perhaps under other LSNs.
    Owner,
}

pub(super) fn resume(
    shared: &Shared,
    chain: &mut Chain<'_>,
    wal: &Wal,
    kinship: Kinship,
) -> Result<Resumption> {
    chain.check_listed()?;
    let head = chain.head.entry;
    let lsn = head.point.lsn;
    let is_namesake = wal.tail(Position::new(head.database_id, lsn)).is_ok();
    // Only then is it known which commit of the log comes next.
    let next = (is_namesake || kinship == Kinship::Heir)
        .then(|| wal.tail(lsn).ok())
        .flatten()
        .map(|tail| tail.position());
    let scout = match next {
        Some(_) => wal.tail(Lsn::new(lsn.get().saturating_sub(1))).or_else(|_| wal.tail(lsn)).ok(),
        None => (kinship != Kinship::None).then(|| whole_log(wal)).flatten(),
    };
    let mut now = Footing::now(wal)?;
    let changes = scout.and_then(|scout| changes(scout, head.point, next.map(Position::lsn), now.at.lsn));
    let is_same_size = (now.at.page_count, now.at.page_size) == (head.point.page_count, head.point.page_size);
    if changes.is_none() && !is_same_size {
        return Ok(Resumption::Unknown);
    }
    shared.scan(&mut now.sums)?;
    let (snapshot, is_unchanged) =
        (now.snapshot.take(), is_same_size && now.sums.total() == head.whole_sum());
    if is_unchanged && !(is_namesake && changes.is_some() && now.at.lsn > lsn) {
        let time = if now.at.lsn == lsn { head.point.time } else { now.at.time };
        (now.sums.change, now.at) = (head.point.sum, Point { time, sum: head.point.sum, ..now.at });
        return Ok(Resumption::At(Box::new(now)));
    }

    let Some((Changes { pages, witnesses }, snapshot)) = changes.zip(snapshot) else {
        return Ok(Resumption::Unknown);
    };
    if next.is_none() {
        if now.database_id == head.database_id && now.at.lsn < lsn {
            return Ok(Resumption::Diverged);
        }
        let Some(images) = read_changes(&snapshot, &pages, head.point)? else {
            return Ok(Resumption::Unknown);
        };
        now.leap = Some(Leap { to: snapshot.position(), page_count: snapshot.page_count(), images });
    }
    // Nothing is kept while the store answers.
    drop((now.tail.take(), snapshot));
    let Some(hashes) = look_up(chain, &head, pages)? else { return Ok(Resumption::Unknown) };
    now.sums.resize(head.point.page_count)?;
    hashes.iter().try_for_each(|(page, hash)| now.sums.set(*page, *hash).map(drop))?;
    let is_borne_out = witnesses.iter().all(|(page, hash)| hashes.get(page) == Some(hash));
    if !is_borne_out || now.sums.total() != head.whole_sum() {
        return Ok(if is_namesake { Resumption::Diverged } else { Resumption::Unknown });
    }
    (now.sums.change, now.at) = (head.point.sum, head.point);
    now.database_id = next.and_then(Position::database_id).unwrap_or(now.database_id);
    Ok(Resumption::At(Box::new(now)))
}

/// A tail from the oldest commit that there is.
fn whole_log(wal: &Wal) -> Option<Tail> {
    let mut tail = wal.tail_from_now().ok()?;
    let mut least = 0;
    while least < tail.position().lsn().get() {
        let middle = least.midpoint(tail.position().lsn().get());
        match wal.tail(Lsn::new(middle)) {
            Ok(earlier) => tail = earlier,
            Err(_) => least = middle + 1,
        }
    }
    Some(tail)
}

/// Those of `pages` that are left, and all that are new. `None` if that is too much.
fn read_changes(snapshot: &Snapshot, pages: &BTreeSet<u32>, from: Point) -> Result<Option<Images>> {
    let (page_size, page_count) = (snapshot.page_size(), snapshot.page_count());
    let new = (from.page_count..page_count).map(|before| before + 1);
    if page_size != from.page_size || page_count == 0 || pages.len() + new.len() > LEAP_BYTES / page_size {
        return Ok(None);
    }
    let read = |page| {
        let mut image = vec![0; page_size];
        snapshot.read_page(page, &mut image).map(|()| (page, image))
    };
    pages.range(..=page_count).copied().chain(new).map(read).collect::<Result<_>>().map(Some)
}

#[derive(Default)]
struct Changes {
    /// Those of the archive's state that the log has written or cut since, and the witnesses.
    pages: BTreeSet<u32>,
    /// Some pages of the last archived commit, if the log still has that.
    witnesses: Vec<(u32, u64)>,
}

/// `None` if the log moves on meanwhile, or has too many.
fn changes(mut scout: Tail, from: Point, last_archived: Option<Lsn>, until: Lsn) -> Option<Changes> {
    let (mut changes, mut kept) = (Changes::default(), from.page_count);
    while scout.position().lsn() < until {
        let batch = scout.next_timeout(Duration::from_secs(10)).ok()??;
        if Some(batch.lsn()) == last_archived {
            let frames = batch.frames().take(WITNESSES);
            changes.witnesses.extend(
                frames.map(|frame| (frame.page_number(), page_hash(frame.page_number(), frame.image()))),
            );
            changes
                .pages
                .extend(changes.witnesses.iter().map(|(page, _)| *page).filter(|page| *page <= kept));
            continue;
        }
        let cut = (batch.page_count()..kept).map(|before| before + 1);
        kept = kept.min(batch.page_count());
        for page in cut.chain(batch.frames().map(|frame| frame.page_number()).filter(|page| *page <= kept)) {
            changes.pages.insert(page);
            if changes.pages.len() > MOST_PAGES {
                return None;
            }
        }
    }
    Some(changes)
}

struct Lookup {
    wanted: BTreeSet<u32>,
    found: BTreeMap<u32, u64>,
    page_count: u32,
}

impl Sink for Lookup {
    fn begin(&mut self, point: Point) -> Result<()> {
        if point.page_count < std::mem::replace(&mut self.page_count, point.page_count) {
            self.found.extend(self.wanted.range(point.page_count + 1..).map(|page| (*page, 0)));
        }
        Ok(())
    }

    fn page(&mut self, page: u32, image: &[u8]) -> Result<()> {
        self.found.extend(self.wanted.contains(&page).then(|| (page, page_hash(page, image))));
        Ok(())
    }
}

/// The hashes of `wanted` at `head`. It reads from the newest entry back, and only as far as it must.
/// `None` if that takes too long.
fn look_up(chain: &mut Chain<'_>, head: &Entry, wanted: BTreeSet<u32>) -> Result<Option<BTreeMap<u32, u64>>> {
    let started = Instant::now();
    let (span, mut link, mut hashes) = (head.span, chain.head.clone(), BTreeMap::new());
    let mut lookup = Lookup { wanted, found: BTreeMap::new(), page_count: u32::MAX };
    while link.entry.slot > span.snapshot && !lookup.wanted.is_empty() {
        if started.elapsed() > LONGEST_LOOKUP {
            return Ok(None);
        }
        _ = read_commits(chain.store(), &link, 0, &mut Point::default(), &mut lookup, &|_| true)?;
        for (page, hash) in std::mem::take(&mut lookup.found) {
            lookup.wanted.remove(&page);
            hashes.insert(page, hash);
        }
        let before = chain.read(link.entry.slot - 1)?;
        link.check_follows(&before)?;
        (link, lookup.page_count) = (before, u32::MAX);
    }
    let in_snapshot = lookup.wanted.iter().filter(|page| **page <= link.entry.point.page_count);
    for index in BTreeSet::from_iter(in_snapshot.map(|page| u64::from(page - 1) / span.pages_per_part)) {
        read_snapshot_part(chain.store(), &link.entry, &span, index, &mut lookup)?;
    }
    hashes.extend(lookup.wanted.iter().map(|page| (*page, lookup.found.get(page).copied().unwrap_or(0))));
    Ok(Some(hashes))
}
