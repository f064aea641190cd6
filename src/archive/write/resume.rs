//! Finding the archive's newest state in the database's past.
//!
//! An identity and an LSN are no proof: a copy that was put back and written again has the same. So we take the
//! database's hashes as they are now, put back the archive's for the pages that the log has changed since, and
//! must arrive at the archive's sum.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::reader::Footing;
use crate::archive::format::{Entry, Point, page_hash};
use crate::archive::read::{Chain, Sink, read_commits, read_snapshot_part};
use crate::{Error, Lsn, Position, Result, Tail, Wal};

/// With more pages to look up, a snapshot is no dearer.
const MOST_PAGES: usize = 1 << 20;
const WITNESSES: usize = 64;

#[derive(Debug)]
pub(super) enum Resumption {
    At(Box<Footing>),
    /// The log has that position, with other pages.
    Diverged,
    Unknown,
}

/// With `had_it`, the database is known to have had the state, though perhaps under another identity.
pub(super) fn resume(chain: &mut Chain<'_>, wal: &Wal, had_it: bool) -> Result<Resumption> {
    let head = chain.head.entry;
    let lsn = head.point.lsn;
    let by_identity = wal.tail(Position::new(head.database_id, lsn)).ok();
    let is_namesake = by_identity.is_some();
    let tail = by_identity.or_else(|| had_it.then(|| wal.tail(lsn).ok()).flatten());
    let scout = tail
        .as_ref()
        .and_then(|_| wal.tail(Lsn::new(lsn.get().saturating_sub(1))).or_else(|_| wal.tail(lsn)).ok());
    let mut now = Footing::now(wal)?;
    let changes = scout.and_then(|scout| changes(scout, head.point, now.at.lsn));
    let is_same_size = (now.at.page_count, now.at.page_size) == (head.point.page_count, head.point.page_size);
    if changes.is_none() && !is_same_size {
        return Ok(Resumption::Unknown);
    }
    now.sums.scan_all()?;
    let is_unchanged = is_same_size && now.sums.total() == head.whole_sum();

    if let Some((tail, Changes { pages, witnesses })) =
        tail.zip(changes).filter(|_| !is_unchanged || now.at.lsn > lsn)
    {
        let hashes = match look_up(chain, &head, pages) {
            Err(damage @ Error::ArchiveDamaged { .. }) => {
                chain.store().note_failure(&damage);
                return Ok(Resumption::Unknown);
            }
            hashes => hashes?,
        };
        now.sums.resize(head.point.page_count)?;
        hashes.iter().try_for_each(|(page, hash)| now.sums.set(*page, *hash).map(drop))?;
        let is_borne_out = witnesses.iter().all(|(page, hash)| hashes.get(page) == Some(hash));
        if !is_borne_out || now.sums.total() != head.whole_sum() {
            return Ok(if is_namesake { Resumption::Diverged } else { Resumption::Unknown });
        }
        (now.database_id, now.at) = (tail.position().database_id().unwrap_or(now.database_id), head.point);
        now.tail = Some(tail);
    } else if !is_unchanged {
        return Ok(Resumption::Unknown);
    } else if now.at.lsn == lsn {
        now.at.time = head.point.time;
    }
    (now.sums.change, now.at.sum, now.snapshot) = (head.point.sum, head.point.sum, None);
    Ok(Resumption::At(Box::new(now)))
}

#[derive(Default)]
struct Changes {
    /// Those of the archive's state that the log has written or cut since, and the witnesses.
    pages: BTreeSet<u32>,
    /// Some pages of the last archived commit, if the log still has that.
    witnesses: Vec<(u32, u64)>,
}

/// `None` if the log moves on meanwhile, or has too many.
fn changes(mut scout: Tail, from: Point, until: Lsn) -> Option<Changes> {
    let (mut changes, mut kept) = (Changes::default(), from.page_count);
    while scout.position().lsn() < until {
        let batch = scout.next_timeout(Duration::from_secs(10)).ok()??;
        if batch.lsn() == from.lsn {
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
fn look_up(chain: &mut Chain<'_>, head: &Entry, wanted: BTreeSet<u32>) -> Result<BTreeMap<u32, u64>> {
    let (span, mut link, mut hashes) = (head.span, chain.head.clone(), BTreeMap::new());
    let mut lookup = Lookup { wanted, found: BTreeMap::new(), page_count: u32::MAX };
    while link.entry.slot > span.snapshot && !lookup.wanted.is_empty() {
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
    Ok(hashes)
}
