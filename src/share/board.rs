//! [`Board`]: `app.db-walfold-live`, the memory that only walfold processes share. The first to open
//! starts it afresh.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use crc32c::crc32c;

use super::{Locked, clock, poll, since};
use crate::error::{Error, Result};
use crate::format::{Checksum, PageSize};
use crate::lsn::Lsn;
use crate::storage::{Commons, Lock, Region, Storage, remove_if_present, sibling};

const MAGIC: u32 = u32::from_be_bytes(*b"WFLV");
const VERSION: u32 = 1;

/// Bytes to lock.
const BATON: Range<u64> = 0..1;
const PUBLISHING: Range<u64> = 2..3;
const CHECKPOINTING: Range<u64> = 4..5;

/// Words. The session is odd from a failure until an opening has recovered from it.
const SESSION: usize = 2;
const MEMBERS: usize = 3;
const HAS_FOLLOWER: usize = 4;
const RINGS: usize = 5;
const HOLDER: usize = 6;
const PASSES: usize = 7;
const IS_WANTED: usize = 8;
const SYNCS: usize = 9;
const HAS_SYNC_WAITERS: usize = 10;
const OUR_MARKS: usize = 11;
const COUNTS: usize = 16;
const TIMES: usize = 32;
const LABEL: usize = 64;
const TIP: usize = 128;

/// After this long, a sync that has not ended counts as a dead or stopped process's.
const SYNC_PATIENCE: Duration = Duration::from_millis(50);

/// LSNs that only rise.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Count {
    /// The last that any of us has found published.
    Published,
    Synced,
    Copied,
    /// A checkpoint wants all readers before it carried.
    Asked,
    /// A checkpoint has copied all, and wants the log let go.
    Resetting,
    /// The first, or else the last that a follower has applied.
    Followed,
}

/// Values of the [`clock`], or spans of it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Time {
    SyncBegan,
    LetGo,
    Gap,
    WindowBegan,
    IdleInWindow,
    BusySince,
    SqliteSeen,
}

/// What a generation's header would say, had walfold written it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Label {
    /// Counts the generations, from 1.
    pub(crate) serial: u32,
    /// As the `-shm` has them.
    pub(crate) salts: [u32; 2],
    pub(crate) page_size: PageSize,
    pub(crate) base: Lsn,
    pub(crate) database_id: u32,
    /// What the count of changes in the `-shm` is ahead of the LSN. So we know of commits that we never saw.
    pub(crate) changes_ahead: u32,
}

/// Where the last holder of the baton left the log.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tip {
    pub(crate) serial: u32,
    pub(crate) frames: u32,
    pub(crate) checksum: Checksum,
    pub(crate) lsn: Lsn,
    /// The file's length, and what lies behind the frames.
    pub(crate) ground: [u64; 5],
}

#[derive(Debug)]
pub(crate) struct Board {
    file: Commons,
    region: Region,
    session: u32,
    /// Tells this opening from the others.
    me: u32,
    is_checkpointing: AtomicBool,
}

impl Board {
    pub(crate) fn path_beside(database: &Path) -> PathBuf {
        sibling(database, "-walfold-live")
    }

    /// Call with the door shut. The first must go on to [`start`](Self::start).
    pub(crate) fn open(storage: &dyn Storage, database: &Path, is_first: bool) -> Result<Board> {
        let path = Board::path_beside(database);
        if is_first {
            // A handle that is closed, or of an earlier database of this name, may have it mapped.
            drop(remove_if_present(storage, &path));
        }
        let file = Commons::open(storage, &path, is_first.then_some(database))?;
        if is_first {
            file.clear()?;
        }
        let region = file.map(0)?;
        if !is_first && region.read(0) != [MAGIC, VERSION] {
            return Err(Error::incompatible(
                file.path(),
                "it is damaged or of another walfold's version; close the database in every process",
            ));
        }
        let (session, me) =
            (region.word(SESSION), region.change(MEMBERS, |count| count.wrapping_add(1)).wrapping_add(1));
        Ok(Board {
            file,
            region,
            session: session.wrapping_add(session % 2),
            me,
            is_checkpointing: AtomicBool::new(false),
        })
    }

    pub(crate) fn start(&self, label: &Label, last: Lsn) {
        self.set_label(label);
        [Count::Published, Count::Followed].into_iter().for_each(|count| self.raise(count, last));
        self.region.write(0, &[MAGIC, VERSION]);
    }

    pub(crate) fn has_its_name(&self) -> bool {
        self.file.has_its_name()
    }

    pub(crate) fn path(&self) -> &Path {
        self.file.path()
    }

    /// Whether a write or a sync has failed, in any process.
    pub(crate) fn has_failed(&self) -> bool {
        self.region.word(SESSION) != self.session
    }

