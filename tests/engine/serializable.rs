//! Whatever commits could have run one at a time in LSN order, and whatever loses had a reason to.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use walfold::storage::sim::{SimDisk, Survival};
use walfold::{
    CheckpointMode, Error, Lsn, Options, Snapshot, Ticket, Transaction, TransactionFrameBatch, Wal,
};

use crate::model::{History, Script, pages_of};
use crate::rig::{Held, RaiseOnDrop, automatic, hold_flush, manual, open, reopen};

struct Interleaving {
    /// First, so that a failing test resumes it before anything waits for it.
    flush: Option<Held<()>>,
    disk: SimDisk,
    wal: Wal,
    rng: Rng,
    span: u32,
    history: History,
    /// The pages that each commit wrote.
    written: Vec<BTreeSet<u32>>,
    open: Vec<(Transaction, Script)>,
    sealed: Vec<(TransactionFrameBatch, Script)>,
    tickets: Vec<Ticket>,
    snapshots: Vec<Snapshot>,
    /// Commits that had rivals, conflicts, and resets with a sealed batch waiting.
    seen: [u64; 3],
}

fn take<T>(from: &mut Vec<T>, rng: &mut Rng) -> Option<T> {
    (!from.is_empty()).then(|| from.swap_remove(rng.usize(..from.len())))
}

impl Interleaving {
    fn step(&mut self) {
        match self.rng.u8(..40) {
            0..6 if self.open.len() < 3 => self.open.push((self.wal.begin().unwrap(), Script::default())),
            0..20 => {
                if let Some((mut tx, mut script)) = take(&mut self.open, &mut self.rng) {
                    script.step(&mut tx, &mut self.rng, self.span);
                    self.open.push((tx, script));
                }
            }
            20..27 => self.seal(),
            27..33 => self.submit(),
            33 if self.flush.is_none() && self.wal.durable_lsn().get() < self.written.len() as u64 => {
                self.flush = Some(hold_flush(&self.disk, &self.wal));
            }
            34 => self.flush(),
            35 => self.snapshots.push(self.wal.snapshot()),
            36 => take(&mut self.snapshots, &mut self.rng).iter().for_each(|s| self.history.check(s)),
            37 => self.checkpoint(),
            _ => self.snapshots.iter().for_each(|snapshot| self.history.check(snapshot)),
        }
    }

    fn flush(&mut self) {
        self.flush.take().map(Held::finish);
        for ticket in self.tickets.drain(..) {
            ticket.wait().unwrap();
        }
    }

    fn checkpoint(&mut self) {
        self.flush();
        if self.rng.bool() {
            self.snapshots.clear();
            (0..self.open.len()).for_each(|_| self.seal());
        }
        let modes = [CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate];
        let result = self.wal.checkpoint(self.rng.choice(modes).unwrap()).unwrap();
        self.seen[2] += u64::from(result.was_reset() && !self.sealed.is_empty());
    }

    fn seal(&mut self) {
        let Some((tx, script)) = take(&mut self.open, &mut self.rng) else { return };
        script.replay(self.history.at(tx.lsn()));
        if tx.is_empty() {
            self.flush.take().map(Held::finish);
            tx.rollback().unwrap();
        } else {
            self.sealed.push((tx.seal().unwrap(), script));
        }
    }

    fn submit(&mut self) {
        let Some((batch, script)) = take(&mut self.sealed, &mut self.rng) else { return };
        let began = batch.conflict_snapshot().unwrap().lsn();
        let writes: BTreeSet<u32> = batch.frames().map(|frame| frame.page_number()).collect();
        match self.wal.submit(batch) {
            Ok(ticket) => {
                self.history.push(ticket.lsn(), &script);
                self.seen[0] += u64::from(ticket.lsn().get() > began.get() + 1);
                self.written.push(writes);
                self.tickets.push(ticket);
            }
            Err(Error::Conflict { pages, size_changed, .. }) => {
                let (contested, size_contested) = self.contested(began, &script, &writes);
                assert!(!pages.is_empty() || size_changed);
                assert!(pages.iter().all(|page| contested.contains(page)), "{pages:?} for {script:?}");
                assert!(size_contested || !size_changed, "the size, for {script:?}");
                self.seen[1] += 1;
            }
            Err(error) => panic!("{error}"),
        }
    }

    /// The pages that both `script` and a commit since `began` care about, and whether the size is such.
    fn contested(&self, began: Lsn, script: &Script, writes: &BTreeSet<u32>) -> (BTreeSet<u32>, bool) {
        let used = &script.pages_read() | writes;
        let leaves = script.replay(self.history.at(began)).len() as u32;
        let (mut pages, mut size) = (BTreeSet::new(), false);
        for (rival, written) in self.written.iter().enumerate().skip(began.get() as usize) {
            let [before, after] =
                [rival, rival + 1].map(|n| self.history.at(Lsn::new(n as u64)).len() as u32);
            let cut: Vec<u32> = used.iter().copied().filter(|page| after < before && *page > after).collect();
            size |= !cut.is_empty() || (script.uses_size() && before != after);
            pages.extend(cut);
            pages.extend(written.iter().filter(|p| used.contains(p) || (script.resizes() && **p > leaves)));
        }
        (pages, size)
    }
}

