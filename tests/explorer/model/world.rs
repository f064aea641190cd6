//! The history's main loop, and the steps that end and restart the leader.

use std::collections::{HashMap, VecDeque};
use std::path::Path;

use fastrand::Rng;
use walfold::storage::sim::SimDisk;
use walfold::storage::{OpenMode, Storage};
use walfold::{Lsn, Position, Result, Snapshot, Tail, Wal};

use super::audit::{Auditor, Context};
use super::node::{Ending, Node};
use super::setup::{DATABASE, Setup};
use super::state::{State, between};
use super::strays::Stray;
use super::tally::Tally;

/// A choice that queues several commits and flushes them together.
pub const GROUP: u8 = 9;

pub struct World {
    pub setup: Setup,
    pub auditor: Auditor,
    /// Every state up to the last that was submitted.
    pub history: Vec<State>,
    /// The commits that the last recovery dropped, while they still fit onto `history`.
    pub dropped: VecDeque<State>,
    pub snapshots: Vec<(Snapshot, State)>,
    pub tail: Option<Tail>,
    pub leader: Node,
    pub follower: Option<Node>,
    pub strays: Vec<Stray>,
    /// What each position stood for when the leader first showed it.
    pub positions: HashMap<Position, State>,
    pub backups: u32,
    /// The log is being written over the frames of an earlier generation.
    pub has_older_frames: bool,
}

/// Runs one history, and panics at the first broken promise.
pub fn run(setup: Setup, steps: impl IntoIterator<Item = (u8, u64)>) -> Tally {
    let _context = Context(|| format!("{setup:?}"));
    let mut world = World::new(setup);
    for (number, (choice, seed)) in steps.into_iter().enumerate() {
        let _context = Context(|| format!("step {number}, choice {choice}"));
        world.attempt(|world| world.step(choice, &mut Rng::with_seed(seed)));
    }
    world.disarm();
    if world.follower.is_some() {
        world.attempt(|world| world.flush(&mut Rng::with_seed(0)));
        world.attempt(World::catch_up);
    }
    world.restart(Ending::Close);
    world.auditor.tally
}

impl World {
    fn new(setup: Setup) -> World {
        let mut rng = Rng::with_seed(!setup.seed);
        let (disk, mut first) = (SimDisk::new(rng.u64(..)), State::empty(&setup));
        let options =
            setup.options(&disk).page_size(setup.page_size).checkpoint_bytes(setup.checkpoint_bytes);
        if setup.found_pages > 0 {
            // Such pages count as commit 1. Nothing is promised of them until an opening shows them.
            first = first.successor();
            (1..=setup.found_pages).for_each(|page| _ = first.scribble(page, &mut rng));
            let file = disk.open(Path::new(DATABASE), OpenMode::CreateNew).unwrap();
            file.write_at(&first.pages.concat(), 0).unwrap();
            first.check(&Wal::open(DATABASE, options.clone()).unwrap().snapshot()).unwrap();
        }
        let mut leader = Node::new(&setup, disk, options, first.lsn, rng.fork());
        if rng.u8(..8) == 0 {
            leader.arm(&mut rng);
        }
        let (history, mut auditor) = (vec![first], Auditor::new(setup, rng));
        leader.probe.cut_now(&leader.disk);
        leader.start(&history, &mut auditor);
        let (dropped, snapshots, tail, follower, strays, positions, backups, has_older_frames) =
            Default::default();
        World {
            setup,
            auditor,
            history,
            dropped,
            snapshots,
            tail,
            leader,
            follower,
            strays,
            positions,
            backups,
            has_older_frames,
        }
    }

    fn step(&mut self, choice: u8, rng: &mut Rng) -> Result<()> {
        match choice % 36 {
            0..=8 => self.commit(rng)?,
            GROUP..=11 => {
                (0..rng.u8(2..6)).try_for_each(|_| self.enqueue(rng))?;
                self.flush(rng)?;
            }
            12 => self.flush(rng)?,
            13 => self.lose_a_conflict(rng)?,
            14..=15 => self.take_snapshot()?,
            16 => self.release_snapshot(rng)?,
            17..=20 => self.checkpoint(rng)?,
            21 => self.checkpoint_beside_commits(rng)?,
            22..=23 => self.restart(Ending::any(rng)),
            24..=26 => self.leader.arm(rng),
            27 => drop(self.backup()?),
            28..=30 => self.replicate(rng)?,
            31 => self.disturb_follower(rng),
            32 => self.crash_after_a_passive_checkpoint(rng)?,
            33..=34 => self.flip_between_runs(rng)?,
            _ => self.fill_the_disk(rng)?,
        }
        self.check_strays()?;
        self.check_snapshots()
    }

    /// After a failure the process goes on without a power cut, so the cache may be ahead of the disk.
    fn attempt(&mut self, work: impl FnOnce(&mut World) -> Result<()>) {
        match work(self) {
            Ok(()) => self.promise(self.leader.wal().durable_lsn()),
            Err(error) => {
                self.leader.excuse(&error);
                let lost_sync = self.leader.probe.watch().lost_sync;
                self.note(if lost_sync { "lost sync" } else { "failed call" });
                self.restart(if self.last().lsn.is_multiple_of(2) { Ending::Drop } else { Ending::Close });
            }
        }
    }

    /// Takes back the faults that have not struck yet.
    pub fn disarm(&self) {
        self.follower.iter().chain([&self.leader]).for_each(|node| node.probe.watch().armed = None);
    }

    pub fn restart(&mut self, ending: Ending) {
        self.stop(ending);
        self.start();
    }

    pub fn stop(&mut self, ending: Ending) {
        self.has_older_frames = false;
        self.snapshots.clear();
        self.tail = None;
        self.leader.stop(ending, &self.history, &mut self.auditor);
    }

    pub fn start(&mut self) {
        self.leader.start(&self.history, &mut self.auditor);
        self.forget_dropped();
    }

    /// Cuts the history back to what the leader has recovered.
    pub fn forget_dropped(&mut self) {
        let kept = self.history.partition_point(|state| state.lsn <= self.leader.submitted);
        if kept < self.history.len() {
            self.dropped = self.history.split_off(kept).into();
        }
    }

    pub fn take_snapshot(&mut self) -> Result<()> {
        let snapshot = self.leader.wal().snapshot();
        assert!(snapshot.lsn().get() >= self.leader.promised, "a snapshot misses an acknowledged commit");
        // Snapshots see durable commits only.
        self.promise(snapshot.lsn());
        let state = self.at(snapshot.lsn()).clone();
        self.snapshots.push((snapshot, state));
        self.check_snapshots()
    }

    fn release_snapshot(&mut self, rng: &mut Rng) -> Result<()> {
        if self.snapshots.is_empty() {
            return Ok(());
        }
        let (snapshot, state) = self.snapshots.swap_remove(rng.usize(..self.snapshots.len()));
        state.check(&snapshot)
    }

    pub fn check_snapshots(&mut self) -> Result<()> {
        let now = self.leader.wal().snapshot();
        self.at(now.lsn()).check(&now)?;
        self.check_position(&now);
        self.snapshots.iter().try_for_each(|(snapshot, state)| state.check(snapshot))
    }

    pub fn promise(&mut self, lsn: Lsn) {
        self.leader.promise(lsn, &self.history, &mut self.auditor);
    }

    pub fn note(&mut self, event: &'static str) {
        self.auditor.tally.note(event);
    }

    pub fn last(&self) -> &State {
        &self.history[self.history.len() - 1]
    }

    pub fn at(&self, lsn: Lsn) -> &State {
        &between(&self.history, lsn.get(), lsn.get())[0]
    }
}