    pub(crate) fn fail(&self) {
        self.region.change(SESSION, |session| if session == self.session { session + 1 } else { session });
        self.region.signal(SYNCS, u32::MAX);
        self.ring();
    }

    /// Those who were here at the failure stay failed.
    pub(crate) fn recover(&self) {
        self.region.write(SESSION, &[self.session]);
    }

    pub(crate) fn has_follower(&self) -> bool {
        self.region.word(HAS_FOLLOWER) != 0
    }

    pub(crate) fn set_follower(&self) {
        self.region.write(HAS_FOLLOWER, &[1]);
    }

    pub(crate) fn get(&self, count: Count) -> Lsn {
        Lsn::new(self.region.long(COUNTS + 2 * count as usize))
    }

    /// The last commit that is both synced and published.
    pub(crate) fn durable(&self) -> Lsn {
        self.get(Count::Synced).min(self.get(Count::Published))
    }

    pub(crate) fn raise(&self, count: Count, lsn: Lsn) {
        self.region.change_long(COUNTS + 2 * count as usize, |old| old.max(lsn.get()));
    }

    pub(super) fn time(&self, time: Time) -> u64 {
        self.region.long(TIMES + 2 * time as usize)
    }

    /// Returns what it was.
    pub(super) fn set_time(&self, time: Time, value: u64) -> u64 {
        self.region.change_long(TIMES + 2 * time as usize, |_| value)
    }

    pub(crate) fn label(&self) -> Result<Label> {
        let [serial, salt1, salt2, page_size, high, low, database_id, changes_ahead] = self.read(LABEL)?;
        let (page_size, base) = (PageSize::new(page_size as usize)?, Lsn::new(whole(high, low)));
        Ok(Label { serial, salts: [salt1, salt2], page_size, base, database_id, changes_ahead })
    }

    /// Call under [`lock_publishing`](Self::lock_publishing).
    pub(crate) fn set_label(&self, label: &Label) {
        let (Label { serial, salts, database_id, changes_ahead, .. }, [high, low]) =
            (*label, halves(label.base.get()));
        self.write(
            LABEL,
            &[
                serial,
                salts[0],
                salts[1],
                label.page_size.bytes() as u32,
                high,
                low,
                database_id,
                changes_ahead,
            ],
        );
        // All before a generation is in the database.
        [Count::Synced, Count::Copied, Count::Published]
            .into_iter()
            .for_each(|count| self.raise(count, label.base));
    }

    pub(crate) fn tip(&self) -> Result<Tip> {
        if self.region.word(TIP) == 0 {
            return Ok(Tip::default());
        }
        let [serial, frames, s1, s2, high, low, ground @ ..] = self.read::<16>(TIP)?;
        let ground = std::array::from_fn(|at| whole(ground[2 * at], ground[2 * at + 1]));
        Ok(Tip { serial, frames, checksum: Checksum(s1, s2), lsn: Lsn::new(whole(high, low)), ground })
    }

    /// Call with the baton.
    pub(crate) fn set_tip(&self, Tip { serial, frames, checksum, lsn, ground }: &Tip) {
        let longs = [lsn.get()].into_iter().chain(*ground).flat_map(halves);
        self.write(TIP, &Vec::from_iter([*serial, *frames, checksum.0, checksum.1].into_iter().chain(longs)));
    }

    /// A record has a count and two copies. The count says which is whole, so a writer may die at any point.
    fn write(&self, at: usize, words: &[u32]) {
        let count = self.region.word(at).checked_add(1).unwrap_or(2);
        self.region.write(copy_of(at, count), &[&[sum(words)], words].concat());
        self.region.write(at, &[count]);
    }

    fn read<const N: usize>(&self, at: usize) -> Result<[u32; N]> {
        loop {
            let count = self.region.word(at);
            let (stated, words) =
                (self.region.word(copy_of(at, count)), self.region.read(copy_of(at, count) + 1));
            if self.region.word(at) == count {
                let damaged =
                    || Error::incompatible(self.path(), "it is damaged; close the database in every process");
                return (sum(&words) == stated).then_some(words).ok_or_else(damaged);
            }
        }
    }

