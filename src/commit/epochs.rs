//! The epoch state machine: which batches are in which group. It has no I/O, lock or clock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::gate::Gate;
use crate::batch::Commit;
use crate::log::{FramePosition, fits_group};
use crate::lsn::Lsn;
use crate::metrics::Stopwatch;

/// Where an epoch is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ConsolidationPhase {
    /// It takes batches.
    Filling,
    /// Its group is being written and synced. The next epoch fills meanwhile.
    Flushing,
    /// It is over, and nothing is queued.
    Complete,
}

/// The number of a group, from 1 at each opening of the log; 0 before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(u64);

impl Epoch {
    /// This epoch's number.
    pub const fn get(self) -> u64 {
        self.0
    }
}

/// What a submission was given.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Place {
    pub(super) lsn: Lsn,
    pub(super) epoch: Epoch,
    pub(super) first_frame: FramePosition,
}

#[derive(Debug, Default)]
pub(super) struct Group {
    pub(super) epoch: Epoch,
    pub(super) commits: Vec<Commit>,
    /// One running watch for each commit that was timed.
    pub(super) queued: Vec<Stopwatch>,
    pub(super) last: Lsn,
    pub(super) frames: usize,
    pub(super) bytes: u64,
    /// Those of them that somebody has set out to write early.
    early_bytes: u64,
    pub(super) gate: Arc<Gate>,
    /// Threads that have blocked on this group, its flusher included.
    pub(super) writers: usize,
    /// Those of them that are at its gate.
    pub(super) sleepers: usize,
    /// When the background thread must flush it, if nobody else has.
    pub(super) due: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Epochs {
    /// Oldest first. Only the first can be flushing, and only the last takes batches.
    groups: VecDeque<Group>,
    flushing: bool,
    opened: Epoch,
    next_frame: FramePosition,
    /// No group that ends before this has sleepers, so a long queue is searched for them only once.
    sleepers_from: Option<Lsn>,
    pub(super) completed: Epoch,
    pub(super) completed_lsn: Lsn,
    pub(super) submitted: Lsn,
    pub(super) page_count: u32,
    /// Submitted and not complete.
    pub(super) bytes: u64,
}

impl Epochs {
    pub(super) fn new(durable: Lsn, page_count: u32, next_frame: FramePosition) -> Epochs {
        Epochs {
            groups: VecDeque::new(),
            flushing: false,
            opened: Epoch(0),
            next_frame,
            sleepers_from: None,
            completed: Epoch(0),
            completed_lsn: durable,
            submitted: durable,
            page_count,
            bytes: 0,
        }
    }

    /// Gives `commit` the next LSN and puts it in the filling group, or, if it must be `alone` or
    /// does not fit, in a new one.
    pub(super) fn push(&mut self, commit: Commit, alone: bool) -> (Place, &mut Group) {
        let filling = self.groups.back().filter(|_| self.unflushed() > 0);
        if alone || !filling.is_some_and(|group| fits_group(group.bytes, &commit.frames)) {
            self.opened.0 += 1;
            self.groups.push_back(Group { epoch: self.opened, ..Group::default() });
        }
        self.submitted = self.submitted.plus(1);
        let place = Place { lsn: self.submitted, epoch: self.opened, first_frame: self.next_frame };
        self.next_frame = self.next_frame.plus(commit.frames.len());
        self.page_count = commit.page_count;
        self.bytes += commit.frames.log_bytes();

        let last = self.groups.len() - 1;
        let group = &mut self.groups[last];
        group.last = place.lsn;
        group.frames += commit.frames.len();
        group.bytes += commit.frames.log_bytes();
        group.commits.push(commit);
        (place, group)
    }

    /// Gives the LSNs up to `last` to another process's commits, which a flush has only to sync.
    pub(super) fn adopt(&mut self, last: Lsn, page_count: u32) {
        if self.unflushed() == 0 {
            self.opened.0 += 1;
            self.groups.push_back(Group { epoch: self.opened, ..Group::default() });
        }
        self.groups.back_mut().into_iter().for_each(|group| group.last = last);
        (self.submitted, self.page_count) = (last, page_count);
    }

    /// Groups that no flusher has taken.
    pub(super) fn unflushed(&self) -> usize {
        self.groups.len() - usize::from(self.flushing)
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = &Group> {
        self.groups.iter()
    }

    pub(super) fn group_of(&mut self, lsn: Lsn) -> Option<&mut Group> {
        let at = self.groups.partition_point(|group| group.last < lsn);
        self.groups.get_mut(at).filter(|_| lsn > self.completed_lsn)
    }

    /// Counts a thread as asleep at the gate of the group of `lsn`.
    pub(super) fn add_sleeper(&mut self, lsn: Lsn) -> Option<Arc<Gate>> {
        self.sleepers_from = Some(self.sleepers_from.map_or(lsn, |from| from.min(lsn)));
        let group = self.group_of(lsn)?;
        group.sleepers += 1;
        Some(Arc::clone(&group.gate))
    }

    pub(super) fn first_with_sleepers(&mut self) -> Option<&Group> {
        let from = self.sleepers_from?;
        let at = self.groups.partition_point(|group| group.last < from);
        let group = self.groups.range(at..).find(|group| group.sleepers > 0);
        self.sleepers_from = group.map(|group| group.last);
        group
    }

    /// The groups that end after `lsn`.
    pub(super) fn groups_after(&self, lsn: Lsn) -> impl Iterator<Item = &Group> {
        self.groups.range(self.groups.partition_point(|group| group.last <= lsn)..)
    }

    /// Has the caller write the group behind the flushing one up to the LSN returned, if that has `least` bytes
    /// more than last time. Its last commit is left for its flush, whose mark says that all before it is synced.
    pub(super) fn claim_early_write(&mut self, least: u64) -> Option<Lsn> {
        let group = self.groups.get_mut(1).filter(|_| self.flushing)?;
        (group.bytes - group.early_bytes >= least && group.commits.len() > 1).then(|| {
            group.early_bytes = group.bytes;
            Lsn::new(group.last.get() - 1)
        })
    }

    /// FILLING → FLUSHING for the oldest group.
    pub(super) fn start_flush(&mut self) -> Option<&mut Group> {
        self.flushing = !self.groups.is_empty();
        self.groups.front_mut()
    }

    /// FLUSHING → COMPLETE.
    pub(super) fn complete_flush(&mut self) -> Option<Group> {
        self.flushing = false;
        let group = self.groups.pop_front()?;
        (self.completed, self.completed_lsn) = (group.epoch, group.last);
        self.bytes -= group.bytes;
        Some(group)
    }

    /// Ends every epoch without completing it.
    pub(super) fn abandon(&mut self) -> VecDeque<Group> {
        (self.flushing, self.bytes) = (false, 0);
        std::mem::take(&mut self.groups)
    }

    /// The oldest unfinished epoch, or else the last one.
    pub(super) fn current(&self) -> (Epoch, ConsolidationPhase) {
        match self.groups.front() {
            Some(group) if self.flushing => (group.epoch, ConsolidationPhase::Flushing),
            Some(group) => (group.epoch, ConsolidationPhase::Filling),
            None => (self.completed, ConsolidationPhase::Complete),
        }
    }
}
