//! Steps that checkpoint: alone, beside commits, and on the background thread.

use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use walfold::{CheckpointMode, CheckpointResult, Result, Wal};

use super::world::World;

pub fn any_mode(rng: &mut Rng) -> CheckpointMode {
    [CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate][rng.usize(..3)]
}

/// The durable part of the log.
fn log_bytes(wal: &Wal) -> u64 {
    // A flusher publishes the size under a lock that a snapshot takes, just after it acknowledges.
    drop(wal.snapshot());
    wal.metrics().snapshot().log_bytes()
}

impl World {
    pub fn checkpoint(&mut self, rng: &mut Rng) -> Result<()> {
        if rng.bool() {
            self.release_readers();
        }
        self.checkpoint_in(any_mode(rng))
    }

    pub fn checkpoint_in(&mut self, mode: CheckpointMode) -> Result<()> {
        let result = self.leader.checkpoint(mode, &self.history, &mut self.auditor)?;
        if self.snapshots.is_empty() && self.tail.is_none() {
            assert_eq!(result.lsn().get(), self.last().lsn, "no reader was in the way");
            assert_eq!(result.was_reset(), mode != CheckpointMode::Passive);
        }
        self.checkpointed(mode, result);
        Ok(())
    }

    /// Holds a checkpoint at the end of its first copy, while commits and readers come in.
    pub fn checkpoint_beside_commits(&mut self, rng: &mut Rng) -> Result<()> {
        // The background checkpoint would queue behind this one, and a commit behind that.
        if self.setup.checkpoint_bytes.is_some() {
            return self.checkpoint(rng);
        }
        self.flush(rng)?;
        if rng.u8(..4) > 0 {
            self.release_readers();
        }
        let (wal, mode, probe) = (self.leader.wal(), any_mode(rng), self.leader.probe.clone());
        let was_cut_short = self.leader.begin_checkpoint();
        let result = thread::scope(|scope| {
            let ((reach, reached), (resume, resumed)) = (mpsc::channel(), mpsc::channel::<()>());
            probe.watch().at_database_sync = Some(Box::new(move || _ = (reach.send(()), resumed.recv())));
            let checkpoint = scope.spawn(|| {
                let result = wal.checkpoint(mode);
                probe.watch().at_database_sync = None;
                result
            });
            let meanwhile = reached.recv().map_or(Ok(()), |()| {
                self.note("checkpoint beside commits");
                (0..rng.u8(2..7)).try_for_each(|_| match rng.u8(..5) {
                    0 => self.take_snapshot(),
                    1 => self.replicate(rng),
                    _ => self.commit(rng),
                })
            });
            drop(resume);
            meanwhile.and(checkpoint.join().unwrap())
        })?;
        if result.was_reset() && self.snapshots.iter().any(|(snapshot, _)| snapshot.lsn() < result.lsn()) {
            self.note("snapshot carried over a reset");
        }
        self.leader.end_checkpoint(result, was_cut_short, &self.history, &mut self.auditor);
        self.checkpointed(mode, result);
        Ok(())
    }

    fn checkpointed(&mut self, mode: CheckpointMode, result: CheckpointResult) {
        if result.was_reset() {
            self.has_older_frames = mode == CheckpointMode::Restart && result.pages_copied() > 0;
        }
        self.note(match (result.was_reset(), result.held_by()) {
            (true, _) => "reset",
            (false, Some(_)) => "checkpoint held back",
            (false, None) => "passive checkpoint",
        });
    }

    /// Whether a commit of `bytes` will start a background checkpoint. If so, lets the readers go:
    /// one that stalled it would wake it at a moment that nobody waits for.
    pub fn prepare_for_automatic_checkpoint(&mut self, bytes: u64) -> bool {
        let reaches = |limit| log_bytes(&self.leader.wal()) + self.leader.queued_bytes + bytes >= limit;
        let starts = self.setup.checkpoint_bytes.is_some_and(reaches);
        if starts {
            self.release_readers();
            self.leader.begin_checkpoint();
        }
        starts
    }

    pub fn await_automatic_checkpoint(&mut self) -> Result<()> {
        let (wal, deadline) = (self.leader.wal(), Instant::now() + Duration::from_secs(60));
        wal.force_flush()?;
        while Some(log_bytes(&wal)) >= self.setup.checkpoint_bytes {
            wal.force_flush()?;
            assert!(Instant::now() < deadline, "the background checkpoint never came");
            thread::yield_now();
        }
        // It has only its last writes left, and this queues behind them.
        self.leader.checkpoint(CheckpointMode::Passive, &self.history, &mut self.auditor)?;
        self.has_older_frames = true;
        self.note("automatic checkpoint");
        Ok(())
    }

    fn release_readers(&mut self) {
        self.snapshots.clear();
        self.tail = None;
    }
}
