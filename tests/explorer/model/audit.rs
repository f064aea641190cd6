//! Recovers what a crash left, and holds it to the promises.

use std::path::Path;
use std::slice;

use fastrand::Rng;
use walfold::storage::sim::{SimDisk, Survival};
use walfold::storage::{OpenMode, Storage};
use walfold::{Error, Options, Position, RecoveryMode, Wal, inspect};

use super::flips::{Flip, Opened, Place, Stakes};
use super::full_disk::is_refusal;
use super::probe::{Crash, Moment, Probe};
use super::setup::{DATABASE, HEADER_BYTES, LOG, Setup};
use super::state::{State, between, identify};
use super::tally::Tally;

/// After a loss, at most this many commits are made to reach a follower's LSN again.
const MOST_REWRITTEN: u64 = 4;

pub struct Auditor {
    setup: Setup,
    rng: Rng,
    pub tally: Tally,
}

/// Says where a panic came from, as it unwinds.
pub struct Context<F: Fn() -> String>(pub F);

impl<F: Fn() -> String> Drop for Context<F> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("  in {}", self.0());
        }
    }
}

fn context(crash: &Crash) -> Context<impl Fn() -> String> {
    Context(move || {
        let kind = if crash.killed { "kill" } else { "power cut" };
        let when = crash.before.as_ref().map_or("between calls".to_owned(), |op| format!("before {op:?}"));
        format!("what a {kind} left {when}")
    })
}

/// Reaches past the hooks.
pub fn file_size(disk: &SimDisk, path: impl AsRef<Path>) -> Option<u64> {
    disk.fork().open(path.as_ref(), OpenMode::ReadOnly).and_then(|file| file.size()).ok()
}

fn close(wal: &Wal, disk: &SimDisk, state: &State) {
    wal.close().expect("a recovered log can be checkpointed");
    assert!(disk.contents(DATABASE).unwrap() == state.pages.concat(), "the closed database is wrong");
}

/// Call when an opening has found no room.
pub fn make_room_for_stranded_bytes(disk: &SimDisk, error: &Error) {
    let log = inspect(&disk.fork(), LOG).unwrap();
    assert!(log.stranded_commits() > 0, "an opening with nothing to save needs room: {error}");
    disk.set_capacity(None);
}

/// Panics unless a follower at `seen`, which `wal` has recovered, can go on from there.
fn check_resumes(wal: &Wal, seen: Position) {
    let report = wal.recovery_report();
    if report.last_lsn().is_some_and(|last| seen.lsn().get() >= last.get() - report.commits()) {
        drop(wal.tail(seen).expect("a follower that has seen no more than the leader kept resumes"));
    }
}

impl Auditor {
    pub fn new(setup: Setup, rng: Rng) -> Auditor {
        Auditor { setup, rng, tally: Tally::default() }
    }

