//! Three processes on the simulated disk, of which one dies at every step in turn: before each call of
//! the disk, each lock, and each store to shared memory.
//!
//! Commit `n` fills page 1 and the page `2 + n % 3` with `n`, so an LSN says what every page must hold.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU64};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use crate::error::Result;
use crate::lsn::Lsn;
use crate::share::Count;
use crate::storage::sim::{SimDisk, Survival};
use crate::storage::{CommonsFile, Lock, OpenMode, Region, Storage, StorageFile};
use crate::wal::{CheckpointMode, Options, Snapshot, Wal};

const PAGE: usize = 512;

#[derive(Debug, Default)]
struct Life {
    steps_left: AtomicI64,
    /// Locked over each step, so that none is half done at the death.
    held: Mutex<Held>,
}

#[derive(Debug, Default)]
struct Held {
    files: Vec<Weak<dyn StorageFile>>,
    commons: Vec<Weak<dyn CommonsFile>>,
}

impl Life {
    fn step<T>(&self, act: impl FnOnce(&mut Held) -> io::Result<T>) -> io::Result<T> {
        let mut held = self.held.lock().unwrap();
        if self.steps_left.fetch_sub(1, SeqCst) > 0 {
            return act(&mut held);
        }
        held.files.drain(..).filter_map(|file| file.upgrade()).for_each(|file| file.unlock());
        for file in held.commons.drain(..).filter_map(|file| file.upgrade()) {
            file.try_lock(0..u64::MAX, Lock::None).unwrap();
        }
        Err(io::Error::other("the process has died"))
    }
}

/// The disk, or one of its files, as a process sees it that is going to die.
#[derive(Debug)]
struct Mortal<T>(T, Arc<Life>);

impl Storage for Mortal<SimDisk> {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn StorageFile>> {
        self.1.step(|held| {
            let file = Arc::from(self.0.open(path, mode)?);
            held.files.push(Arc::downgrade(&file));
            Ok(Box::new(Mortal(file, Arc::clone(&self.1))) as _)
        })
    }

    fn open_commons(&self, path: &Path, model: Option<&Path>) -> io::Result<Box<dyn CommonsFile>> {
        self.1.step(|held| {
            let file = Arc::from(self.0.open_commons(path, model)?);
            held.commons.push(Arc::downgrade(&file));
            Ok(Box::new(Mortal(file, Arc::clone(&self.1))) as _)
        })
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        self.0.resolve(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.1.step(|_| self.0.rename(from, to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.1.step(|_| self.0.remove(path))
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        self.1.step(|_| self.0.sync_dir(dir))
    }
}

/// Methods that are one step each.
macro_rules! steps {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> io::Result<$result> {
            self.1.step(|_| self.0.$name($($argument),*))
        })*
    };
}

impl StorageFile for Mortal<Arc<dyn StorageFile>> {
    steps! {
        read_at(buf: &mut [u8], offset: u64) -> usize;
        write_at(buf: &[u8], offset: u64) -> usize;
        size() -> u64;
        set_size(size: u64) -> ();
        sync() -> ();
        try_lock() -> bool;
    }

    fn unlock(&self) {
        self.0.unlock();
    }
}

impl CommonsFile for Mortal<Arc<dyn CommonsFile>> {
    steps! {
        try_lock(bytes: Range<u64>, lock: Lock) -> bool;
        is_locked(bytes: Range<u64>) -> bool;
        write_at_once(words: &[u32]) -> ();
        clear() -> ();
    }

    fn map(&self, number: usize) -> io::Result<Region> {
        let life = Arc::clone(&self.1);
        let pulse = move |store: &dyn Fn()| {
            drop(life.step(|_| {
                store();
                Ok(())
            }));
        };
        self.1.step(|_| self.0.map(number)).map(|region| region.with_pulse(Arc::new(pulse)))
    }

    fn has_its_name(&self) -> bool {
        self.0.has_its_name()
    }
}

fn open(storage: impl Storage + 'static) -> Result<Wal> {
    Wal::open(
        "/app.db",
        Options::default().storage(storage).multi_process(true).page_size(PAGE).checkpoint_bytes(None),
    )
}

fn image(lsn: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(lsn);
    Vec::from_iter((0..PAGE).map(|_| if lsn == 0 { 0 } else { rng.u8(..) }))
}

fn commit(wal: &Wal, acknowledged: &AtomicU64) -> Result<()> {
    let mut tx = wal.begin_exclusive()?;
    let lsn = tx.lsn().get() + 1;
    [1, 2 + lsn as u32 % 3].into_iter().try_for_each(|page| tx.write_page(page, &image(lsn)))?;
    assert_eq!(wal.commit(tx.seal()?)?.lsn().get(), lsn);
    acknowledged.fetch_max(lsn, SeqCst);
    Ok(())
}

fn check(snapshot: &Snapshot, least: u64) -> Result<()> {
    let (lsn, mut found) = (snapshot.lsn().get(), vec![0; PAGE]);
    for page in 1..=snapshot.page_count() {
        snapshot.read_page(page, &mut found)?;
        let writer = (1..=lsn).rev().find(|lsn| page == 1 || u64::from(page) == 2 + lsn % 3).unwrap_or(0);
        assert!(found == image(writer), "page {page} is wrong at LSN {lsn}");
    }
    assert!(
        lsn >= least && (lsn == 0 || snapshot.page_count() > 0),
        "LSN {least} was acknowledged, and {lsn} is left"
    );
    Ok(())
}

/// What the others do while the one lives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Others {
    /// They open only after its death, so it is the first to come and the last to go.
    Absent,
    /// They commit between its calls, and one holds a snapshot and a tail throughout.
    TakingTurns,
    /// They commit and checkpoint on a thread of their own.
    Racing,
}

