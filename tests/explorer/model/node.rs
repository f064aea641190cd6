//! One machine, leader or follower: its disk, its open log, and what it has promised.

use fastrand::Rng;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{Error, GatherPolicy, Lsn, Options, Result, Ticket, Wal};

use super::audit::Auditor;
use super::probe::Probe;
use super::setup::{DATABASE, MAX_GROUP_BYTES, Setup};
use super::state::{State, between, identify};

pub struct Node {
    pub disk: SimDisk,
    pub probe: Probe,
    options: Options,
    policy: GatherPolicy,
    wal: Option<Wal>,
    /// Kept, since dropping one would start a flush that nobody waits for.
    pub tickets: Vec<Ticket>,
    /// No crash may go back before this LSN: it was acknowledged or shown.
    pub promised: u64,
    /// No crash may leave more than this.
    pub submitted: u64,
    /// The log bytes of the group that is filling.
    pub queued_bytes: u64,
}

/// How a process ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Close,
    Drop,
    Kill,
    PowerCut,
}

impl Ending {
    pub fn any(rng: &mut Rng) -> Ending {
        [Ending::Close, Ending::Drop, Ending::Kill, Ending::PowerCut][rng.usize(..4)]
    }
}

impl Node {
    /// A machine that is not running yet, whose disk holds the state `lsn`.
    pub fn new(setup: &Setup, disk: SimDisk, options: Options, lsn: u64, rng: Rng) -> Node {
        Node {
            probe: Probe::attach(&disk, rng, true),
            disk,
            options,
            policy: setup.policy,
            wal: None,
            tickets: Vec::new(),
            promised: lsn,
            submitted: lsn,
            queued_bytes: 0,
        }
    }

    pub fn wal(&self) -> Wal {
        self.wal.clone().expect("the node is running")
    }

    /// Audits the crashes so far, against what was promised before them.
    pub fn audit(&self, history: &[State], auditor: &mut Auditor) {
        for crash in self.probe.take_crashes() {
            auditor.audit(&crash, between(history, self.promised, self.submitted));
        }
    }

    /// Takes `lsn` as acknowledged, and cuts the power at once.
    pub fn promise(&mut self, lsn: Lsn, history: &[State], auditor: &mut Auditor) {
        self.audit(history, auditor);
        assert!(lsn.get() <= self.submitted, "LSN {lsn} was never submitted");
        if lsn.get() == self.submitted {
            self.queued_bytes = 0;
        }
        if lsn.get() > self.promised {
            self.promised = lsn.get();
            self.probe.cut_now(&self.disk);
            self.audit(history, auditor);
        }
    }

    /// Call after each submit. One that opens a new group sends the one before it to the background
    /// thread, so this waits for that.
    pub fn queued(&mut self, bytes: u64) -> Result<()> {
        let wal = self.wal();
        if self.policy == GatherPolicy::Off || self.queued_bytes + bytes > MAX_GROUP_BYTES {
            wal.wait_for_lsn(Lsn::new(self.submitted - 1))?;
            self.queued_bytes = 0;
        }
        self.queued_bytes += bytes;
        Ok(())
    }

    /// Makes one of the next few operations fail.
    pub fn arm(&self, rng: &mut Rng) {
        use std::io::ErrorKind::{Other, StorageFull};
        let any_change = [OpKind::Write, OpKind::Sync, OpKind::Sync, OpKind::SetSize][rng.usize(..4)];
        let (kind, fault) = match rng.u8(..12) {
            0..=2 => (OpKind::Sync, Fault::LostSync),
            3 => (OpKind::Sync, Fault::Error(Other)),
            4 => (OpKind::Write, Fault::Error(StorageFull)),
            5 => (OpKind::Write, Fault::Short(rng.usize(33..3000))),
            6 => ([OpKind::Read, OpKind::SetSize, OpKind::SyncDir][rng.usize(..3)], Fault::Error(Other)),
            7..=8 => (any_change, Fault::Kill),
            _ => (any_change, Fault::PowerCut(Survival::Random)),
        };
        self.probe.watch().armed = Some((kind, rng.u32(..4), fault));
    }

    /// Panics unless a fault explains `error`.
    pub fn excuse(&self, error: &Error) {
        assert!(self.probe.watch().failed && error.io_kind().is_some(), "no fault explains this: {error}");
    }

    /// Ends the process. The caller has dropped its snapshots.
    pub fn stop(&mut self, ending: Ending, history: &[State], auditor: &mut Auditor) {
        let wal = self.wal.take().expect("the node is running");
        let mut durable = wal.durable_lsn();
        match ending {
            Ending::Close => match wal.close() {
                Ok(()) => durable = Lsn::new(self.submitted),
                Err(error) => self.excuse(&error),
            },
            Ending::Drop => {}
            Ending::Kill => self.disk.kill(),
            Ending::PowerCut => self.disk.cut_power(Survival::Random),
        }
        drop(wal);
        if ending == Ending::Drop && !self.probe.watch().failed {
            durable = Lsn::new(self.submitted);
        }
        for receipt in self.tickets.drain(..).filter_map(|ticket| ticket.wait().ok()) {
            durable = durable.max(receipt.lsn());
        }
        self.promise(durable, history, auditor);
    }

    /// Opens the log, again if a fault strikes, and from then on expects exactly what it shows.
    pub fn start(&mut self, history: &[State], auditor: &mut Auditor) {
        let (wal, shown) = loop {
            self.disk.restart();
            self.probe.watch().failed = false;
            let opened = Wal::open(DATABASE, self.options.clone()).and_then(|wal| {
                let allowed = between(history, self.promised, self.submitted);
                identify(allowed, &wal.snapshot()).map(|shown| (wal, allowed[shown].lsn))
            });
            self.audit(history, auditor);
            match opened {
                Ok(opened) => break opened,
                Err(error) => self.excuse(&error),
            }
            auditor.tally.note("failed opening");
        };
        self.probe.watch().lost_sync = false;
        (self.wal, self.promised, self.submitted, self.queued_bytes) = (Some(wal), shown, shown, 0);
        self.probe.cut_now(&self.disk);
        self.audit(history, auditor);
    }
}
