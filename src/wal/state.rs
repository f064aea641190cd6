//! Everything that is under a [`Wal`](crate::Wal)'s one short lock.

use std::collections::VecDeque;
use std::time::Instant;

use super::Options;
use super::carry::{CARRY_BYTES, Carried};
use super::conflict::History;
use super::hot::HotPages;
use super::index::Index;
use super::readers::Readers;
use crate::batch::Commit;
use crate::format::Header;
use crate::lsn::Lsn;

#[derive(Debug)]
pub(super) struct State {
    /// Covers every submitted commit of this generation.
    pub(super) index: Index,
    /// The commits after `durable`.
    pub(super) pending: VecDeque<Commit>,
    pub(super) durable: Lsn,
    /// The database file holds, synced, everything up to here.
    pub(super) copied: Lsn,
    pub(super) history: History,
    pub(super) readers: Readers,
    pub(super) carried: Carried,
    pub(super) hot: HotPages,
    max_tail_lag_bytes: u64,
    /// Twice the checkpoint threshold.
    pub(super) ceiling: u64,

    /// The background checkpoint has work.
    pub(super) checkpoint_wanted: bool,
    /// Submitters are waiting for it. They may hold snapshots, so it must not wait for readers.
    pub(super) submitters_wait: bool,
    /// Since when checkpoints have had readers older than this LSN in their way.
    pub(super) patient_since: Option<(Lsn, Instant)>,
    /// A checkpoint gave up on readers older than this. Until a reset, nobody waits for one.
    pub(super) stalled_at: Option<Lsn>,
    /// The metrics name the oldest reader before this, which the last checkpoint had in its way.
    pub(super) missed_goal: Option<Lsn>,
    /// The goals of threads that wait for older readers to leave.
    pub(super) watched: Vec<Lsn>,
    pub(super) closing: bool,
}

impl State {
    pub(super) fn new(index: Index, options: &Options) -> State {
        State {
            pending: VecDeque::new(),
            durable: index.last(),
            copied: index.base(),
            history: History::default(),
            readers: Readers::default(),
            carried: Carried::default(),
            hot: HotPages::default(),
            max_tail_lag_bytes: options.max_tail_lag_bytes,
            ceiling: options.ceiling(),
            checkpoint_wanted: false,
            submitters_wait: false,
            patient_since: None,
            stalled_at: None,
            missed_goal: None,
            watched: Vec::new(),
            closing: false,
            index,
        }
    }

    /// The oldest position from which a tail can still go on.
    pub(super) fn tail_floor(&self) -> Lsn {
        Lsn::new(self.index.base().get() - self.carried.commits().len() as u64)
    }

    /// The log bytes that a tail has yet to read, taking all carried commits for its own if any are.
    pub(super) fn tail_lag(&self, after: Lsn) -> u64 {
        let carried = if after < self.index.base() { self.carried.commit_bytes() } else { 0 };
        carried + self.index.bytes_between(after, self.durable)
    }

    /// The oldest tail that is within its bound, and so has a claim on the log.
    pub(super) fn oldest_tail(&self) -> Option<Lsn> {
        let has_claim = |after: &Lsn| {
            // The commit that it is reading does not count, or any huge one would shake off every tail.
            let (lag, next) =
                (self.tail_lag(*after), self.index.bytes_between(*after, after.plus(1).min(self.durable)));
            // One that keeps its distance, too far to be carried, would let the log grow for ever.
            let growth =
                self.index.bytes_between(self.index.base(), self.durable).saturating_sub(self.ceiling);
            let cost = if lag > CARRY_BYTES { lag.max(growth) } else { lag };
            *after >= self.tail_floor() && cost - next <= self.max_tail_lag_bytes
        };
        self.readers.tails.values().copied().filter(has_claim).min()
    }

    /// The oldest reader, if it is older than `goal`.
    pub(super) fn holder(&self, goal: Lsn) -> Option<Lsn> {
        self.readers.oldest_pin().into_iter().chain(self.oldest_tail()).min().filter(|oldest| *oldest < goal)
    }

    /// Starts the generation `header`, whose base is the durable LSN, with the pending commits in it.
    /// Returns what is no longer needed, to be freed outside the lock.
    pub(super) fn begin_generation(&mut self, header: Header) -> Vec<Index> {
        let mut index = Index::new(header, self.index.at(self.durable).page_count, Vec::new(), Vec::new());
        self.pending.iter().for_each(|commit| index.push(commit));
        self.copied = self.durable;
        (self.checkpoint_wanted, self.submitters_wait) = (false, false);
        self.stalled_at = None;
        self.history.remember(std::mem::replace(&mut self.index, index))
    }
}