    /// Checks that `crash` recovers to a state that `stakes` allows, as do crashes of that recovery, and that
    /// the log then keeps exactly what it showed, and takes a commit.
    pub fn audit(&mut self, crash: &Crash, stakes: Stakes) {
        self.tally.trace(crash.before.as_ref().map(|op| (op.kind(), op.path(), op.offset(), op.length())));
        if self.rng.u32(..self.setup.audit_one_in) > 0 {
            return;
        }
        let (_context, disk) = (context(crash), &crash.disk);
        let allowed = between(stakes.history, stakes.promised, stakes.history[stakes.history.len() - 1].lsn);
        if allowed[0].page_count() > 0 {
            assert!(
                file_size(disk, DATABASE) > Some(0),
                "SQLite would delete the log of this empty database"
            );
        }
        // Without writing, nobody can make the bytes of a lost sync durable.
        if crash.killed && !crash.lost_sync && file_size(disk, DATABASE).is_some() {
            self.audit_read_only(&disk.fork(), allowed);
        }
        self.audit_flip(crash, stakes);

        let probe = Probe::attach(disk, self.rng.fork(), false);
        let (wal, shown) = self.recover(DATABASE, disk, false, allowed);
        disk.set_capacity(None);
        if let Some(seen) = stakes.record.seen.filter(|_| stakes.record.knows_all_branches()) {
            check_resumes(&wal, seen);
        }
        let end = HEADER_BYTES + self.setup.log_bytes(wal.recovery_report().committed_frames() as usize);
        let stranded = wal.recovery_report().saved_to().map(|path| (path, disk.contents(path).unwrap()));
        stranded.iter().for_each(|_| self.tally.note("stranded commits"));
        for again in probe.take_crashes() {
            // What only the cache held may go with any power cut.
            if let Some((path, bytes)) = stranded.as_ref().filter(|_| !crash.killed) {
                let log = again.disk.contents(LOG).unwrap();
                let is_in_log = log.get(end as usize..).is_some_and(|rest| rest.starts_with(bytes));
                let is_saved = again.disk.contents(path).is_ok_and(|saved| saved == *bytes);
                assert!(is_in_log || is_saved, "stranded bytes were cut before they were saved");
            }
            self.recheck(&again, allowed);
        }
        self.cut_and_recheck(&probe, disk, &allowed[shown]);

        // Writing a dropped commit again mends the checksum chain to whatever lay behind it.
        let dropped = allowed.get(shown + 1).filter(|_| stranded.is_some() || self.rng.bool());
        if stranded.is_some() {
            probe.watch().cuts_per_operation = 8;
        }
        dropped.iter().for_each(|_| self.tally.note("dropped commit written again"));
        let next = dropped.cloned().unwrap_or_else(|| self.new_commit(&allowed[shown]));
        let receipt = wal.commit(next.redo.clone().unwrap()).expect("a recovered log takes commits");
        assert_eq!(receipt.lsn().get(), next.lsn);
        let either = [allowed[shown].clone(), next];
        probe.take_crashes().iter().for_each(|again| self.recheck(again, &either));
        self.cut_and_recheck(&probe, disk, &either[1]);

        disk.clear_hooks();
        close(&wal, disk, &either[1]);
    }

    /// Flips a bit in a copy of `crash` and opens that, and sometimes crashes of that opening too.
    fn audit_flip(&mut self, crash: &Crash, stakes: Stakes) {
        use RecoveryMode::{Normal, Salvage, Strict};
        let disk = &crash.disk.fork();
        let Some(flip) = Flip::choose(disk, &stakes.record, &mut self.rng) else { return };
        self.tally.note(flip.event(&stakes.record));
        disk.set_capacity(None);
        flip.apply(disk);
        let _context = Context(|| format!("what came of {flip:?}"));
        // After a kill, a power cut can bring an older header back, under which the bit is elsewhere.
        let probe =
            (!crash.killed && self.rng.u8(..4) == 0).then(|| Probe::attach(disk, self.rng.fork(), false));
        let first = [Strict, Normal, Normal, Normal, Salvage][self.rng.usize(..5)];
        let Some(opened) = self.open_flipped(disk, flip, first, stakes) else { return };
        disk.clear_hooks();
        for again in probe.iter().flat_map(Probe::take_crashes) {
            let _context = context(&again);
            // What the opening has given up may be gone for every mode.
            let promised = stakes.promised.min(opened.former_lsn.unwrap_or(0));
            let (stakes, first) = match (flip.place, opened.mode) {
                (Place::Header, Salvage) => (stakes, Salvage),
                _ => (Stakes { promised, ..stakes }, Normal),
            };
            let stakes = Stakes { moment: Moment::default(), ..stakes };
            if let Some(reopened) = self.open_flipped(&again.disk, flip, first, stakes) {
                self.go_on(&again.disk, reopened, stakes.record.seen, false);
            }
        }
        let keeps_identity =
            matches!(flip.place, Place::Commit { .. } | Place::Behind) && opened.mode != Salvage;
        self.go_on(disk, opened, stakes.record.seen, keeps_identity && stakes.record.knows_all_branches());
    }

    fn open_flipped(
        &mut self,
        disk: &SimDisk,
        flip: Flip,
        first: RecoveryMode,
        stakes: Stakes,
    ) -> Option<Opened> {
        // A log that starts afresh takes the identity in the options, which must not be the old one.
        let options = self.options(disk).database_id(self.setup.seed as u32 ^ 0x5555_5555);
        let opened = flip.open(disk, &options, first, stakes);
        self.tally.states += 1;
        self.tally.trace(opened.as_ref().map(|opened| (opened.state.lsn, opened.was_refused)));
        if opened.as_ref().is_some_and(|opened| opened.was_refused) {
            self.tally.note("salvage");
        }
        opened
    }

