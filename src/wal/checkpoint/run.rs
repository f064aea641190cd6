//! The steps of one checkpoint.
//!
//! 1. Flush, so that all that was submitted is synced in the log. That LSN is the goal.
//! 2. If it was asked for, wait a little for older readers, and stop short of any that stay.
//! 3. Copy, while commits go on. Each round carries the readers that it passes, says in the side file
//!    how far it is going, writes the pages and syncs the database.
//! 4. Pause flushing, copy the rest, and only then write and sync the log's new header.
//!
//! Step 4 reads the durable LSN *after* it has paused flushing, so no commit can slip in between
//! the last copy and the reset. Until the new header is durable, recovery replays the whole log over
//! whatever mix of old and new pages the database holds.
//!
//! In a shared log each round first clears its way with other processes, and step 4 has the baton.

use std::time::Duration;

use super::copy::Backlog;
use super::fingerprint::fingerprint_at;
use super::pacer::Pacer;
use super::{CheckpointMode, CheckpointResult, Ledger};
use crate::error::{Error, Result};
use crate::format::Header;
use crate::log::WalFile;
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::wal::link::{self, Checkpointing, Link, Pace};
use crate::wal::read::Start;
use crate::wal::shared::Shared;
use crate::wal::write::Paused;

/// How many writes a round looks at in search of some that changed their page.
const FINGERPRINT_TRIES: usize = 256;

/// A checkpoint that somebody has asked for.
pub(in crate::wal) fn checkpoint(shared: &Shared, mode: CheckpointMode) -> Result<CheckpointResult> {
    let goal = shared.coordinator.force_flush()?;
    // Not at the desk: the background checkpoint, and so the commits, would wait too.
    let reader = match mode {
        CheckpointMode::Passive => shared.pages.oldest_pin().filter(|pin| *pin < goal),
        _ => shared.watch.wait_for_readers(shared, goal),
    };
    run(shared, mode, goal, reader)
}

/// From step 3 on. It stops short of all readers if it is passive or has given up on `reader`.
pub(in crate::wal) fn run(
    shared: &Shared,
    mode: CheckpointMode,
    goal: Lsn,
    reader: Option<Lsn>,
) -> Result<CheckpointResult> {
    let result = shared.desk.work(&shared.coordinator, |ledger| {
        shared.coordinator.check_open()?;
        let (mut run, is_passive) =
            (Run::new(shared, ledger), mode == CheckpointMode::Passive || reader.is_some());
        if !run.begin(if is_passive { Duration::ZERO } else { shared.options.reader_patience })? {
            return run.give_up();
        }
        if is_passive {
            let durable = shared.coordinator.durable_lsn();
            let stop =
                run.copy(shared.pages.oldest_pin().map_or(durable, |pin| pin.min(durable)), Pace::Passive)?;
            return run.finish(false, reader.or(stop));
        }
        let tail = run.copy_and_reset(mode == CheckpointMode::Truncate)?;
        run.finish(tail.is_none(), tail)
    });
    if result.as_ref().is_ok_and(|result| mode != CheckpointMode::Passive || result.held_by.is_some()) {
        shared.watch.name_readers_before(shared, goal);
    }
    tell_waiters(shared);
    result
}

fn tell_waiters(shared: &Shared) {
    match shared.link() {
        Some(link) => link.announce(shared),
        // Its pause has synced what was written ahead.
        None => shared.coordinator.complete_up_to(shared.pages.inspect(|versions| versions.durable)),
    }
    shared.coordinator.offer_room();
}

/// The checkpoint that the plan has found due.
pub(super) fn in_background(shared: &Shared) -> Result<()> {
    let goal = shared.coordinator.force_flush()?;
    let result = shared.desk.work(&shared.coordinator, |ledger| {
        // One that was asked for may have come first.
        if !shared.schedule.tell(|plan| plan.is_due()) {
            return Ok(());
        }
        let mut run = Run::new(shared, ledger);
        let postpone = |cause: Error| {
            let used = shared.pages.inspect(|versions| versions.index.log_bytes());
            shared.schedule.tell(|plan| plan.found_no_room(cause, used));
        };
        let held = run
            .begin(Duration::ZERO)
            .and_then(|has_begun| if has_begun { run.copy_and_reset(false) } else { Ok(Some(goal)) });
        let held = held.inspect_err(|error| {
            if !error.poisons() {
                postpone(error.clone())
            }
        })?;
        match held {
            // Nobody would tell us when another process's reader has moved.
            Some(_) if shared.link().is_some() => postpone(Error::LogFull {
                limit: shared.options.max_log_bytes.unwrap_or(u64::MAX),
                held_by: held,
            }),
            Some(tail) => shared.schedule.tell(|plan| plan.was_held(tail)),
            None => {}
        }
        if run.may_work() { run.finish(held.is_none(), held).map(drop) } else { Ok(()) }
    });
    // A reader that was carried is named too, since it takes space.
    shared.watch.name_readers_before(shared, goal);
    tell_waiters(shared);
    result
}

