//! [`Standby`]: a restored database that follows its archive.

use std::fmt;
use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use object_store::ObjectStore;

use super::replay::Replay;
use super::restore::restore_from;
use super::{Chain, Sink};
use crate::archive::format::{Link, Name, Point, page_hash};
use crate::archive::store::Store;
use crate::archive::sums::Sums;
use crate::archive::ticket::Ticket;
use crate::archive::{ArchivedPoint, RestorePoint, refused};
use crate::{Error, Lsn, Options, Result, Transaction, Wal};

/// In between it asks for the next entries by name, and so does not see past one that is lost.
const BETWEEN_LISTINGS: Duration = Duration::from_secs(30);

const CANNOT_FOLLOW: &str =
    "its database has been emptied, or has another page size now; restore a new standby";

/// A restored database that is kept current. Stock SQLite, and walfold with
/// [`multi_process`](Options::multi_process), read it meanwhile, and always see a state that the original had.
///
/// To promote it, stop calling [`catch_up`](Self::catch_up), and write to it. Its LSNs are its own.
pub struct Standby {
    store: Store,
    wal: Wal,
    archive: u64,
    /// What it was after our last commit, which had this LSN.
    known: Option<(Lsn, Sums)>,
    /// The newest slot and point at the last call, and the time of the last listing.
    seen: Option<(u64, ArchivedPoint, Instant)>,
}

impl Standby {
    /// Opens a database that was [restored](super::restore) from the archive in `store`, and not written since.
    /// If there is none at `path`, it first restores the newest state.
    ///
    /// # Errors
    /// Those of [`restore`](super::restore) and [`Wal::open`], and
    /// [`Error::ArchiveRefused`](crate::Error::ArchiveRefused) for any other database.
    pub fn open(store: impl ObjectStore, path: impl AsRef<Path>) -> Result<Standby> {
        let (store, path) = (Store::new(store)?, path.as_ref());
        if path.symlink_metadata().is_err() {
            restore_from(&store, path, RestorePoint::Latest, &mut |_, _| {})?;
        }
        let archive = Chain::read_steadily(&store, |chain| Ok(chain.head.entry.archive), |_| true)?;
        ticket_of(path, archive)?;
        Ok(Standby {
            wal: Wal::open(path, Options::default().multi_process(true))?,
            store,
            archive,
            known: None,
            seen: None,
        })
    }

