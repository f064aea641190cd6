//! The thread that reads the log's commits, and queues them as bodies.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use futures_util::future::{Either, select};

use super::admit::admit;
use super::shared::{Draft, Job, SCAN_BYTES, Shared, Snapshotting, Standing, State, Step};
use crate::archive::format::{Point, Records, clock, page_hash};
use crate::archive::store::block_on;
use crate::archive::sums::Sums;
use crate::{CommittedBatch, Error, FrameSubmission, Lsn, Position, Result, Snapshot, Tail, Wal};

/// While commits come and nobody waits, it looks this often, so that flushers need not wake it.
const ROUND: Duration = Duration::from_millis(5);
const COMMITS_IN_A_ROUND: usize = 1024;
/// How long it keeps its place in the log while the queue is full. A checkpoint carries it for a little longer.
const HOLD: Duration = Duration::from_millis(200);

/// A place in the log, with the hashes of the pages there.
#[derive(Debug)]
pub(super) struct Footing {
    /// It may begin a little before `at`.
    pub(super) tail: Option<Tail>,
    pub(super) at: Point,
    pub(super) database_id: u32,
    pub(super) sums: Sums,
    /// For an archive that does not have this state.
    pub(super) snapshot: Option<Arc<Snapshot>>,
    pub(super) leap: Option<Leap>,
}

pub(super) type Images = Vec<(u32, Vec<u8>)>;

/// Unknown commits, as one.
#[derive(Debug)]
pub(super) struct Leap {
    pub(super) to: Position,
    pub(super) page_count: u32,
    pub(super) images: Images,
}

impl Footing {
    pub(super) fn now(wal: &Wal) -> Result<Footing> {
        let (tail, snapshot) = (wal.tail_from_now()?, Arc::new(wal.snapshot()));
        let (page_size, page_count) = (snapshot.page_size(), snapshot.page_count());
        Ok(Footing {
            tail: Some(tail),
            at: Point { lsn: snapshot.lsn(), time: clock(SystemTime::now()), page_size, page_count, sum: 0 },
            database_id: snapshot.position().database_id().unwrap_or_default(),
            sums: Sums::of(Arc::clone(&snapshot)),
            snapshot: Some(snapshot),
            leap: None,
        })
    }
}

struct Reader<'a> {
    shared: &'a Shared,
    wal: &'a Wal,
    place: Footing,
    records: Records,
    /// The commits in `records`, and when the first came.
    open: Option<(u64, Instant)>,
    /// The bytes of records that have gone into the queue since the last draft.
    volume: u64,
    /// The LSN of the last draft, and of a snapshot that needs one.
    sealed: Lsn,
    snapshot_at: Option<Lsn>,
}

pub(super) fn run(shared: &Shared, wal: &Wal) -> Result<Infallible> {
    loop {
        shared.change(|state| state.standing = Standing::Applying);
        let Err(error) = shared.insist(|| admit(shared, wal)).and_then(|(place, step)| {
            let (records, open, volume, snapshot_at) = Default::default();
            Reader { shared, wal, sealed: place.at.lsn, place, records, open, volume, snapshot_at }.run(step)
        });
        if may_pass(&error) {
            shared.store.note_failure(&error);
            shared.pause(Duration::from_secs(1))?;
        } else if shared.look(|state| state.standing != Standing::Outrun || state.end.is_some()) {
            return Err(error);
        }
    }
}

/// A full disk, or in a shared log another process that is stopped, or has scribbled.
fn may_pass(error: &Error) -> bool {
    matches!(error, Error::Io { .. } | Error::Timeout { .. } | Error::Incompatible { .. })
}

fn gap(after: Lsn, reason: &str) -> Error {
    Error::Gap { after, reason: reason.to_owned() }
}

