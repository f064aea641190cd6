//! Turning a snapshot and the entries after it into pages.

use std::collections::VecDeque;
use std::ops::{ControlFlow, Range};

use super::Chain;
use crate::archive::format::{Entry, Link, Name, Object, Point, Record, Span, read_records};
use crate::archive::store::{Pending, Store};
use crate::{Lsn, Result};

/// Pieces that are fetched and decompressed ahead.
const AHEAD: usize = 8;

/// Where the pages go. Each point's `sum` is the whole one here.
pub(in crate::archive) trait Sink {
    /// The database takes the size of `point`, whose pages follow.
    fn begin(&mut self, point: Point) -> Result<()>;

    fn page(&mut self, page: u32, image: &[u8]) -> Result<()>;

    /// The snapshot has zeros in the pages after those in `before`.
    fn zeros(&mut self, _before: Range<u32>) -> Result<()> {
        Ok(())
    }

    /// Whether the pages are now those of `point`, as far as it can tell.
    fn is_at(&mut self, _point: Point) -> bool {
        true
    }

    /// So many more bytes of pages and records have been read.
    fn advanced(&mut self, _bytes: u64) {}
}

const WRONG_SUM: &str = "does not give the pages that the database had";

fn fetch_piece(store: &Store, entry: &Entry, name: Name) -> Pending<Vec<u8>> {
    let label = entry.label(name);
    store.fetch(name, move |bytes| {
        let Object { words, body } = Object::decode(name, bytes)?;
        if words == label { body.decompress(name) } else { Err(name.misplaced()) }
    })
}

fn fetch_pieces(
    store: &Store,
    entry: &Entry,
    mut names: impl Iterator<Item = Name>,
) -> impl Iterator<Item = Result<(Name, Vec<u8>)>> {
    let mut ahead = VecDeque::new();
    std::iter::from_fn(move || {
        let room = AHEAD - ahead.len();
        ahead.extend(names.by_ref().take(room).map(|name| (name, fetch_piece(store, entry, name))));
        ahead.pop_front().map(|(name, piece)| piece.wait().map(|bytes| (name, bytes)))
    })
}

/// Shows `sink` the pages in one part of the snapshot of `entry`.
pub(in crate::archive) fn read_snapshot_part(
    store: &Store,
    entry: &Entry,
    span: &Span,
    index: u64,
    sink: &mut dyn Sink,
) -> Result<()> {
    let name = Name::Snapshot { slot: entry.slot, index };
    show_part(entry, span, index, fetch_piece(store, entry, name).wait()?, sink)
}

fn show_part(entry: &Entry, span: &Span, index: u64, mut bytes: Vec<u8>, sink: &mut dyn Sink) -> Result<()> {
    let (name, point) = (Name::Snapshot { slot: entry.slot, index }, entry.point);
    let [first, end] = [index, index + 1]
        .map(|index| index.saturating_mul(span.pages_per_part).min(point.page_count.into()) as u32);
    let mut done = first;
    _ = read_records(name, &mut bytes, point.page_size, |record| match record {
        Record::Page(page, image) if (done..end).contains(&(page - 1)) => {
            sink.zeros(std::mem::replace(&mut done, page)..page - 1)?;
            sink.page(page, image).map(ControlFlow::Continue)
        }
        _ => Err(name.misplaced()),
    })?;
    sink.advanced(u64::from(end - first) * point.page_size as u64);
    sink.zeros(done..end)
}

