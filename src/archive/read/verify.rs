//! Proving that an archive restores, with no room for a database.

use std::ops::RangeInclusive;

use object_store::ObjectStore;

use super::replay::Replay;
use super::{Chain, Sink};
use crate::archive::ArchivedPoint;
use crate::archive::format::{Entry, Point, page_hash};
use crate::archive::store::Store;
use crate::archive::sums::Sums;
use crate::{Error, Result};

/// What [`verify`] found.
#[derive(Clone, Debug, Default)]
pub struct Verification {
    ranges: Vec<RangeInclusive<ArchivedPoint>>,
    damage: Vec<Error>,
    unfinished: Option<ArchivedPoint>,
}

impl Verification {
    /// The points that restore, oldest first: every commit from the start of each range to its end.
    pub fn ranges(&self) -> &[RangeInclusive<ArchivedPoint>] {
        &self.ranges
    }

    /// An [`Error::ArchiveDamaged`] for the first fault after each snapshot. Empty if the archive is sound.
    pub fn damage(&self) -> &[Error] {
        &self.damage
    }

    /// The newest commit, if it comes after a gap and its snapshot is not whole. It was never reported as archived.
    pub fn unfinished(&self) -> Option<ArchivedPoint> {
        self.unfinished
    }

    /// `None` for damage, which is noted.
    fn note<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(damage @ Error::ArchiveDamaged { .. }) => {
                if self.damage.iter().all(|known| known.to_string() != damage.to_string()) {
                    self.damage.push(damage);
                }
                Ok(None)
            }
            result => result.map(Some),
        }
    }
}

/// Reads every object that the archive in `store` needs, and replays every commit against the sum that the
/// database had there. It blocks, and writes nothing to the store.
///
/// # Errors
/// [`Error::ArchiveRefused`] if there is nothing to restore yet, [`Error::Store`], and
/// [`Error::ArchiveDamaged`] if no entry can be read. Other damage is in the result.
pub fn verify(store: impl ObjectStore) -> Result<Verification> {
    Chain::read_steadily(&Store::new(store)?, check, |found| found.damage.is_empty())
}

fn check(chain: &mut Chain<'_>) -> Result<Verification> {
    let (head, damage, mut ends) = (chain.head.entry, Vec::from_iter(chain.damage.clone()), Vec::new());
    let unfinished = (!head.is_restorable()).then(|| ArchivedPoint::of(head.point));
    let mut found = Verification { ranges: Vec::new(), damage, unfinished };
    let mut next = Some(chain.last_span_or_refuse()?);
    while let Some(end) = next {
        next = found.note(chain.span_before(&end))?.flatten();
        ends.push(end.entry);
    }
    // The last slot of the last range, if that is sound to its end.
    let mut reached = None;
    let mut running: Option<(u64, Sums, Replay)> = None;
    while let Some(Entry { span, slot: end, .. }) = ends.pop() {
        let (mut sums, start) = match running.take().filter(|(snapshot, ..)| *snapshot == span.snapshot) {
            Some((_, sums, replay)) => (sums, Some(replay)),
            None => {
                let mut sums = Sums::empty();
                let start = found.note(Replay::of_snapshot(chain, &span, &mut sums))?;
                (sums, start)
            }
        };
        let goes_on = reached.take() == Some(span.declared - 1) && span.first == span.snapshot;
        let Some(mut replay) = start else { continue };
        let is_sound = found.note(replay.advance_to(chain, (&span, end), &mut sums))?.is_some();
        if replay.link.entry.slot >= span.first {
            let first = found
                .ranges
                .pop_if(|_| goes_on)
                .map_or(ArchivedPoint::new(span.lsn, span.time), |range| *range.start());
            found.ranges.push(first..=ArchivedPoint::of(replay.link.entry.point));
        }
        if is_sound {
            let next = ends.last().map_or(chain.head.entry.slot, |next| next.span.snapshot);
            found.note(check_links(chain, end, next))?;
            (reached, running) = (Some(end), Some((span.snapshot, sums, replay)));
        }
    }
    Ok(found)
}

/// For the entries between a gap and its snapshot, which no restore needs.
fn check_links(chain: &mut Chain<'_>, from: u64, to: u64) -> Result<()> {
    let mut before = chain.read(from)?;
    for slot in from + 1..=to {
        let link = chain.read_towards(slot, to)?;
        link.check_follows(&before)?;
        before = link;
    }
    Ok(())
}

impl Sink for Sums {
    fn begin(&mut self, point: Point) -> Result<()> {
        self.resize(point.page_count)
    }

    fn page(&mut self, page: u32, image: &[u8]) -> Result<()> {
        self.set(page, page_hash(page, image)).map(drop)
    }

    fn is_at(&mut self, point: Point) -> bool {
        self.total() == point.sum
    }
}
