//! Recovers what a crash left, and holds it to the promises.

use std::path::Path;
use std::slice;

use fastrand::Rng;
use walfold::storage::sim::{SimDisk, Survival};
use walfold::storage::{OpenMode, Storage};
use walfold::{Options, Wal};

use super::probe::{Crash, Probe};
use super::setup::{DATABASE, LOG, Setup};
use super::state::{State, identify};
use super::tally::Tally;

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
fn file_size(disk: &SimDisk, path: impl AsRef<Path>) -> Option<u64> {
    disk.fork().open(path.as_ref(), OpenMode::ReadOnly).and_then(|file| file.size()).ok()
}

impl Auditor {
    pub fn new(setup: Setup, rng: Rng) -> Auditor {
        Auditor { setup, rng, tally: Tally::default() }
    }

    /// Checks that `crash` recovers to one of `allowed`, as do crashes of that recovery, and that
    /// the log then keeps exactly what it showed, and takes a commit.
    pub fn audit(&mut self, crash: &Crash, allowed: &[State]) {
        self.tally.trace(crash.before.as_ref().map(|op| (op.kind(), op.path(), op.offset(), op.length())));
        if self.rng.u32(..self.setup.audit_one_in) > 0 {
            return;
        }
        let (_context, disk) = (context(crash), &crash.disk);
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

        let log_size = file_size(disk, LOG);
        let probe = Probe::attach(disk, self.rng.fork(), false);
        let (wal, shown) = self.recover(DATABASE, self.options(disk), allowed);
        let stranded = wal.recovery_report().saved_to().map(|path| (path, disk.contents(path).unwrap()));
        stranded.iter().for_each(|_| self.tally.note("stranded commits"));
        for again in probe.take_crashes() {
            if let Some((path, bytes)) = &stranded
                && file_size(&again.disk, LOG) < log_size
            {
                let is_saved = again.disk.contents(path).is_ok_and(|saved| saved == *bytes);
                assert!(is_saved, "stranded bytes were cut before they were saved");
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
        wal.close().expect("a recovered log can be checkpointed");
        assert!(disk.contents(DATABASE).unwrap() == either[1].pages.concat(), "the closed database is wrong");
    }

    /// Checks that the backup at `path` is `state`, if it is there at all.
    pub fn audit_backup(&mut self, crash: &Crash, path: &str, state: &State) {
        let _context = context(crash);
        if file_size(&crash.disk, path).is_some() {
            self.recover(path, self.options(&crash.disk.fork()), slice::from_ref(state));
        } else {
            assert!(crash.before.is_some(), "a finished backup is gone");
        }
    }

    fn audit_read_only(&mut self, disk: &SimDisk, allowed: &[State]) {
        let (_wal, shown) = self.recover(DATABASE, self.options(disk).read_only(true), allowed);
        let _context = Context(|| "what a power cut left after a read-only opening".to_owned());
        self.recover(DATABASE, self.options(&disk.crash_image(0, Survival::Nothing)), &allowed[shown..]);
    }

    fn cut_and_recheck(&mut self, probe: &Probe, disk: &SimDisk, state: &State) {
        probe.cut_now(disk);
        probe.take_crashes().iter().for_each(|again| self.recheck(again, slice::from_ref(state)));
    }

    fn recheck(&mut self, crash: &Crash, allowed: &[State]) {
        let _context = context(crash);
        self.recover(DATABASE, self.options(&crash.disk), allowed);
    }

    fn recover(&mut self, path: &str, options: Options, allowed: &[State]) -> (Wal, usize) {
        let wal = Wal::open(path, options).expect("the default mode opens whatever a crash leaves");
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
