//! [`Scribe`]: the chain's writing end, and the thread that empties the queue into it.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::MutexGuard;

use super::shared::{Draft, Job, Shared, Snapshotting, Standing, State, Step};
use crate::archive::format::{Body, Entry, Name, Object, PACK_SLOTS, Span};
use crate::archive::read::Chain;
use crate::archive::refused;
use crate::archive::store::block_on;
use crate::{Error, Lsn, Result};

/// How often a run may start again because its first slot was taken.
const FALSE_STARTS: u32 = 3;

#[derive(Debug, Default)]
pub(super) struct Scribe {
    pub(super) head: Entry,
    pub(super) hash: u64,
    /// That of the last restorable entry.
    pub(super) last_lsn: Option<Lsn>,
}

fn fenced(name: Name) -> Error {
    refused(format!("another archiver has taken it over at {name}, so this one has stopped"))
}

pub(super) fn lock(shared: &Shared) -> Result<MutexGuard<'_, Scribe>> {
    block_on(shared.scribe.lock(), None).ok_or(Error::Closed)
}

/// The object for a piece of the commit or the snapshot of `entry`.
pub(super) fn piece(entry: &Entry, name: Name, body: Body) -> Bytes {
    Object { words: entry.label(name), body }.encode().0
}

impl Scribe {
    /// An entry that changes nothing.
    fn next(&self, run: u64) -> Entry {
        let slot = self.head.slot + 1;
        let restorable = if self.head.is_restorable() { slot } else { self.head.restorable };
        Entry { run, slot, previous: self.hash, restorable, commits: 0, parts: 0, ..self.head }
    }

    /// It waits for the store however long that takes: an upload that has failed may yet have happened, so no
    /// other bytes may be tried in that slot.
    pub(super) fn append(
        &mut self,
        shared: &Shared,
        body: Body,
        edit: impl FnOnce(&mut Entry),
    ) -> Result<()> {
        let mut entry = self.next(shared.run);
        edit(&mut entry);
        let (name, (bytes, hash)) = (Name::Log { slot: entry.slot }, entry.encode(body));
        if !shared.insist(|| shared.store.create(name, bytes.clone()).wait())?
            || !shared.insist(|| is_in_the_chain(shared, entry.slot))?
        {
            return Err(fenced(name));
        }
        let (before, leaps) = (self.head, entry.span.first == entry.slot && entry.commits > 0);
        let ends_gap = entry.is_restorable() && (leaps || !before.is_restorable());
        let gap = self.last_lsn.filter(|_| ends_gap).map(|last| (last, entry.span.lsn));
        (self.head, self.hash) = (entry, hash);
        shared.change(|state| {
            state.head = entry;
            if before.slot > 0 && before.run != entry.run
                || before.span != entry.span
                || before.slot > 0 && before.slot.is_multiple_of(PACK_SLOTS)
            {
                state.chores_due = entry.slot;
            }
            (state.gaps, state.last_gap) = (state.gaps + u64::from(gap.is_some()), gap.or(state.last_gap));
            if entry.is_restorable() && !state.has_strayed {
                state.set_archived(entry.point.lsn);
                self.last_lsn = Some(entry.point.lsn);
            }
        });
        Ok(())
    }
}

/// A slot is also free once a successor has filled it, and then packed or deleted it. But that one deletes our
/// mark first, and never its own newest entry.
fn is_in_the_chain(shared: &Shared, slot: u64) -> Result<bool> {
    let (store, mark) = (&shared.store, Name::Writer { run: shared.run });
    if store.has(mark)? {
        return Ok(true);
    }
    // These are not tried again from the start, where the new mark would pass for the old.
    shared.insist(|| store.sign_in(shared.run))?;
    if Chain::newest_slot(&shared.insist(|| store.list())?) != Some(slot) {
        return Ok(false);
    }
    // Or else the store has been emptied.
    let check = || Chain::open(store)?.iter_mut().try_for_each(Chain::check_listed);
    match shared.insist(check) {
        Err(damage @ Error::ArchiveDamaged { .. }) => shared.stray(&damage),
        checked => checked?,
    }
    Ok(true)
}

pub(super) fn run(shared: &Shared) -> Result<Infallible> {
    let mut false_starts = 0;
    loop {
        match upload_entry(shared) {
            Err(Error::ArchiveRefused { .. })
                if false_starts < FALSE_STARTS && lock(shared)?.head.run != shared.run =>
            {
                false_starts += 1;
                shared.change(|state| {
                    (state.queue, state.backlog, state.snapshot) = Default::default();
                    state.standing = Standing::Outrun;
                });
            }
            uploaded => uploaded?,
        }
    }
}

fn upload_entry(shared: &Shared) -> Result<()> {
    let next_job = || -> Result<Job> {
        shared.wait(Duration::MAX, |state| !state.queue.is_empty())?;
        shared.look(|state| state.queue.front().cloned()).ok_or(Error::Closed)
    };
    let mut job = next_job()?;
    let (mut scribe, mut parts) = (lock(shared)?, 0);
    while let Job(body, None) = job {
        let name = Name::Part { slot: scribe.head.slot + 1, run: shared.run, index: parts };
        let bytes = piece(&scribe.next(shared.run), name, body);
        if !shared.insist(|| shared.store.create(name, bytes.clone()).wait())? {
            return Err(fenced(name));
        }
        shared.change(State::pop);
        (job, parts) = (next_job()?, parts + 1);
    }
    let Job(body, Some(draft)) = job else { return Ok(()) };
    let restorable = scribe.head.restorable;
    scribe.append(shared, body, |entry| {
        let Draft { step, point, database_id, volume } = draft;
        (entry.point, entry.database_id, entry.volume) =
            (point, database_id, entry.volume.saturating_add(volume));
        match step {
            Step::Commits(commits) => (entry.commits, entry.parts) = (commits, parts),
            Step::Gap => entry.restorable = restorable,
            Step::Renumber | Step::Leap => {
                (entry.commits, entry.parts) = (u64::from(step == Step::Leap), parts);
                entry.span = Span {
                    declared: entry.slot,
                    first: entry.slot,
                    lsn: point.lsn,
                    time: point.time,
                    ..entry.span
                }
            }
        }
    })?;
    shared.change(|state| {
        state.pop();
        state.snapshot = match std::mem::take(&mut state.snapshot) {
            Snapshotting::Taken(snapshot) if snapshot.lsn() == draft.point.lsn => {
                Snapshotting::Due(snapshot, scribe.head)
            }
            other => other,
        };
    });
    Ok(())
}
