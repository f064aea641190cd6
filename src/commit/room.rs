//! The line of submitters that wait for room. It has no I/O, lock or clock.
//!
//! Room is *granted* from the front: a submitter is woken with its bytes set aside, so that neither
//! those behind it nor a newcomer can take them. Nobody is woken in vain, and a large batch cannot
//! starve. A future may never be polled again, so a grant lapses; its holder keeps its place.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::{Duration, Instant};

use super::Room;
use crate::error::{Error, Result};
use crate::sync::{Key, WaitQueue};

const GRANT_TIME: Duration = Duration::from_millis(20);

#[derive(Debug, Default)]
pub(super) struct Line {
    /// With the bytes that each needs.
    waiting: WaitQueue<(), u64>,
    /// With their bytes, and when each lapses.
    grants: BTreeMap<Key, (u64, Instant)>,
    granted_bytes: u64,
    /// When to look for lapsed grants. Only while somebody waits behind one.
    alarm: Option<Instant>,
    /// The log is being grown for the first in line.
    reserving: bool,
    /// Those for whom that failed.
    refusals: BTreeMap<Key, Error>,
}

impl Line {
    /// The bytes that the submitter at `place`, or a newcomer, must leave for others; `None` if it is
    /// not its turn at all.
    pub(super) fn bytes_ahead(&mut self, place: Option<Key>) -> Result<Option<u64>> {
        if let Some(place) = place {
            self.refusals.remove(&place).map_or(Ok(()), Err)?;
            if self.revoke(place) {
                return Ok(Some(0));
            }
        }
        let is_first =
            self.waiting.first().is_none_or(|(first, _)| place.is_some_and(|place| place <= first));
        Ok((is_first && !self.reserving).then_some(self.granted_bytes))
    }

    /// Returns the submitter's place, and the waker that this one replaces.
    pub(super) fn wait(&mut self, place: &mut Option<Key>, bytes: u64, waker: Waker) -> (Key, Option<Waker>) {
        let place = *place.get_or_insert_with(|| self.waiting.arrive(()));
        (place, self.waiting.wait(place, bytes, waker))
    }

    #[must_use]
    pub(super) fn leave(&mut self, place: Key) -> Option<Waker> {
        self.revoke(place);
        self.refusals.remove(&place);
        self.waiting.leave(place)
    }

    /// Grants room from the front for as long as `room`, given the bytes ahead and those needed, has any.
    pub(super) fn grant(&mut self, now: Instant, room: impl Fn(u64, u64) -> Room, woken: &mut Vec<Waker>) {
        while let Some((_, &bytes)) = self.waiting.first().filter(|_| !self.reserving) {
            match room(self.granted_bytes, bytes) {
                Room::Free => {}
                // It will grow the log for all.
                Room::Unreserved if self.grants.is_empty() => {}
                Room::Unreserved | Room::Later => return,
            }
            let Some((place, waker)) = self.waiting.take_first() else { return };
            self.grants.insert(place, (bytes, now + GRANT_TIME));
            self.granted_bytes += bytes;
            woken.push(waker);
        }
    }

    fn revoke(&mut self, place: Key) -> bool {
        self.grants.remove(&place).inspect(|(bytes, _)| self.granted_bytes -= bytes).is_some()
    }

    /// Call when somebody is left waiting. Returns whether that has set the alarm.
    pub(super) fn watch_grants(&mut self) -> bool {
        let first = self.grants.values().next().filter(|_| self.alarm.is_none());
        first.inspect(|(_, lapses)| self.alarm = Some(*lapses)).is_some()
    }

    pub(super) fn lapses_at(&self) -> Option<Instant> {
        self.alarm
    }

    /// Takes back the grants that have not been used by `now`.
    pub(super) fn lapse(&mut self, now: Instant) {
        let lapsed = self.grants.extract_if(.., |_, (_, lapses)| *lapses <= now);
        self.granted_bytes -= lapsed.map(|(_, (bytes, _))| bytes).sum::<u64>();
        self.alarm = None;
    }

    /// Whether it falls to the caller, who must then [end](Self::end_reserving) it.
    pub(super) fn begin_reserving(&mut self) -> bool {
        !std::mem::replace(&mut self.reserving, true)
    }

    /// Returns the waker of the submitter at `place` if it has a failure to hear.
    #[must_use]
    pub(super) fn end_reserving(&mut self, place: Key, result: Result<()>) -> Option<Waker> {
        self.reserving = false;
        let error = result.err()?;
        self.waiting.leave(place).inspect(|_| drop(self.refusals.insert(place, error)))
    }

    pub(super) fn take_all(&mut self, woken: &mut Vec<Waker>) {
        self.waiting.take_all(woken);
    }

    pub(super) fn len(&self) -> usize {
        self.waiting.len()
    }
}
