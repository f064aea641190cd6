//! Steps that leave the leader's files at rest, and damage them there.

use fastrand::Rng;
use walfold::{CheckpointMode, RecoveryMode, Result};

use super::flips::{Flip, Place};
use super::node::Ending;
use super::world::World;

impl World {
    /// Leaves commits in both files, with nothing in the log's header to say so.
    pub fn crash_after_a_passive_checkpoint(&mut self, rng: &mut Rng) -> Result<()> {
        (0..rng.u8(1..3)).try_for_each(|_| self.commit(rng))?;
        self.checkpoint_in(CheckpointMode::Passive)?;
        (0..rng.u8(..2)).try_for_each(|_| self.commit(rng))?;
        self.note("crash after a passive checkpoint");
        if rng.u8(..3) == 0 {
            return self.flip_between_runs(rng);
        }
        self.restart([Ending::Kill, Ending::PowerCut][rng.usize(..2)]);
        Ok(())
    }

    /// Stops the leader, flips a bit, and goes on from whatever opens: by salvage, if need be.
    pub fn flip_between_runs(&mut self, rng: &mut Rng) -> Result<()> {
        self.disarm();
        if rng.bool() {
            self.commit(rng)?;
        }
        if rng.u8(..3) > 0 {
            self.catch_up()?;
        }
        self.settle_follower();
        // A close would leave no commit in the log.
        self.stop([Ending::Drop, Ending::Kill, Ending::PowerCut][rng.usize(..3)]);
        self.leader.disk.restart();

        // The model's LSNs cannot start afresh, so the header is left to the auditor.
        let flip = Flip::choose(&self.leader.disk, &self.leader.record, rng);
        let Some(flip) = flip.filter(|flip| flip.place != Place::Header) else {
            self.start();
            return Ok(());
        };
        flip.apply(&self.leader.disk);
        let stakes = self.leader.stakes(&self.history);
        let Some(opened) = flip.open(&self.leader.disk, &self.leader.options, RecoveryMode::Normal, stakes)
        else {
            flip.apply(&self.leader.disk);
            self.start();
            return Ok(());
        };
        // The auditor crashes such openings on images, where it knows of the damage.
        self.leader.probe.take_crashes();
        self.note("flip between runs");
        if opened.was_refused {
            self.note("salvaged leader");
        } else if opened.state.lsn < self.leader.promised {
            self.note("acknowledged commits lost to a flip");
        }
        if flip.place == Place::SideFile {
            self.leader.record.side_file_damaged();
        }
        self.strand_follower_beyond(if opened.was_refused { 0 } else { opened.state.lsn });
        self.leader.record.opening();
        self.leader.resume(opened.wal, &self.history, &mut self.auditor);
        self.forget_dropped();
        self.check_strays()
    }
}
