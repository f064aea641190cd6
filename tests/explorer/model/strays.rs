//! One position never names two histories: the checks on followers that have seen what the leader lost.

use std::time::Duration;

use walfold::{Error, Lsn, Result, Snapshot, Wal};

use super::state::State;
use super::world::World;

/// A follower whose history is no longer the leader's.
pub struct Stray {
    wal: Wal,
    state: State,
    /// The last commit that the two may have in common.
    shared: u64,
}

impl World {
    /// Sets the follower aside if it has gone past `lsn`. It has nothing in flight.
    pub fn strand_follower_beyond(&mut self, lsn: u64) {
        let Some(follower) = self.follower.take_if(|follower| follower.submitted > lsn) else { return };
        follower.disk.clear_hooks();
        let state = self.at(Lsn::new(follower.submitted)).clone();
        self.strays.push(Stray { wal: follower.wal(), state, shared: lsn });
    }

    /// Each stray must get a gap from a tail, and from the commits that a careless transport brings it.
    pub fn check_strays(&mut self) -> Result<()> {
        let leader = self.leader.wal();
        for Stray { wal, state, shared } in &self.strays {
            match leader.tail(wal.snapshot().position()) {
                Err(Error::Gap { .. }) => {}
                other => panic!("a follower resumes after commits that the leader has lost: {:?}", other?),
            }
            // A bare LSN skips the leader's check. The first is no repeat, and the second no sequel.
            for after in [state.lsn - 1, state.lsn].into_iter().filter(|after| after >= shared) {
                let next =
                    leader.tail(Lsn::new(after)).and_then(|mut tail| tail.next_timeout(Duration::ZERO));
                let batch = match next {
                    Err(Error::Gap { .. } | Error::Timeout { .. }) => continue,
                    other => other?.expect("the leader is open"),
                };
                let applied = wal.apply(&batch);
                assert!(
                    matches!(applied, Err(Error::Gap { .. })),
                    "a follower mixes two histories: {applied:?}"
                );
                self.auditor.tally.note("follower refused another history");
            }
            state.check(&wal.snapshot()).unwrap();
        }
        Ok(())
    }

    /// Panics if the snapshot's position has stood for other pages before.
    pub fn check_position(&mut self, snapshot: &Snapshot) {
        let state = self.at(snapshot.lsn()).clone();
        let first = self.positions.entry(snapshot.position()).or_insert_with(|| state.clone());
        assert!(first.pages == state.pages, "{:?} names two histories", snapshot.position());
    }
}
