//! One machine, leader or follower: its disk, its open log, and what it has promised.

use std::io::ErrorKind;
use std::mem;

use fastrand::Rng;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, CheckpointResult, Error, GatherPolicy, Lsn, Options, Result, Ticket, Wal};

use super::audit::{Auditor, make_room_for_stranded_bytes};
use super::flips::Stakes;
use super::full_disk::is_refusal;
use super::probe::Probe;
use super::record::Record;
use super::setup::{DATABASE, MAX_GROUP_BYTES, Setup};
use super::state::{State, between, identify};

pub struct Node {
    pub disk: SimDisk,
    pub probe: Probe,
    pub options: Options,
    policy: GatherPolicy,
    /// A write that finds no room starts a background checkpoint.
    checkpoints_itself: bool,
    wal: Option<Wal>,
    /// Kept, since dropping one would start a flush that nobody waits for.
    pub tickets: Vec<Ticket>,
    /// No crash may go back before this LSN: it was acknowledged or shown.
    pub promised: u64,
    /// No crash may leave more than this.
    pub submitted: u64,
    /// The log bytes of the group that is filling.
    pub queued_bytes: u64,
    pub record: Record,
    /// The disk has little room or none.
    pub is_full: bool,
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
            checkpoints_itself: setup.checkpoint_bytes.is_some(),
            wal: None,
            tickets: Vec::new(),
            promised: lsn,
            submitted: lsn,
            queued_bytes: 0,
            record: Record::default(),
            is_full: false,
        }
    }

    pub fn wal(&self) -> Wal {
        self.wal.clone().expect("the node is running")
    }

    /// What its files hold now.
    pub fn stakes<'a>(&self, history: &'a [State]) -> Stakes<'a> {
        let (history, moment) = (between(history, history[0].lsn, self.submitted), self.probe.watch().moment);
        Stakes { history, promised: self.promised, record: self.record, moment }
    }

    /// Audits the crashes so far, against what was promised before them.
    pub fn audit(&self, history: &[State], auditor: &mut Auditor) {
        for crash in self.probe.take_crashes() {
            auditor.audit(&crash, Stakes { moment: crash.moment, ..self.stakes(history) });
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
            self.wal.iter().for_each(|wal| self.record.shows(wal.snapshot().position()));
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

    /// Call before anything that checkpoints. Returns whether an earlier checkpoint was cut short.
    pub fn begin_checkpoint(&mut self) -> bool {
        mem::replace(&mut self.record.is_copying, true)
    }

    /// Takes what a checkpoint reports as promised, and cuts the power at once.
    pub fn end_checkpoint(
        &mut self,
        result: CheckpointResult,
        was_cut_short: bool,
        history: &[State],
        auditor: &mut Auditor,
    ) {
        self.promise(result.lsn(), history, auditor);
        self.record.copied = self.record.copied.max(result.lsn().get());
        // The earlier one may have gone further than this one.
        self.record.is_copying = was_cut_short && result.lsn().get() < self.submitted;
        self.record.forgot_copies &= !result.was_reset();
        self.probe.cut_now(&self.disk);
        self.audit(history, auditor);
    }

    pub fn checkpoint(
        &mut self,
        mode: CheckpointMode,
        history: &[State],
        auditor: &mut Auditor,
    ) -> Result<CheckpointResult> {
        let was_cut_short = self.begin_checkpoint();
        let result = self.wal().checkpoint(mode)?;
        self.end_checkpoint(result, was_cut_short, history, auditor);
        Ok(result)
    }

    /// Makes one of the next few operations fail.
    pub fn arm(&self, rng: &mut Rng) {
        use ErrorKind::{Other, StorageFull};
        let any_change = [OpKind::Write, OpKind::Sync, OpKind::Sync, OpKind::SetSize][rng.usize(..4)];
        let (kind, fault) = match rng.u8(..12) {
            0..=2 => (OpKind::Sync, Fault::LostSync),
            3 => (OpKind::Sync, Fault::Error(Other)),
            4 if self.checkpoints_itself || rng.bool() => (OpKind::Write, Fault::Error(Other)),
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
        let is_injected = self.probe.watch().failed && error.io_kind().is_some();
        assert!(
            is_injected || self.is_full && error.io_kind() == Some(ErrorKind::StorageFull),
            "no fault explains this: {error}"
        );
    }

    /// Ends the process. The caller has dropped its snapshots.
    pub fn stop(&mut self, ending: Ending, history: &[State], auditor: &mut Auditor) {
        let wal = self.wal.take().expect("the node is running");
        let mut durable = wal.durable_lsn();
        let mut is_closed = false;
        self.record.is_copying |= ending == Ending::Close;
        match ending {
            Ending::Close => match wal.close() {
                Ok(()) => (durable, is_closed) = (Lsn::new(self.submitted), true),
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
        if is_closed {
            let record = &mut self.record;
            (record.copied, record.is_copying, record.forgot_copies) = (self.submitted, false, false);
        }
    }

    /// Opens the log, again if a fault strikes, and from then on expects exactly what it shows.
    pub fn start(&mut self, history: &[State], auditor: &mut Auditor) {
        let wal = loop {
            self.disk.restart();
            self.record.opening();
            self.probe.watch().failed = false;
            self.probe.watch().moment.is_running = false;
            let opened = Wal::open(DATABASE, self.options.clone()).and_then(|wal| {
                let allowed = between(history, self.promised, self.submitted);
                identify(allowed, &wal.snapshot()).map(|_| wal)
            });
            self.audit(history, auditor);
            match opened {
                Ok(wal) => break wal,
                Err(error) if self.is_full && is_refusal(&error) => {
                    make_room_for_stranded_bytes(&self.disk, &error)
                }
                Err(error) => self.excuse(&error),
            }
            auditor.tally.note("failed opening");
        };
        self.resume(wal, history, auditor);
    }

    /// Goes on with a log that has just been opened, and whose state has been checked.
    pub fn resume(&mut self, wal: Wal, history: &[State], auditor: &mut Auditor) {
        let position = wal.snapshot().position();
        let shown = position.lsn().get();
        self.record.opened(position);
        let mut watch = self.probe.watch();
        (watch.lost_sync, watch.moment.is_running) = (false, !watch.failed);
        drop(watch);
        (self.wal, self.promised, self.submitted, self.queued_bytes) = (Some(wal), shown, shown, 0);
        self.probe.cut_now(&self.disk);
        self.audit(history, auditor);
    }
}