    /// Applies all that is new as one durable commit, and returns the state reached. It blocks.
    ///
    /// # Errors
    /// Those of [`restore`](super::restore) and [`Wal::commit`], which leave it as it was, and
    /// [`Error::ArchiveRefused`](crate::Error::ArchiveRefused) once somebody else has written to it.
    pub fn catch_up(&mut self) -> Result<ArchivedPoint> {
        let Standby { store, wal, archive, known, seen } = self;
        if let Some((slot, point, listed)) =
            seen.take().filter(|(.., listed)| listed.elapsed() < BETWEEN_LISTINGS)
        {
            let is_unwritten = known.as_ref().is_some_and(|(lsn, _)| *lsn == wal.snapshot().lsn());
            let reached = Chain::open_after(store, slot).and_then(|chain| match chain {
                Some(chain) if chain.head.entry.slot == slot && is_unwritten => Ok(Some((slot, point))),
                Some(mut chain) => apply(&mut chain, wal, *archive, known).map(Some),
                None => Ok(None),
            });
            match reached {
                Ok(Some((slot, point))) => return Ok(seen.insert((slot, point, listed)).1),
                Ok(None) | Err(Error::ArchiveDamaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        let (slot, point) =
            Chain::read_steadily(store, |chain| apply(chain, wal, *archive, known), |_| true)?;
        Ok(seen.insert((slot, point, Instant::now())).1)
    }
}

impl fmt::Debug for Standby {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Standby").field("path", &self.wal.path()).finish_non_exhaustive()
    }
}

fn ticket_of(database: &Path, archive: u64) -> Result<Ticket> {
    Ticket::read(database, archive).filter(Ticket::is_restored).ok_or_else(|| {
        refused(format!(
            "{} exists, and is no standby of it; a restore never overwrites a database",
            database.display()
        ))
    })
}

/// Returns the newest slot too.
fn apply(
    chain: &mut Chain<'_>,
    wal: &Wal,
    archive: u64,
    known: &mut Option<(Lsn, Sums)>,
) -> Result<(u64, ArchivedPoint)> {
    chain.check_whole()?;
    let end = chain.last_span_or_refuse()?;
    if end.entry.archive != archive {
        return Err(refused("another archive has taken its place"));
    }
    let (ticket, tx) = (ticket_of(wal.path(), archive)?, wal.begin_exclusive()?);
    let mut sums = known
        .take()
        .filter(|(lsn, _)| *lsn == tx.lsn())
        .map_or_else(|| Sums::of(wal.snapshot()), |(_, sums)| sums);
    sums.scan_all()?;
    let had = ticket.states.into_iter().filter(|(_, sum)| *sum == sums.total()).max();
    let had @ (slot, _) = had.ok_or_else(|| {
        refused(format!("{} has been written to, so it is a standby no more", wal.path().display()))
    })?;
    if slot > chain.head.entry.slot {
        return Err(Name::Log { slot }.damaged("is missing, though this standby has applied it"));
    }

    let (span, mut copy) = (end.entry.span, Copy { tx, sums });
    let mut replay = match way_on(chain, &end, had)? {
        Some(link) => Replay::at(link, &span),
        None => Replay::of_snapshot(chain, &span, &mut copy)?,
    };
    replay.advance_to(chain, (&span, end.entry.slot), &mut copy)?;
    let Copy { tx, sums } = copy;
    if tx.page_count() != replay.point.page_count {
        return Err(refused(CANNOT_FOLLOW));
    }
    let states = [had, (end.entry.slot, replay.point.sum)];
    if states[1] != had {
        Ticket { states, ..ticket }.write(wal.path(), wal.path(), archive)?;
    }
    let lsn = if tx.is_empty() { tx.lsn() } else { wal.commit(tx.seal()?)?.lsn() };
    *known = Some((lsn, sums));
    Ok((chain.head.entry.slot, ArchivedPoint::of(replay.point)))
}

/// The entry of the state that the standby has, if commits lead from there to `end` sooner than its snapshot would.
fn way_on(chain: &mut Chain<'_>, end: &Link, (slot, sum): (u64, u64)) -> Result<Option<Link>> {
    if !(chain.head.entry.floor..=end.entry.slot).contains(&slot) {
        return Ok(None);
    }
    let (link, span, point) = (chain.read(slot)?, end.entry.span, end.entry.point);
    let is_near = span.volume.saturating_sub(link.entry.volume) <= point.bytes();
    if !is_near || link.entry.point.whole(span.offset).sum != sum {
        return Ok(None);
    }
    let mut later = end.clone();
    while later.entry.span.snapshot > slot {
        match chain.span_before(&later)? {
            Some(earlier) if earlier.entry.slot + 1 == later.entry.span.declared => later = earlier,
            _ => return Ok(None),
        }
    }
    Ok(Some(link))
}

/// Stages only the pages that differ.
struct Copy {
    tx: Transaction,
    sums: Sums,
}

impl Sink for Copy {
    fn begin(&mut self, point: Point) -> Result<()> {
        if point.page_count == 0 && self.tx.page_count() > 0 {
            // A transaction cannot be without pages, even on its way.
            self.begin(Point { page_count: 1, page_size: self.tx.page_size(), ..point })?;
            return self.zeros(0..1);
        }
        if point.page_size != self.tx.page_size() {
            if self.tx.page_count() > 0 {
                return Err(refused(CANNOT_FOLLOW));
            }
            self.tx.set_page_size(point.page_size)?;
        }
        if point.page_count != self.tx.page_count() {
            self.tx.truncate(point.page_count)?;
        }
        self.sums.resize(point.page_count)
    }

    fn page(&mut self, page: u32, image: &[u8]) -> Result<()> {
        let hash = page_hash(page, image);
        if self.sums.set(page, hash)? == hash { Ok(()) } else { self.tx.write_page(page, image) }
    }

    fn zeros(&mut self, mut before: Range<u32>) -> Result<()> {
        let zeros = if before.is_empty() { Vec::new() } else { vec![0; self.tx.page_size()] };
        before.try_for_each(|before| self.page(before + 1, &zeros))
    }

    fn is_at(&mut self, point: Point) -> bool {
        self.sums.total() == point.sum
    }
}
