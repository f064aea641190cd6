//! The step that fills the leader's disk, and empties it again.

use std::io::ErrorKind;

use fastrand::Rng;
use walfold::{Error, Result};

use super::audit::file_size;
use super::node::Ending;
use super::setup::LOG;
use super::world::World;

const BLOCK_BYTES: u64 = 4096;

/// Whether `error` says that there was no room, and that the log is none the worse.
pub fn is_refusal(error: &Error) -> bool {
    error.io_kind() == Some(ErrorKind::StorageFull)
        && !matches!(error, Error::Poisoned { .. } | Error::OutcomeUnknown { .. })
}

impl World {
    pub fn fill_the_disk(&mut self, rng: &mut Rng) -> Result<()> {
        // A full disk starts a background checkpoint, at a moment that nobody waits for.
        if self.setup.checkpoint_bytes.is_some() || self.leader.probe.watch().failed {
            return self.commit(rng);
        }
        self.disarm();
        let mut capacity = self.leave_little_room(rng);
        for _ in 0..rng.u8(2..7) {
            let (event, result) = match rng.u8(..11) {
                0..=2 => ("commit refused on a full disk", self.commit(rng)),
                3 => ("commit refused on a full disk", self.enqueue(rng)),
                4..=5 => ("commit refused on a full disk", self.commit_too_much(capacity, rng)),
                6..=7 => ("checkpoint refused on a full disk", self.checkpoint(rng)),
                8 => ("backup refused on a full disk", self.backup().map(drop)),
                _ => {
                    self.stop(Ending::any(rng));
                    // Something else takes the room that a close gives back.
                    capacity = self.leave_little_room(rng);
                    self.start();
                    self.note("opening on a full disk");
                    self.leader.disk.set_capacity(Some(capacity));
                    continue;
                }
            };
            if let Err(error) = result {
                assert!(is_refusal(&error), "a full disk is more than a refusal: {error}");
                self.note(event);
            }
            self.promise(self.leader.wal().durable_lsn());
            self.check_snapshots().expect("reads go on while the disk is full");
        }
        self.leader.disk.set_capacity(None);
        self.leader.is_full = false;
        self.commit(rng).expect("the same handle commits once there is room");
        if rng.bool() {
            self.checkpoint(rng).expect("the same handle checkpoints once there is room");
        }
        self.note("full disk emptied");
        Ok(())
    }

    /// Returns the disk's capacity.
    fn leave_little_room(&mut self, rng: &mut Rng) -> u64 {
        let capacity = self.leader.disk.used() + BLOCK_BYTES * [0, 0, 1, 3][rng.usize(..4)];
        self.leader.disk.set_capacity(Some(capacity));
        self.leader.is_full = true;
        capacity
    }

    /// The room that a log keeps ahead outlasts many of the model's commits, but not this one.
    fn commit_too_much(&mut self, capacity: u64, rng: &mut Rng) -> Result<()> {
        let disk = &self.leader.disk;
        let room = file_size(disk, LOG).unwrap() + BLOCK_BYTES + capacity.saturating_sub(disk.used());
        let (mut next, pages) = (self.last().successor(), (room / self.setup.log_bytes(1)) as u32 + 1);
        (1..=pages).for_each(|page| _ = next.scribble(page, rng));
        self.dropped.clear();
        let result = self.send_by_any_route(next.batch_of(1..=pages), next, rng);
        assert!(result.is_err(), "a commit has an LSN, but no room");
        result
    }
}