#[test]
fn seeded_interleavings_are_serializable_and_have_no_false_conflicts() {
    let mut seen = [0; 3];
    for seed in 0..150 {
        println!("seed {seed}");
        let (disk, wal) = open(manual());
        let mut run = Interleaving {
            flush: None,
            disk,
            wal,
            rng: Rng::with_seed(seed),
            span: [4, 12, 40][seed as usize % 3],
            history: History::new(),
            written: Vec::new(),
            open: Vec::new(),
            sealed: Vec::new(),
            tickets: Vec::new(),
            snapshots: Vec::new(),
            seen,
        };
        (0..600).for_each(|_| run.step());
        run.flush();
        assert_eq!(&pages_of(&run.wal.snapshot()), run.history.last());
        let recovered = reopen(&run.disk.crash_image(seed, Survival::Random), manual());
        assert_eq!(&pages_of(&recovered.snapshot()), run.history.last());
        seen = run.seen;
    }
    assert!(seen.iter().all(|count| *count > 100), "too tame: {seen:?}");
}

/// Commits random transactions, and returns those that won.
fn write(wal: &Wal, seed: u64, exclusive: bool) -> Vec<(Lsn, Script)> {
    let mut rng = Rng::with_seed(seed);
    let mut won = Vec::new();
    while won.len() < 400 {
        let mut tx = if exclusive { wal.begin_exclusive() } else { wal.begin() }.unwrap();
        let script = Script::random(&mut tx, &mut rng, 24);
        if rng.u8(..4) == 0 {
            thread::yield_now();
        }
        match wal.submit(tx.seal().unwrap()) {
            Ok(ticket) if rng.bool() => won.push((ticket.lsn(), script)),
            Ok(ticket) => won.push((ticket.wait().unwrap().lsn(), script)),
            Err(error) => assert!(error.is_conflict() && !exclusive, "{error}"),
        }
    }
    won
}

/// Keeps a few snapshots at a time, and reads each again and again.
fn read(wal: &Wal, seed: u64, done: &AtomicBool) -> Vec<(Lsn, Vec<u32>)> {
    let mut rng = Rng::with_seed(seed);
    let (mut held, mut seen) = (Vec::new(), Vec::new());
    while !done.load(SeqCst) {
        let snapshot = wal.snapshot();
        assert!(snapshot.lsn() <= wal.durable_lsn());
        held.push((pages_of(&snapshot), snapshot));
        thread::yield_now();
        for (pages, snapshot) in &held {
            assert_eq!(&pages_of(snapshot), pages, "the snapshot at {} changed", snapshot.lsn());
        }
        let leaving = held.len().saturating_sub(rng.usize(..4));
        seen.extend(held.drain(..leaving).map(|(pages, snapshot)| (snapshot.lsn(), pages)));
        seen.dedup();
    }
    seen
}

fn race(seed: u64, options: Options) {
    let (disk, wal) = open(options);
    let done = AtomicBool::new(false);
    let (mut commits, snapshots) = thread::scope(|scope| {
        let (wal, done) = (&wal, &done);
        let stop = RaiseOnDrop(done);
        let readers = [0, 1].map(|r| scope.spawn(move || read(wal, seed + r, done)));
        let writers = [0, 1, 2, 3].map(|w| scope.spawn(move || write(wal, seed * 4 + w, w == 0)));
        let commits = writers.map(|writer| writer.join().unwrap()).concat();
        drop(stop);
        (commits, readers.map(|reader| reader.join().unwrap()).concat())
    });
    commits.sort_by_key(|(lsn, _)| *lsn);
    let mut history = History::new();
    commits.iter().for_each(|(lsn, script)| history.push(*lsn, script));
    for (lsn, pages) in snapshots {
        assert_eq!(&pages, history.at(lsn), "the snapshot at {lsn}");
    }
    wal.force_flush().unwrap();
    crate::common::eventually("a reset", || wal.metrics().snapshot().resets() > 0);
    let recovered = reopen(&disk.crash_image(seed, Survival::Random), manual());
    assert_eq!(&pages_of(&recovered.snapshot()), history.last());
}

#[test]
fn racing_threads_are_serializable_and_snapshots_stay_stable_over_constant_checkpoints() {
    for (seed, (frames, patience)) in [(2, 0), (8, 0), (8, 2), (32, 5), (100, 5)].into_iter().enumerate() {
        race(seed as u64, automatic(frames).reader_patience(Duration::from_millis(patience)));
    }
}