fn live(mortal: Mortal<SimDisk>, acknowledged: &AtomicU64, between: &dyn Fn()) -> Result<()> {
    let wal = open(mortal)?;
    for mode in [CheckpointMode::Passive, CheckpointMode::Truncate, CheckpointMode::Restart] {
        for _ in 0..2 {
            commit(&wal, acknowledged)?;
            between();
        }
        wal.checkpoint(mode)?;
    }
    // Enough in a row for it to take itself to be alone.
    (0..10).try_for_each(|_| commit(&wal, acknowledged))?;
    wal.close()
}

/// Returns whether the process died.
fn explore(others: Others, steps: i64) -> bool {
    let (disk, life, acknowledged) =
        (SimDisk::new(steps as u64), Arc::new(Life::default()), AtomicU64::new(0));
    life.steps_left.store(steps, SeqCst);
    let open_both = || [(); 2].map(|()| open(disk.clone()).unwrap());
    let present = (others != Others::Absent).then(open_both);
    present.iter().for_each(|[writer, _]| commit(writer, &acknowledged).unwrap());
    let watching = present.as_ref().map(|[_, reader]| (reader.snapshot(), reader.tail_from_now().unwrap()));
    let watching = watching.filter(|_| others == Others::TakingTurns);
    thread::scope(|scope| {
        let between = || present.iter().for_each(|[writer, _]| commit(writer, &acknowledged).unwrap());
        if let Some([_, racer]) = present.as_ref().filter(|_| others == Others::Racing) {
            scope.spawn(|| {
                for _ in 0..3 {
                    (0..4).for_each(|_| commit(racer, &acknowledged).unwrap());
                    let least = acknowledged.load(SeqCst);
                    check(&racer.snapshot(), least)
                        .and_then(|()| racer.checkpoint(CheckpointMode::Restart))
                        .unwrap();
                }
            });
        }
        let outcome = live(Mortal(disk.clone(), Arc::clone(&life)), &acknowledged, &between);
        assert!(outcome.is_ok() || life.steps_left.load(SeqCst) < 0, "{outcome:?}");
    });

    let survives_power_cuts = || {
        for (seed, survival) in (0..).zip([Survival::Nothing, Survival::Random, Survival::Random]) {
            let least = acknowledged.load(SeqCst);
            check(&open(disk.crash_image(seed, survival)).unwrap().snapshot(), least).unwrap();
        }
    };
    survives_power_cuts();
    let [writer, reader] = present.unwrap_or_else(open_both);
    let synced = reader.shared().link().unwrap().share.board.get(Count::Synced);
    assert!(reader.snapshot().lsn() >= synced, "SQLite could overwrite commits that count as synced");
    for _ in 0..2 {
        check(&reader.snapshot(), acknowledged.load(SeqCst))
            .and_then(|()| commit(&writer, &acknowledged))
            .unwrap();
        survives_power_cuts();
        writer.checkpoint(CheckpointMode::Restart).unwrap();
    }
    if let Some((snapshot, mut tail)) = watching {
        check(&snapshot, 1).unwrap();
        for lsn in 2..=acknowledged.load(SeqCst) {
            let commit = tail.next_timeout(Duration::from_secs(60)).unwrap().unwrap();
            assert!(
                commit.lsn() == Lsn::new(lsn) && commit.frames().all(|frame| frame.image() == image(lsn))
            );
        }
    }
    assert!(reader.checkpoint(CheckpointMode::Truncate).unwrap().lsn().get() >= acknowledged.load(SeqCst));
    life.steps_left.load(SeqCst) < 0
}

fn explore_every_step(others: Others) {
    let deaths = (0..).take_while(|steps| {
        println!("{others:?}, with a death after {steps} steps");
        explore(others, *steps)
    });
    assert!(deaths.count() > 300);
}

#[test]
fn the_first_and_last_process_may_die_at_any_step() {
    explore_every_step(Others::Absent);
}

#[test]
fn a_process_may_die_at_any_step_between_the_commits_of_others() {
    explore_every_step(Others::TakingTurns);
}

#[test]
fn a_process_may_die_at_any_step_while_others_commit_and_checkpoint() {
    explore_every_step(Others::Racing);
}