impl Reader<'_> {
    fn run(mut self, mut step: Option<Step>) -> Result<Infallible> {
        loop {
            self.begin(step)?;
            let Err(error) = self.follow();
            self.place.tail = None;
            self.seal_commits()?;
            self.wait(Duration::MAX, |state| state.queue.is_empty())?;
            self.shared.change(State::drop_waiting_snapshot);
            // An unfinished snapshot is of the commits before the gap, and must come before it in the chain.
            self.wait(Duration::MAX, |state| !state.is_snapshotting())?;
            match error {
                Error::Gap { .. } => {}
                _ if may_pass(&error) => {
                    self.shared.store.note_failure(&error);
                    self.shared.pause(Duration::from_secs(1))?;
                }
                _ => return Err(error),
            }
            (self.place, step) = (Footing::now(self.wal)?, Some(Step::Gap));
        }
    }

    /// As the archiver's, but it also fails once the queue has been thrown away.
    fn wait(&self, timeout: Duration, mut is_ready: impl FnMut(&State) -> bool) -> Result<bool> {
        let is_in_time =
            self.shared.wait(timeout, |state| state.standing == Standing::Outrun || is_ready(state))?;
        if self.shared.look(|state| state.standing == Standing::Outrun || state.end.is_some()) {
            Err(Error::Closed)
        } else {
            Ok(is_in_time)
        }
    }

    fn begin(&mut self, step: Option<Step>) -> Result<()> {
        let (snapshot, leap, lsn) = (self.place.snapshot.take(), self.place.leap.take(), self.place.at.lsn);
        self.shared.change(|state| {
            (state.standing, state.has_strayed) = (Standing::Admitted, false);
            state.snapshot = snapshot.map_or(Snapshotting::No, Snapshotting::Taken);
            match step {
                _ if leap.is_some() => {}
                Some(_) => state.unarchived.push_back((lsn, Instant::now())),
                None => state.set_archived(lsn),
            }
        });
        self.snapshot_at = None;
        let Some(Leap { to, page_count, images }) = leap else {
            return step.map_or(Ok(()), |step| self.seal(step));
        };
        let frames = || images.iter().map(|(page, image)| FrameSubmission::new(*page, image));
        self.record(to, page_count, frames).and_then(|_| self.seal(Step::Leap))
    }

    /// Returns why it cannot go on.
    fn follow(&mut self) -> Result<Infallible> {
        let mut news = self.shared.state.subscribe();
        loop {
            // Before the round, so that an upload has all that was durable when it was asked for.
            let (wanted, mut commits) = (news.borrow_and_update().wanted, 0);
            while commits < COMMITS_IN_A_ROUND
                && let Some(batch) = self.tail()?.next_async().now_or_never()
            {
                self.add(&batch?.ok_or(Error::Closed)?)?;
                commits += 1;
            }
            self.place.sums.scan(SCAN_BYTES)?;
            let deadline = self.act(wanted)?;
            if commits == COMMITS_IN_A_ROUND || !self.place.sums.is_scanned() {
                continue;
            }
            if commits == 0 {
                let next =
                    match block_on(select(pin!(self.tail()?.next_async()), pin!(news.changed())), deadline) {
                        Some(Either::Left((batch, _))) => batch?.ok_or(Error::Closed)?,
                        _ => continue,
                    };
                self.add(&next)?;
            }
            self.wait(ROUND, |state| state.wanted > self.sealed && state.queue.is_empty())?;
        }
    }

    fn tail(&mut self) -> Result<&mut Tail> {
        let Footing { tail, at, database_id, .. } = &mut self.place;
        Ok(match tail {
            Some(tail) => tail,
            None => tail.insert(self.wal.tail(Position::new(*database_id, at.lsn))?),
        })
    }

    /// Seals and takes snapshots as they are due. Returns when to look again.
    fn act(&mut self, wanted: Lsn) -> Result<Option<Instant>> {
        let (shared, at) = (self.shared, self.place.at.lsn);
        self.wait(Duration::ZERO, |_| true)?;
        let (is_free, has_strayed, needs_snapshot) = shared.look(|state| {
            let needs_snapshot =
                !state.is_snapshotting() && !state.is_stuck && state.needs_snapshot(&shared.options);
            (state.queue.is_empty(), state.has_strayed, needs_snapshot)
        });
        if has_strayed {
            return Err(gap(at, "the archive no longer restores it"));
        }
        if needs_snapshot {
            let snapshot = Arc::new(self.wal.snapshot());
            self.snapshot_at = Some(snapshot.lsn());
            shared.change(|state| state.snapshot = Snapshotting::Taken(snapshot));
        }
        // While an upload is under way, the next group gathers.
        let due =
            self.open.filter(|_| is_free).and_then(|(_, since)| since.checked_add(shared.options.interval));
        let is_awaited = is_free && wanted > self.sealed && wanted <= at;
        if self.snapshot_at.take_if(|lsn| *lsn <= at).is_some() {
            self.seal(Step::Commits(self.open.map_or(0, |(commits, _)| commits)))?;
        } else if is_awaited || due.is_some_and(|due| due <= Instant::now()) {
            self.seal_commits()?;
        }
        Ok(due.filter(|_| self.open.is_some()))
    }

    fn add(&mut self, batch: &CommittedBatch) -> Result<()> {
        if batch.lsn() <= self.place.at.lsn {
            return Ok(());
        }
        let is_full = self.record(batch.position(), batch.page_count(), || batch.frames())?;
        let is_snapshots = self.snapshot_at.take_if(|lsn| *lsn == batch.lsn()).is_some();
        if is_full || is_snapshots { self.seal_commits() } else { Ok(()) }
    }

    /// Returns whether the body must now be sealed.
    fn record<'f, F>(&mut self, position: Position, page_count: u32, frames: impl Fn() -> F) -> Result<bool>
    where
        F: ExactSizeIterator<Item = FrameSubmission<'f>>,
    {
        let (before, body_bytes) = (self.place.at, self.shared.options.body_bytes());
        let page_size = frames().next().map_or(before.page_size, |frame| frame.image().len());
        if page_size != before.page_size && before.page_count > 0 {
            return Err(gap(before.lsn, "the page size has changed"));
        }
        let sums = &mut self.place.sums;
        sums.resize(page_count)?;
        for frame in frames() {
            sums.set(frame.page_number(), page_hash(frame.page_number(), frame.image()))?;
        }
        let sum = sums.change;

        // Only a commit that has an entry to itself is cut into parts.
        let is_large = Records::most_bytes(frames().len(), page_size) > body_bytes as u64;
        if is_large {
            self.seal_commits()?;
        }
        let time = clock(SystemTime::now()).max(self.open.map_or(0, |_| before.time));
        let (commits, _) = self.open.get_or_insert_with(|| {
            self.shared.change(|state| state.unarchived.push_back((position.lsn(), Instant::now())));
            (0, Instant::now())
        });
        *commits += 1;
        self.records.commit(time, page_count, sum);
        for frame in frames() {
            if is_large && self.records.len() >= body_bytes {
                self.push(|_| None)?;
            }
            self.records.page(frame.page_number(), frame.image());
        }
        self.place.at = Point { lsn: position.lsn(), time, page_size, page_count, sum };
        self.place.database_id = position.database_id().unwrap_or_default();
        Ok(is_large || self.records.len() >= body_bytes)
    }

    fn seal_commits(&mut self) -> Result<()> {
        self.open.map_or(Ok(()), |(commits, _)| self.seal(Step::Commits(commits)))
    }

    fn seal(&mut self, step: Step) -> Result<()> {
        let Footing { at: point, database_id, .. } = self.place;
        (self.open, self.sealed) = (None, point.lsn);
        self.push(|volume| Some(Draft { step, point, database_id, volume: std::mem::take(volume) }))
    }

    /// Queues the records, and then waits until there is room for more.
    fn push(&mut self, draft: impl FnOnce(&mut u64) -> Option<Draft>) -> Result<()> {
        self.volume += self.records.len() as u64;
        let job = Job(self.records.seal(), draft(&mut self.volume));
        self.shared.change(|state| state.push(job));
        let has_room = |state: &State| state.backlog < self.shared.options.max_backlog_bytes;
        if !self.wait(HOLD, has_room)? {
            // A slow store must not keep the log from being reset, or old pages from going.
            self.place.tail = None;
            // The next round's scan meets the same failure, between two commits.
            drop(self.shared.scan(&mut self.place.sums));
            self.wait(Duration::MAX, has_room)?;
        }
        Ok(())
    }
}