    /// The right to change the label or the `-shm`, which is held for microseconds. `None` if another
    /// keeps it, and so has been stopped.
    pub(crate) fn lock_publishing(&self, patience: Duration) -> Result<Option<Locked<'_>>> {
        poll(patience, || Locked::try_take(&self.file, PUBLISHING))
    }

    /// Says whether this process has SQLite's checkpoint lock, so that others know that SQLite has not.
    pub(crate) fn set_checkpointing(&self, is_checkpointing: bool) -> Result<()> {
        self.is_checkpointing.store(is_checkpointing, SeqCst);
        self.file.try_lock(CHECKPOINTING, if is_checkpointing { Lock::Shared } else { Lock::None }).map(drop)
    }

    /// In this process or another.
    pub(crate) fn is_checkpointing(&self) -> Result<bool> {
        Ok(self.is_checkpointing.load(SeqCst) || self.file.is_locked(CHECKPOINTING)?)
    }

    /// The value that we last gave a read mark. Returns the one before.
    pub(super) fn note_mark(&self, mark: usize, frames: u32) -> u32 {
        self.region.change(OUR_MARKS + mark, |_| frames)
    }

    /// Has every process that holds anything look at the board.
    pub(crate) fn ring(&self) {
        self.region.signal(RINGS, u32::MAX);
    }

    pub(crate) fn rings(&self) -> u32 {
        self.region.word(RINGS)
    }

    pub(crate) fn wait_for_ring(&self, rings: u32, time: Duration) {
        self.region.wait(RINGS, rings, time);
    }

    pub(super) fn try_lock_baton(&self, lock: Lock) -> Result<bool> {
        self.file.try_lock(BATON, lock)
    }

    pub(super) fn was_last_holder(&self) -> bool {
        self.region.word(HOLDER) == self.me
    }

    pub(super) fn set_last_holder(&self) {
        self.region.write(HOLDER, &[self.me]);
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.region.word(IS_WANTED) != 0
    }

    pub(crate) fn want(&self) {
        self.region.write(IS_WANTED, &[1]);
    }

    pub(crate) fn passes(&self) -> u32 {
        self.region.word(PASSES)
    }

    pub(super) fn wait_for_pass(&self, passes: u32, time: Duration) {
        self.region.wait(PASSES, passes, time);
    }

    /// Wakes one who waits for the baton. It is given to nobody, who might be stopped.
    pub(super) fn announce_pass(&self) {
        let was_wanted = self.region.change(IS_WANTED, |_| 0);
        if self.region.signal(PASSES, was_wanted.min(1)) {
            self.want();
        }
    }

    /// Whether nobody has had the baton for longer than a sync takes.
    pub(crate) fn has_been_quiet(&self) -> bool {
        since(self.time(Time::LetGo), clock()) > SYNC_PATIENCE
    }

    /// Whether another has taken the baton since we had it, or wants to.
    pub(crate) fn is_another_coming(&self) -> bool {
        self.is_wanted() || !self.was_last_holder()
    }

    /// Waits for the end of a sync, if `is_due` still says so once that cannot be missed.
    pub(crate) fn wait_for_sync(&self, time: Duration, is_due: impl FnOnce() -> bool) -> bool {
        let syncs = self.region.word(SYNCS);
        let is_due = is_due();
        if is_due {
            self.sleep_through_sync(syncs, time);
        }
        is_due
    }

    fn sleep_through_sync(&self, syncs: u32, time: Duration) {
        self.region.write(HAS_SYNC_WAITERS, &[1]);
        self.region.wait(SYNCS, syncs, time);
    }

    /// Runs `sync` unless another process is at it, and then waits for that. `is_done` is asked first.
    pub(crate) fn sync_or_wait(
        &self,
        is_done: impl Fn() -> bool,
        sync: impl FnOnce() -> Result<()>,
    ) -> Result<bool> {
        let (syncs, now, at) = (self.region.word(SYNCS), clock(), TIMES + 2 * Time::SyncBegan as usize);
        if is_done() {
            return Ok(true);
        }
        let is_free = |began: u64| since(began, now) >= SYNC_PATIENCE;
        if !is_free(self.region.change_long(at, |began| if is_free(began) { now } else { began })) {
            self.sleep_through_sync(syncs, SYNC_PATIENCE / 4);
            return Ok(false);
        }
        let synced = if is_done() { Ok(()) } else { sync() };
        self.region.change_long(at, |began| if began == now { 0 } else { began });
        self.region.signal(SYNCS, 0);
        if self.region.change(HAS_SYNC_WAITERS, |_| 0) != 0 {
            self.region.signal(SYNCS, u32::MAX);
        }
        synced.map(|()| false)
    }

    pub(crate) fn close(&self) {
        self.file.unlock_all();
    }
}

fn copy_of(at: usize, count: u32) -> usize {
    at + 1 + 24 * (count % 2) as usize
}

fn sum(words: &[u32]) -> u32 {
    let mut bytes = [[0; 4]; 16];
    bytes.iter_mut().zip(words).for_each(|(bytes, word)| *bytes = word.to_ne_bytes());
    crc32c(bytes.as_flattened())
}

fn halves(long: u64) -> [u32; 2] {
    [(long >> 32) as u32, long as u32]
}

fn whole(high: u32, low: u32) -> u64 {
    u64::from(high) << 32 | u64::from(low)
}