    /// Commits on a damaged log that has opened, and offers it a follower that stood at `seen`.
    fn go_on(&mut self, disk: &SimDisk, opened: Opened, seen: Option<Position>, keeps_identity: bool) {
        let Opened { wal, mut state, former_lsn, was_refused, .. } = opened;
        // Every empty database is the same, whatever its identity.
        let seen = seen.filter(|seen| seen.lsn().get() > 0);
        let (shown, seen_lsn) = (state.lsn, seen.map_or(0, |seen| seen.lsn().get()));
        while state.lsn < seen_lsn.clamp(shown + 1, shown + MOST_REWRITTEN) {
            state = self.new_commit(&state);
            let receipt = wal.commit(state.redo.clone().unwrap()).expect("a recovered log takes commits");
            assert_eq!(receipt.lsn().get(), state.lsn);
        }
        match seen {
            Some(seen) if was_refused || former_lsn != Some(shown) || seen_lsn > shown => {
                let is_gap = matches!(wal.tail(seen), Err(Error::Gap { .. }));
                assert!(is_gap, "{seen:?} names two histories, which part after LSN {shown}");
            }
            Some(seen) if keeps_identity => check_resumes(&wal, seen),
            _ => {}
        }
        close(&wal, disk, &state);
    }

    /// Checks that the backup at `path` is `state`, if it is there at all.
    pub fn audit_backup(&mut self, crash: &Crash, path: &str, state: &State) {
        let _context = context(crash);
        if file_size(&crash.disk, path).is_some() {
            let disk = crash.disk.fork();
            disk.set_capacity(None);
            self.recover(path, &disk, false, slice::from_ref(state));
        } else {
            assert!(crash.before.is_some(), "a finished backup is gone");
        }
    }

    fn audit_read_only(&mut self, disk: &SimDisk, allowed: &[State]) {
        let (_wal, shown) = self.recover(DATABASE, disk, true, allowed);
        let _context = Context(|| "what a power cut left after a read-only opening".to_owned());
        self.recover(DATABASE, &disk.crash_image(0, Survival::Nothing), false, &allowed[shown..]);
    }

    fn cut_and_recheck(&mut self, probe: &Probe, disk: &SimDisk, state: &State) {
        probe.cut_now(disk);
        probe.take_crashes().iter().for_each(|again| self.recheck(again, slice::from_ref(state)));
    }

    fn recheck(&mut self, crash: &Crash, allowed: &[State]) {
        let _context = context(crash);
        self.recover(DATABASE, &crash.disk, false, allowed);
    }

    fn recover(&mut self, path: &str, disk: &SimDisk, read_only: bool, allowed: &[State]) -> (Wal, usize) {
        let open = || Wal::open(path, self.options(disk).read_only(read_only));
        let opened = match open() {
            Err(error) if is_refusal(&error) => {
                make_room_for_stranded_bytes(disk, &error);
                open()
            }
            opened => opened,
        };
        let wal = opened.expect("the default mode opens whatever a crash leaves");
        assert!(!wal.recovery_report().needs_salvage());
        let shown = identify(allowed, &wal.snapshot()).unwrap();
        // Each stranded commit, and the torn one before them, must be one that was in flight.
        let stranded = wal.recovery_report().stranded_commits() as usize;
        assert!(
            stranded == 0 || shown + 1 + stranded < allowed.len(),
            "{stranded} commits pass for stranded"
        );
        self.tally.states += 1;
        self.tally.trace((allowed[shown].lsn, wal.recovery_report().valid_frames()));
        (wal, shown)
    }

    fn new_commit(&mut self, after: &State) -> State {
        let (mut next, page) = (after.successor(), self.rng.u32(1..=after.page_count() + 2));
        next.scribble(page, &mut self.rng);
        next.redo = Some(next.batch_of([page]));
        next
    }

    fn options(&self, disk: &SimDisk) -> Options {
        Setup { dedicated_flusher: false, ..self.setup }.options(disk).page_size(self.setup.page_size)
    }
}