/// Empties a log whose commits and snapshots are over, or have not begun.
pub(in crate::wal) fn fold(shared: &Shared) -> Result<()> {
    shared.desk.work(&shared.coordinator, |ledger| {
        let mut run = Run { is_last: true, ..Run::new(shared, ledger) };
        run.reset(true)?;
        run.finish(true, None).map(drop)
    })
}

struct Run<'a> {
    shared: &'a Shared,
    ledger: &'a mut Ledger,
    /// No snapshot is carried, and no tail holds it back.
    is_last: bool,
    pages_copied: u64,
    /// In a shared log, what keeps other processes' checkpoints out.
    checkpointing: Option<Checkpointing<'a>>,
}

impl<'a> Run<'a> {
    fn new(shared: &'a Shared, ledger: &'a mut Ledger) -> Run<'a> {
        Run { shared, ledger, is_last: false, pages_copied: 0, checkpointing: None }
    }

    /// Returns `false` if another process's checkpoint is running.
    fn begin(&mut self, patience: Duration) -> Result<bool> {
        let Some(link) = self.shared.link() else { return Ok(true) };
        self.checkpointing = link::begin_checkpoint(link, self.shared, patience)?;
        self.checkpointing.iter().try_for_each(|_| self.ledger.catch_up(&self.shared.pages))?;
        Ok(self.may_work())
    }

    fn may_work(&self) -> bool {
        self.checkpointing.is_some() || self.shared.link().is_none()
    }

    fn give_up(self) -> Result<CheckpointResult> {
        let lsn = self.shared.pages.inspect(|versions| versions.copied);
        Ok(CheckpointResult { lsn, pages_copied: 0, was_reset: false, held_by: Some(lsn) })
    }

    /// Returns the tail, or the other process's reader, that keeps it from resetting.
    fn copy_and_reset(&mut self, truncates: bool) -> Result<Option<Lsn>> {
        let mut last = u64::MAX;
        loop {
            self.checkpointing.iter().try_for_each(Checkpointing::catch_up)?;
            let is_first = last == u64::MAX;
            let (durable, rest, backlog) = self.shared.pages.inspect(|versions| {
                let rest = versions.index.bytes_between(versions.copied, versions.durable);
                // Listing it holds the commits up, and the first round is made whatever the list says.
                let backlog = if is_first { None } else { Backlog::up_to(versions, versions.durable) };
                (versions.durable, rest, backlog)
            });
            // Again while that leaves much less each time.
            if !is_first && (rest > last / 4 * 3 || backlog.is_none_or(|backlog| backlog.is_short())) {
                return self.reset(truncates);
            }
            if let Some(stop) = self.copy(durable, Pace::Patient)? {
                return Ok(Some(stop));
            }
            last = rest;
        }
    }

    /// One round of step 3, up to `target`, which is durable. Returns where another process has stopped it short.
    fn copy(&mut self, target: Lsn, pace: Pace) -> Result<Option<Lsn>> {
        // A round that failed has left pages up to its own target.
        let (target, copied) =
            (target.max(self.ledger.record.copied), self.shared.pages.inspect(|versions| versions.copied));
        let Some(link) = self.shared.link().filter(|_| target > copied) else {
            return self.copy_to(target, 0, pace).map(|()| None);
        };
        let way = link::clear_way(link, self.shared, target, pace)?;
        let Some(way) = way.filter(|way| way.target >= self.ledger.record.copied) else {
            return Ok(Some(copied));
        };
        let reached = way.target;
        self.copy_to(reached, way.copied_before, pace)?;
        way.finish();
        Ok((reached < target).then_some(reached))
    }

    fn copy_to(&mut self, target: Lsn, copied_before: u32, pace: Pace) -> Result<()> {
        let Shared { coordinator, parts } = self.shared;
        let (pages, record) = (&parts.pages, &self.ledger.record);
        coordinator.check_unpoisoned()?;
        let Some(backlog) = pages.inspect(|versions| Backlog::up_to(versions, target)) else { return Ok(()) };
        let is_paced = matches!(pace, Pace::Patient) && !backlog.is_short();
        let pacer = is_paced.then(|| Pacer::start(self.shared, backlog.log_bytes()));
        let progress = |done: f64| pacer.iter().for_each(|pacer| pacer.advance(done));
        backlog.verify(pages.log()?)?;
        let (state, tries) =
            ((target, backlog.page_count()), if self.is_last { usize::MAX } else { FINGERPRINT_TRIES });
        let fingerprint = fingerprint_at(pages, state, backlog.writes(), &record.fingerprint, tries)?;
        let log_id = pages.inspect(|versions| versions.index.header.database_id());

        let mut attempt = || {
            if !self.is_last && self.checkpointing.is_none() {
                pages.carry(&*parts.options.file.storage, target)?;
            }
            let record = &mut self.ledger.record;
            (record.copied, record.complete, record.fingerprint) = (target, false, fingerprint.clone());
            (record.reached, record.log_id) = (coordinator.durable_lsn().max(target), log_id);
            // Recovery must know of these pages, should it ever find the log without their commits.
            self.ledger.save()?;
            backlog.copy(pages.log()?, pages.database(), copied_before, &progress)
        };
        self.pages_copied += match attempt() {
            Err(error) if error.is_disk_full() => parts.appender.space()?.lend(attempt)?,
            copied => copied?,
        };
        pages.mark_copied(target);
        Ok(())
    }

    /// Step 4. Returns the tail that needs too much to be carried over, if any.
    fn reset(&mut self, truncates: bool) -> Result<Option<Lsn>> {
        if let Some(link) = self.shared.link() {
            return self.reset_shared(link, truncates);
        }
        let mut log = self.pause()?;
        let pause = Stopwatch::start();
        // Guarded as a whole: a flusher is probably waiting for the lock, and after a failure it must
        // not acknowledge anything in the moment before the log is poisoned.
        let held = log.guarded_or_poisoned(|log| {
            let durable = log.durable_lsn();
            let commits = match self.shared.tails.gather(&self.shared.pages, self.is_last)? {
                Ok(commits) => commits,
                Err(tail) => return Ok(Ok(Some(tail))),
            };
            match self.copy(durable, Pace::Paused) {
                Err(error) if error.is_disk_full() => return Ok(Err(error)),
                copied => copied?,
            };
            let id = self.ledger.record.lineage.current();
            let is_new = log.frames > 0 || id != log.header.database_id();
            let header = if is_new { Header::new(log.header.page_size, durable, id) } else { log.header };
            self.shared.tails.carry(commits, durable, || self.switch_to(header, log));
            if is_new {
                log.restart(header)?;
            }
            log.trim(self.kept_bytes(truncates))?;
            Ok(Ok(None))
        });
        drop(log);
        self.shared.metrics.record_since(pause, Phase::CheckpointPause);
        held?
    }

    fn reset_shared(&mut self, link: &Link, truncates: bool) -> Result<Option<Lsn>> {
        let Some(_entry) = self.checkpointing.as_ref().map_or(Ok(None), Checkpointing::enter)? else {
            return Ok(Some(self.shared.coordinator.durable_lsn()));
        };
        let (mut log, pause) = (self.shared.appender.lock()?, Stopwatch::start());
        link::sync_all(link, self.shared, &mut log)?;
        let held = match self.copy(log.written_lsn(), Pace::Paused)? {
            None => link::reset(link, self.shared, &mut log, self.kept_bytes(truncates))?,
            stop => stop,
        };
        self.shared.metrics.record_since(pause, Phase::CheckpointPause);
        Ok(held)
    }

    fn kept_bytes(&self, truncates: bool) -> u64 {
        if truncates { 0 } else { self.shared.schedule.tell(|plan| plan.kept_bytes()) }
    }

    /// Pauses flushing. Commits that were written ahead of their flush are synced, since they must outlast
    /// the process whatever becomes of the log.
    fn pause(&self) -> Result<Paused<'a>> {
        let mut log = self.shared.appender.lock()?;
        log.sync()?;
        let synced = log.durable_lsn();
        self.shared.pages.make_durable(synced, &|| self.shared.coordinator.raise_durable(synced));
        Ok(log)
    }

    /// Readers, the room and the plan go over to the new generation at one instant.
    fn switch_to(&self, header: Header, log: &WalFile) {
        self.shared.pages.begin_generation(header, Start::Afresh, |versions| {
            log.release_frames();
            self.shared.schedule.was_reset(&versions.index);
        });
    }

    fn finish(self, was_reset: bool, held_by: Option<Lsn>) -> Result<CheckpointResult> {
        let (lsn, record) = (self.shared.pages.inspect(|versions| versions.copied), &mut self.ledger.record);
        if lsn == record.copied && !std::mem::replace(&mut record.complete, true) {
            self.ledger.save()?;
            if !was_reset && self.checkpointing.is_none() {
                self.pause()?.guarded_or_poisoned(WalFile::confirm)?;
            }
        }
        self.shared.metrics.record_checkpoint(self.pages_copied, was_reset);
        Ok(CheckpointResult { lsn, pages_copied: self.pages_copied, was_reset, held_by })
    }
}
