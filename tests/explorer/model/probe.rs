//! Watches a disk: keeps crash images, makes one operation fail, and holds a checkpoint still.

use std::mem;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use fastrand::Rng;
use walfold::inspect;
use walfold::storage::sim::{Fault, Op, OpKind, SimDisk, Survival};

use super::setup::{DATABASE, LOG};

/// What one crash leaves.
#[derive(Debug)]
pub struct Crash {
    pub disk: SimDisk,
    /// The operation that it came before; `None` between calls.
    pub before: Option<Op>,
    /// The process was killed, so the cache is still there and still not synced.
    pub killed: bool,
    /// The cache holds bytes that a failed sync has given up writing.
    pub lost_sync: bool,
    pub moment: Moment,
}

/// What the process was in the middle of.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    /// It had finished opening, and no operation had failed since.
    pub is_running: bool,
    /// The log had changed since its last sync.
    is_writing: bool,
}

impl Moment {
    /// Whether the mark behind the last group is sure to be whole.
    pub fn has_mark(self) -> bool {
        self.is_running && !self.is_writing
    }
}

pub struct Watch {
    rng: Rng,
    /// Also keeps kills, and more power cuts at each sync, where the most is undecided.
    thorough: bool,
    pub cuts_per_operation: u32,
    pub crashes: Vec<Crash>,
    /// A fault for an operation of this kind, after letting some pass.
    pub armed: Option<(OpKind, u32, Fault)>,
    /// An operation has failed, so calls have a reason to.
    pub failed: bool,
    pub lost_sync: bool,
    pub moment: Moment,
    /// Runs once, inside the next sync of the database.
    pub at_database_sync: Option<Box<dyn FnOnce() + Send>>,
}

#[derive(Clone)]
pub struct Probe(Arc<Mutex<Watch>>);

impl Probe {
    pub fn attach(disk: &SimDisk, rng: Rng, thorough: bool) -> Probe {
        let (crashes, armed, failed, lost_sync, moment, at_database_sync) = Default::default();
        let watch = Watch {
            rng,
            thorough,
            cuts_per_operation: 1,
            crashes,
            armed,
            failed,
            lost_sync,
            moment,
            at_database_sync,
        };
        let probe = Probe(Arc::new(Mutex::new(watch)));
        let hook = probe.clone();
        disk.add_hook(move |disk, op| {
            let is_database_sync = op.kind() == OpKind::Sync && op.path() == Path::new(DATABASE);
            let pause = hook.watch().at_database_sync.take_if(|_| is_database_sync);
            // After a full disk the checkpoint has the log's spare room, and a commit would wait for it.
            let failed = hook.watch().failed;
            pause.into_iter().filter(|_| !failed).for_each(|pause| pause());
            Ok(hook.watch().before(disk, op))
        });
        probe
    }

    pub fn watch(&self) -> MutexGuard<'_, Watch> {
        // A failed check unwinds through the log's own clean-up, which does I/O.
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take_crashes(&self) -> Vec<Crash> {
        mem::take(&mut self.watch().crashes)
    }

    /// Keeps a power cut between two calls, when whatever was promised must be on the disk.
    pub fn cut_now(&self, disk: &SimDisk) {
        let mut watch = self.watch();
        let survival = if watch.rng.bool() { Survival::Nothing } else { Survival::Random };
        watch.keep_power_cut(disk, None, survival);
    }
}

impl Watch {
    fn before(&mut self, disk: &SimDisk, op: &Op) -> Option<Fault> {
        if !matches!(op.kind(), OpKind::Open | OpKind::Read | OpKind::Size | OpKind::Lock) {
            let is_sync = op.kind() == OpKind::Sync;
            for _ in 0..self.cuts_per_operation + u32::from(self.thorough && is_sync) {
                self.keep_power_cut(disk, Some(op), Survival::Random);
            }
            if self.thorough && is_sync && op.path() == Path::new(LOG) {
                self.keep_a_cut_that_strands(disk, op);
            }
            if self.thorough && (is_sync || self.rng.u8(..4) == 0) {
                let crash = self.power_cut(disk.fork(), Some(op));
                self.crashes.push(Crash { killed: true, lost_sync: self.lost_sync, ..crash });
            }
            if op.path() == Path::new(LOG) {
                self.moment.is_writing = !is_sync;
            }
        }
        let (_, spared, fault) = self.armed.as_mut().filter(|(kind, ..)| *kind == op.kind())?;
        if *spared > 0 {
            *spared -= 1;
            return None;
        }
        let fault = *fault;
        self.armed = None;
        self.failed |= !matches!(fault, Fault::Short(_));
        self.moment.is_running &= !self.failed;
        self.lost_sync |= fault == Fault::LostSync;
        Some(fault)
    }

    /// A torn commit with a whole one behind it is the hardest case, and too rare to leave to chance.
    fn keep_a_cut_that_strands(&mut self, disk: &SimDisk, op: &Op) {
        let strands = |image: &SimDisk| inspect(image, LOG).is_ok_and(|log| log.stranded_commits() > 0);
        let found = (0..12).map(|_| disk.crash_image(self.rng.u64(..), Survival::Random)).find(strands);
        self.crashes.extend(found.map(|image| self.power_cut(image, Some(op))));
    }

    fn keep_power_cut(&mut self, disk: &SimDisk, before: Option<&Op>, survival: Survival) {
        let disk = disk.crash_image(self.rng.u64(..), survival);
        self.crashes.push(self.power_cut(disk, before));
    }

    fn power_cut(&self, disk: SimDisk, before: Option<&Op>) -> Crash {
        Crash { disk, before: before.cloned(), killed: false, lost_sync: false, moment: self.moment }
    }
}
