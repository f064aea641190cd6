//! [`Entry`]: what each slot of the chain says of the whole archive.

use std::time::SystemTime;

use bytes::Bytes;

use super::{Body, Name, Object};
use crate::{Lsn, Result};

const WORDS: usize = 23;

/// The last microsecond of the year 9999.
const LAST_TIME: u64 = 253_402_300_799_999_999;

/// Microseconds since 1970.
pub(in crate::archive) fn clock(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |time| time.as_micros().min(LAST_TIME.into()) as u64)
}

/// A state of the database.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::archive) struct Point {
    pub(in crate::archive) lsn: Lsn,
    pub(in crate::archive) time: u64,
    pub(in crate::archive) page_size: usize,
    pub(in crate::archive) page_count: u32,
    /// The sum of its pages' hashes, less the span's `offset`. So it is known before the snapshot has been read.
    pub(in crate::archive) sum: u64,
}

impl Point {
    /// The database's size.
    pub(in crate::archive) fn bytes(self) -> u64 {
        u64::from(self.page_count) * self.page_size as u64
    }

    /// With the sum of all its pages' hashes, given its span's `offset`.
    pub(in crate::archive) fn whole(self, offset: u64) -> Point {
        Point { sum: self.sum.wrapping_add(offset), ..self }
    }
}

/// A run of restorable points, and the snapshot that they build on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::archive) struct Span {
    /// The slot that declared it, or 0 if there is none yet. The entry before has the span before.
    pub(in crate::archive) declared: u64,
    /// The slot, LSN and time of its first point.
    pub(in crate::archive) first: u64,
    pub(in crate::archive) lsn: Lsn,
    pub(in crate::archive) time: u64,
    /// The slot whose state the snapshot has.
    pub(in crate::archive) snapshot: u64,
    pub(in crate::archive) pages_per_part: u64,
    pub(in crate::archive) offset: u64,
    /// That of the entry at `snapshot`.
    pub(in crate::archive) volume: u64,
}

impl Span {
    /// The objects of its snapshot, which has so many pages.
    pub(in crate::archive) fn snapshot_parts(self, page_count: u32) -> impl Iterator<Item = Name> {
        let parts = u64::from(page_count).div_ceil(self.pages_per_part);
        (0..parts).map(move |index| Name::Snapshot { slot: self.snapshot, index })
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::archive) struct Entry {
    pub(in crate::archive) archive: u64,
    pub(in crate::archive) run: u64,
    pub(in crate::archive) slot: u64,
    /// The hash of the entry before.
    pub(in crate::archive) previous: u64,
    /// The oldest slot that is kept.
    pub(in crate::archive) floor: u64,
    /// The last slot of `span`. It is behind from a gap until the next snapshot is whole.
    pub(in crate::archive) restorable: u64,
    /// The bytes of all records so far.
    pub(in crate::archive) volume: u64,
    pub(in crate::archive) commits: u64,
    /// The objects whose records come before its own.
    pub(in crate::archive) parts: u64,
    pub(in crate::archive) database_id: u32,
    /// The state after it.
    pub(in crate::archive) point: Point,
    pub(in crate::archive) span: Span,
}

impl Entry {
    pub(in crate::archive) fn is_restorable(&self) -> bool {
        self.restorable == self.slot && self.slot > 0
    }

    /// The sum of all pages' hashes, if it is restorable.
    pub(in crate::archive) fn whole_sum(&self) -> u64 {
        self.point.whole(self.span.offset).sum
    }

    /// Its object, and the hash of that.
    pub(in crate::archive) fn encode(&self, body: Body) -> (Bytes, u64) {
        let Entry {
            archive,
            run,
            slot,
            previous,
            floor,
            restorable,
            volume,
            commits,
            parts,
            database_id,
            point,
            span,
        } = *self;
        #[rustfmt::skip]
        let words: [u64; WORDS] = [
            archive, run, slot, previous, floor, restorable, volume, commits, parts, database_id.into(),
            point.lsn.get(), point.time, point.page_size as u64, point.page_count.into(), point.sum,
            span.declared, span.first, span.lsn.get(), span.time, span.snapshot, span.pages_per_part, span.offset, span.volume,
        ];
        Object { words, body }.encode()
    }

    /// What a piece of its commit or its snapshot states, so that no other can pass for it.
    pub(in crate::archive) fn label(&self, piece: Name) -> [u64; 5] {
        let (kind, index) = match piece {
            Name::Part { index, .. } => (1, index),
            Name::Snapshot { index, .. } => (2, index),
            _ => (0, 0),
        };
        [self.archive, self.run, self.slot, kind, index]
    }

    fn from_words(words: [u64; WORDS]) -> Option<Entry> {
        let [archive, run, slot, previous, floor, restorable, volume, commits, parts, id, rest @ ..] = words;
        let [lsn, time, page_size, page_count, sum, rest @ ..] = rest;
        let (page_size, page_count) = (page_size.try_into().ok()?, page_count.try_into().ok()?);
        let point = Point { lsn: Lsn::new(lsn), time, page_size, page_count, sum };
        let span = {
            let [declared, first, lsn, time, snapshot, pages_per_part, offset, volume] = rest;
            Span { declared, first, lsn: Lsn::new(lsn), time, snapshot, pages_per_part, offset, volume }
        };
        let is_sound = (512..=65536).contains(&page_size)
            && page_size.is_power_of_two()
            && time.max(span.time) <= LAST_TIME
            && commits <= lsn
            && (1..=slot).contains(&floor)
            && [span.snapshot, span.first, span.declared, restorable, slot].is_sorted()
            && (restorable == 0
                || (floor..span.declared).contains(&span.snapshot) && span.pages_per_part > 0);
        let database_id = id.try_into().ok()?;
        is_sound.then_some(Entry {
            archive,
            run,
            slot,
            previous,
            floor,
            restorable,
            volume,
            commits,
            parts,
            database_id,
            point,
            span,
        })
    }
}

/// An entry as it was found.
#[derive(Clone, Debug)]
pub(in crate::archive) struct Link {
    pub(in crate::archive) entry: Entry,
    pub(in crate::archive) hash: u64,
    pub(in crate::archive) body: Body,
    /// The object that holds it.
    pub(in crate::archive) name: Name,
}

impl Link {
    /// All that a log object or a pack holds.
    pub(in crate::archive) fn decode(name: Name, mut bytes: Bytes) -> Result<Vec<Link>> {
        let mut links: Vec<Link> = Vec::new();
        for slot in name.slots().into_iter().flatten() {
            let (Object { words, body }, hash) = Object::split(name, &mut bytes)?;
            let entry = Entry::from_words(words).ok_or_else(|| name.damaged("states what cannot be"))?;
            if entry.slot != slot {
                return Err(name.misplaced());
            }
            let link = Link { entry, hash, body, name };
            links.last().into_iter().try_for_each(|before| link.check_follows(before))?;
            links.push(link);
        }
        if bytes.is_empty() { Ok(links) } else { Err(name.overlong()) }
    }

    pub(in crate::archive) fn check_follows(&self, before: &Link) -> Result<()> {
        if self.entry.previous == before.hash { Ok(()) } else { Err(self.clash(before)) }
    }

    /// Nothing says which of the two is the stranger.
    pub(in crate::archive) fn clash(&self, other: &Link) -> crate::Error {
        self.name.damaged(format!("and {} are not of one history", other.name))
    }
}