/// Shows `sink` the commits of `link`, and breaks off before the first that is not wanted. `at` follows them.
pub(in crate::archive) fn read_commits(
    store: &Store,
    link: &Link,
    offset: u64,
    at: &mut Point,
    sink: &mut dyn Sink,
    is_wanted: &dyn Fn(Point) -> bool,
) -> Result<ControlFlow<()>> {
    let (entry, mut left) = (&link.entry, link.entry.commits);
    let (last, wrong) = (entry.point.whole(offset), || link.name.damaged(WRONG_SUM));
    let parts = (0..entry.parts).map(|index| Name::Part { slot: entry.slot, run: entry.run, index });
    let own = std::iter::once_with(|| link.body.decompress(link.name).map(|bytes| (link.name, bytes)));
    for piece in fetch_pieces(store, entry, parts).chain(own) {
        let (name, mut bytes) = piece?;
        let flow = read_records(name, &mut bytes, last.page_size, |record| match record {
            Record::Commit { time, page_count, sum } if left > 0 && time <= last.time => {
                if left < entry.commits && !sink.is_at(*at) {
                    return Err(wrong());
                }
                left -= 1;
                let next = Point {
                    lsn: Lsn::new(last.lsn.get() - left),
                    time,
                    page_count,
                    sum: sum.wrapping_add(offset),
                    ..last
                };
                if at.page_count > 0 && at.page_size != next.page_size {
                    return Err(wrong());
                }
                if !is_wanted(next) {
                    return Ok(ControlFlow::Break(()));
                }
                *at = next;
                sink.begin(next).map(ControlFlow::Continue)
            }
            Record::Page(page, image) if left < entry.commits && page <= at.page_count => {
                sink.page(page, image).map(ControlFlow::Continue)
            }
            _ => Err(name.misplaced()),
        })?;
        if flow.is_break() {
            return Ok(flow);
        }
        sink.advanced(bytes.len() as u64);
    }
    if entry.commits > 0 && (left > 0 || *at != last || !sink.is_at(last)) {
        return Err(wrong());
    }
    Ok(ControlFlow::Continue(()))
}

/// How far a sink has got.
#[derive(Debug)]
pub(super) struct Replay {
    /// The last entry that it has all of.
    pub(super) link: Link,
    /// It may be part of the way into the next.
    pub(super) point: Point,
}

impl Replay {
    /// For a sink that has the state after `link`.
    pub(super) fn at(link: Link, span: &Span) -> Replay {
        Replay { point: link.entry.point.whole(span.offset), link }
    }

    pub(super) fn of_snapshot(chain: &mut Chain<'_>, span: &Span, sink: &mut dyn Sink) -> Result<Replay> {
        let link = chain.read(span.snapshot)?;
        // Or a stranger in its place would have the parts blamed.
        chain.read(span.snapshot + 1)?.check_follows(&link)?;
        let replay = Replay::at(link, span);
        let (entry, slot) = (&replay.link.entry, span.snapshot);
        let parts = span.snapshot_parts(entry.point.page_count);
        sink.begin(replay.point)?;
        for (index, piece) in (0..).zip(fetch_pieces(chain.store(), entry, parts)) {
            show_part(entry, span, index, piece?.1, sink)?;
        }
        if sink.is_at(replay.point) {
            Ok(replay)
        } else {
            Err(Name::Snapshot { slot, index: 0 }.damaged(format!("with its other parts {WRONG_SUM}")))
        }
    }

    /// Goes on up to the slot `end`, which is in `span`, for as long as the points are wanted, or come before
    /// the span's first. It reads no entry more once it `is_there`.
    pub(super) fn advance(
        &mut self,
        chain: &mut Chain<'_>,
        (span, end): (&Span, u64),
        sink: &mut dyn Sink,
        is_wanted: &dyn Fn(Point) -> bool,
        is_there: &dyn Fn(&Replay) -> bool,
    ) -> Result<()> {
        while self.link.entry.slot < end && !is_there(self) {
            let next = chain.read_towards(self.link.entry.slot + 1, end)?;
            next.check_follows(&self.link)?;
            let is_wanted = |point| next.entry.slot <= span.first || is_wanted(point);
            if read_commits(chain.store(), &next, span.offset, &mut self.point, sink, &is_wanted)?.is_break()
            {
                break;
            }
            // With no commit, a database that was opened anew may still have another LSN.
            let reached = Replay::at(next, span);
            if (Point { lsn: self.point.lsn, time: self.point.time, ..reached.point }) != self.point {
                return Err(reached.link.name.damaged(WRONG_SUM));
            }
            *self = reached;
        }
        Ok(())
    }

    pub(super) fn advance_to(
        &mut self,
        chain: &mut Chain<'_>,
        end: (&Span, u64),
        sink: &mut dyn Sink,
    ) -> Result<()> {
        self.advance(chain, end, sink, &|_| true, &|_| false)
    }

    /// For a sink that has found out only at the end.
    pub(super) fn wrong_sum(&self, span: &Span) -> crate::Error {
        let snapshot = Name::Snapshot { slot: span.snapshot, index: 0 };
        self.link.name.damaged(format!("with all before it, back to {snapshot}, {WRONG_SUM}"))
    }
}
