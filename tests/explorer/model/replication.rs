//! Steps that back the leader up, feed a follower on a disk of its own, and crash that.

use std::time::Duration;

use fastrand::Rng;
use walfold::storage::sim::SimDisk;
use walfold::{CommittedBatch, Error, Lsn, Result, inspect};

use super::checkpoints::any_mode;
use super::node::{Ending, Node};
use super::setup::{DATABASE, LOG, Setup};
use super::world::World;

impl World {
    /// Returns the backup's path and LSN.
    pub fn backup(&mut self) -> Result<(String, Lsn)> {
        let wal = self.leader.wal();
        let lsn = wal.durable_lsn();
        self.promise(lsn);
        self.backups += 1;
        // In another directory, whose syncs do nothing for the leader's own files.
        let path = format!("/backups/{}.db", self.backups);
        let result = wal.backup(&path);
        if result.is_ok() {
            self.leader.probe.cut_now(&self.leader.disk);
        }
        let state = self.at(lsn).clone();
        for crash in &self.leader.probe.watch().crashes {
            self.auditor.audit_backup(crash, &path, &state);
        }
        assert_eq!(result?.lsn(), lsn);
        self.note("backup");
        Ok((path, lsn))
    }

    pub fn replicate(&mut self, rng: &mut Rng) -> Result<()> {
        self.ship(rng.u64(1..8))?;
        if rng.bool() {
            self.settle_follower();
        }
        Ok(())
    }

    /// Ships all that is durable, and compares the two sides. No fault may be waiting.
    pub fn catch_up(&mut self) -> Result<()> {
        self.ship(u64::MAX)?;
        self.settle_follower();
        let (leader, follower) = (self.leader.wal(), self.follower.as_ref().unwrap().wal());
        self.at(leader.durable_lsn()).check(&follower.snapshot()).unwrap();
        self.note("follower caught up");
        self.at(leader.durable_lsn()).check(&leader.snapshot())
    }

    pub fn disturb_follower(&mut self, rng: &mut Rng) {
        let Some(follower) = &mut self.follower else { return };
        match rng.u8(..3) {
            0 => follower.arm(rng),
            1 => self.restart_follower(Ending::any(rng)),
            _ => {
                let result = follower.checkpoint(any_mode(rng), &self.history, &mut self.auditor);
                self.on_follower(|_| result.map(drop));
            }
        }
    }

    /// Leaves the follower, if there is one, with nothing in flight.
    pub fn settle_follower(&mut self) {
        if self.follower.is_some() {
            self.on_follower(|follower| follower.wal().force_flush().map(drop));
        }
    }

    fn ship(&mut self, most: u64) -> Result<()> {
        self.connect()?;
        for _ in 0..most {
            let batch = match self.tail.as_mut().unwrap().next_timeout(Duration::ZERO) {
                Err(Error::Timeout { .. }) => break,
                other => other?.expect("the leader is open"),
            };
            // Tails see durable commits only, so no crash of the leader leaves the follower ahead.
            self.promise(batch.lsn());
            let mut wire = Vec::new();
            batch.encode(&mut wire).unwrap();
            let batch = CommittedBatch::decode(&wire[..], u64::MAX).unwrap().unwrap();
            let bytes = self.setup.log_bytes(batch.frames().len());
            let (may_be_unknown, mut is_unknown) = (!self.leader.record.knows_all_branches(), false);
            let applied = self.on_follower(|follower| {
                let is_new = batch.lsn().get() > follower.submitted;
                let before = follower.submitted;
                follower.submitted = before.max(batch.lsn().get());
                let ticket = match follower.wal().apply(&batch) {
                    Err(Error::Gap { .. }) if may_be_unknown => {
                        (follower.submitted, is_unknown) = (before, true);
                        return Ok(());
                    }
                    other => other?,
                };
                assert_eq!(ticket.as_ref().map(|ticket| ticket.lsn()), is_new.then_some(batch.lsn()));
                follower.tickets.extend(ticket);
                if is_new { follower.queued(bytes) } else { Ok(()) }
            });
            if !applied {
                break;
            }
            if is_unknown {
                self.tail = None;
                self.start_from_a_backup()?;
            }
        }
        Ok(())
    }

    /// Starts a tail where the follower is durable, so that it may hear commits twice. Starts the
    /// follower first, from nothing or else from a backup.
    fn connect(&mut self) -> Result<()> {
        if self.tail.is_some() {
            return Ok(());
        }
        if self.follower.is_none() && self.history[0].lsn == 0 {
            self.start_follower(SimDisk::new(self.setup.seed), Lsn::ZERO);
        }
        let wal = self.leader.wal();
        if let Some(position) = self.follower.as_ref().map(|follower| follower.wal().snapshot().position()) {
            match wal.tail(position) {
                Err(Error::Gap { .. }) => {
                    let log = inspect(&self.leader.disk.fork(), LOG).unwrap();
                    let base = log.last_lsn().unwrap().get() - log.commits();
                    assert!(
                        position.lsn().get() < base || !self.leader.record.knows_all_branches(),
                        "a gap at {position:?}, which the log still holds"
                    );
                }
                tail => {
                    self.tail = Some(tail?);
                    if position.lsn() > Lsn::ZERO {
                        self.note("follower resumed");
                    }
                    return Ok(());
                }
            }
        }
        self.start_from_a_backup()
    }

    fn start_from_a_backup(&mut self) -> Result<()> {
        let ((path, lsn), disk) = (self.backup()?, SimDisk::new(self.setup.seed));
        disk.set_contents(DATABASE, &self.leader.disk.contents(&path).unwrap());
        disk.set_contents(LOG, &self.leader.disk.contents(path + "-wal").unwrap());
        self.start_follower(disk, lsn);
        self.note("follower from a backup");
        self.tail =
            Some(self.leader.wal().tail(self.follower.as_ref().unwrap().wal().snapshot().position())?);
        Ok(())
    }

    /// It learns the page size and the identity from the leader.
    fn start_follower(&mut self, disk: SimDisk, lsn: Lsn) {
        let options = self.setup.options(&disk).follower(true).database_id(!self.setup.seed as u32);
        let rng = Rng::with_seed(self.setup.seed ^ u64::from(self.backups));
        let setup = Setup { checkpoint_bytes: None, ..self.setup };
        let follower = self.follower.insert(Node::new(&setup, disk, options, lsn.get(), rng));
        follower.start(&self.history, &mut self.auditor);
    }

    /// Returns whether `work` succeeded. If not, the follower has been restarted.
    fn on_follower(&mut self, work: impl FnOnce(&mut Node) -> Result<()>) -> bool {
        let follower = self.follower.as_mut().unwrap();
        let Err(error) = work(follower) else {
            follower.promise(follower.wal().durable_lsn(), &self.history, &mut self.auditor);
            return true;
        };
        follower.excuse(&error);
        self.restart_follower(Ending::Drop);
        false
    }

    fn restart_follower(&mut self, ending: Ending) {
        let follower = self.follower.as_mut().unwrap();
        follower.stop(ending, &self.history, &mut self.auditor);
        follower.start(&self.history, &mut self.auditor);
        self.tail = None;
        self.note("follower restarted");
    }
}
