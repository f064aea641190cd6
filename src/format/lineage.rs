//! Which identity each commit of a history carries.
//!
//! Suppose that recovery keeps commits 1 to 9 of the database `A`, and drops a torn one. Nothing says
//! whether that was a power cut, or damage to a commit that a follower has. So the history *branches*:
//! 1 to 9 stay `A`'s, and from 10 on commits carry `B`, which is worked out from `A` and 9. A follower
//! at `A`:9 can do the same sum, and goes on. One at `A`:10 cannot, and gets a gap.

use crc32c::crc32c;

use crate::lsn::{Lsn, Position};

/// Commits before the oldest branch that is remembered pass for that one's.
pub(super) const MAX_BRANCHES: usize = 8;

/// How often a history may branch at one LSN, with no commit between, before followers lose it.
const MAX_RETRIES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lineage {
    pub(super) root: u32,
    /// The commits after each LSN carry the identity beside it. Ascending.
    pub(super) branches: Vec<(Lsn, u32)>,
}

fn derive(parent: u32, at: Lsn) -> u32 {
    let bytes = [&parent.to_be_bytes()[..], &at.get().to_be_bytes()].concat();
    // The product keeps the CRC's linearity from making two routes to one identity.
    crc32c(&bytes).wrapping_mul(0x9e37_79b1).rotate_left(15)
}

/// Whether branching at `at`, any number of times, leads from `ancestor` to `id`.
fn descends(ancestor: u32, at: Lsn, id: u32) -> bool {
    std::iter::successors(Some(ancestor), |id| Some(derive(*id, at))).take(MAX_RETRIES).any(|each| each == id)
}

impl Lineage {
    pub(crate) fn new(database_id: u32) -> Lineage {
        Lineage { root: database_id, branches: Vec::new() }
    }

    /// The identity of the commit `lsn`, and of the position after it.
    pub(crate) fn id_of(&self, lsn: Lsn) -> u32 {
        self.branches.iter().rfind(|(after, _)| *after < lsn).map_or(self.root, |(_, id)| *id)
    }

    /// The identity of new commits.
    pub(crate) fn current(&self) -> u32 {
        self.branches.last().map_or(self.root, |(_, id)| *id)
    }

    pub(crate) fn contains(&self, id: u32) -> bool {
        self.root == id || self.branches.iter().any(|(_, each)| *each == id)
    }

    /// Whether `position` is a point of this history.
    pub(crate) fn holds(&self, position: Position) -> bool {
        let lsn = position.lsn();
        position
            .database_id()
            .is_none_or(|id| id == self.id_of(lsn) || descends(id, lsn, self.id_of(lsn.plus(1))))
    }

    /// Whether a commit that carries `id` may follow our commit `last`.
    pub(crate) fn leads_to(&self, last: Lsn, id: u32) -> bool {
        descends(self.id_of(last), last, id)
    }

    /// Gives the commits after `last` an identity that none has had.
    pub(crate) fn branch(&mut self, last: Lsn) {
        self.continue_as(last, derive(self.current(), last));
    }

    /// Gives the commits after `last` the identity `id`.
    pub(crate) fn continue_as(&mut self, last: Lsn, id: u32) {
        self.branches.retain(|(after, _)| *after < last);
        if id != self.current() {
            self.branches.push((last, id));
        }
        if self.branches.len() > MAX_BRANCHES {
            self.root = self.branches.remove(0).1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(id: u32, lsn: u64) -> Position {
        Position::new(id, Lsn::new(lsn))
    }

    #[test]
    fn a_branch_keeps_the_positions_before_it_and_disowns_those_after() {
        let (mut leader, follower) = (Lineage::new(7), Lineage::new(7));
        leader.branch(Lsn::new(9));
        assert_eq!([3, 9, 10].map(|lsn| leader.holds(at(7, lsn))), [true, true, false]);
        let new = leader.id_of(Lsn::new(10));
        assert_eq!([8, 9, 10].map(|last| follower.leads_to(Lsn::new(last), new)), [false, true, false]);
    }

    #[test]
    fn a_second_branch_at_the_same_lsn_disowns_the_commits_of_the_first() {
        let mut leader = Lineage::new(7);
        leader.branch(Lsn::new(9));
        let first = leader.current();
        leader.branch(Lsn::new(9));
        assert!(leader.holds(at(7, 9)) && !leader.holds(at(first, 10)));
        assert!(Lineage::new(7).leads_to(Lsn::new(9), leader.current()));
    }

    #[test]
    fn only_the_last_branches_are_remembered() {
        let mut leader = Lineage::new(7);
        (1..=MAX_BRANCHES as u64).for_each(|lsn| leader.branch(Lsn::new(10 * lsn)));
        assert!(leader.holds(at(7, 5)));
        leader.branch(Lsn::new(1000));
        assert_eq!((leader.branches.len(), leader.holds(at(7, 5))), (MAX_BRANCHES, false));
    }
}
