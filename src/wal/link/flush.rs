//! A shared flush: write with the baton, let that go, and have one process sync and publish for all.

use std::time::Instant;

use super::entry::settle;
use super::follow::{adopt, follow, lock_publishing, read_commits, show};
use super::mend::describe;
use super::{At, Link};
use crate::commit::GatherPolicy;
use crate::error::{Error, Result};
use crate::format::{CommitMark, MAX_GROUP_BYTES};
use crate::log::{self, WalFile};
use crate::lsn::Lsn;
use crate::metrics::{Phase, Stopwatch};
use crate::share::{Count, Tip};
use crate::wal::shared::Shared;

/// With this many commits unsynced, the processes still in line do better to work during their sync.
const FULL_GROUP: u64 = 8;

/// Makes the commits up to `last` durable and published, whoever's they are.
pub(in crate::wal) fn flush(link: &Link, shared: &Shared, last: Lsn, acknowledge: &dyn Fn()) -> Result<()> {
    loop {
        let mut log = shared.appender.lock()?;
        let written = write_out(link, shared, &mut log)?.map_or(last, |written| written.min(last));
        drop(log);
        settle(&mut link.lock(shared), shared.turns.is_taken());
        gather(link, shared, written);
        sync_up_to(link, shared, written)?;
        if written == last {
            break;
        }
    }
    // Under the link's lock, so that the index cannot have gone on to another generation half way.
    let mut at = link.lock(shared);
    at.check_not_abandoned()?;
    let is_idle = shared.pages.make_durable(last, acknowledge);
    settle(&mut at, shared.turns.is_taken());
    drop(at);
    if is_idle {
        shared.appender.try_lock().into_iter().for_each(|mut log| log.rest());
    }
    Ok(())
}

/// Leaves the sync to a process that is about to commit too, for as long as a flusher may wait.
fn gather(link: &Link, shared: &Shared, lsn: Lsn) {
    let (board, config) = (&link.share.board, &shared.options.group_commit);
    let is_worth_it =
        || (1..FULL_GROUP).contains(&lsn.since(board.get(Count::Synced))) && board.is_another_coming();
    if matches!(config.policy, GatherPolicy::Off | GatherPolicy::Immediate) || !is_worth_it() {
        return;
    }
    let started = Instant::now();
    while let Some(left) = config.max_group_delay.checked_sub(started.elapsed())
        && board.wait_for_sync(left, is_worth_it)
    {}
}

/// Makes all that is written durable. Call it with the baton.
pub(in crate::wal) fn sync_all(link: &Link, shared: &Shared, log: &mut WalFile) -> Result<()> {
    sync_up_to(link, shared, log.written_lsn())?;
    follow(&mut link.lock(shared))?;
    log::note_synced(log, log.frames as u32, log.written_lsn());
    Ok(())
}

/// Writes the commits that are queued, as far as the format lets that go without a sync. Returns the last
/// that is written, if this process has the baton.
pub(super) fn write_out(link: &Link, shared: &Shared, log: &mut WalFile) -> Result<Option<Lsn>> {
    if !link.state.lock().is_ours {
        return Ok(None);
    }
    let (written, synced) = (log.written_lsn(), link.share.board.get(Count::Synced));
    let (group, synced_frames) = shared.pages.inspect(|versions| {
        let mut bytes = versions.index.bytes_between(synced, written);
        let fitting = versions.own_after(written).take_while(|commit| {
            let fits = bytes == 0 || bytes + commit.frames.log_bytes() <= MAX_GROUP_BYTES;
            bytes += commit.frames.log_bytes();
            fits
        });
        (Vec::from_iter(fitting.cloned()), versions.index.at(synced.min(written)).end)
    });
    if !group.is_empty() {
        link.check()?;
        log::note_synced(log, synced_frames, synced.min(written));
        link.or_fail_all(|| log::write_behind_others(log, &group))?;
        if shared.options.follower {
            link.share.board.raise(Count::Followed, log.written_lsn());
        }
        post_tip(&mut link.lock(shared), log);
    }
    Ok(Some(log.written_lsn()))
}

pub(super) fn post_tip(at: &mut At<'_>, log: &WalFile) {
    let (checksum, ground) = log::end_of(log);
    at.state.tip =
        Tip { serial: at.state.serial, frames: log.frames as u32, checksum, lsn: log.written_lsn(), ground };
    at.share.board.set_tip(&at.state.tip);
}

/// Writes and publishes the last commit, `lsn`, ahead of its sync. Call it with the baton. Returns `false`
/// if more must be synced first.
#[cfg(feature = "vfs")]
pub(in crate::wal) fn publish_written(link: &Link, shared: &Shared, lsn: Lsn) -> Result<bool> {
    if write_out(link, shared, &mut *shared.appender.lock()?)? < Some(lsn) {
        return Ok(false);
    }
    let mut at = link.lock(shared);
    let tip = at.state.tip;
    publish(&mut at, tip, Lsn::ZERO).map(|()| true)
}

/// `lsn` is written.
pub(super) fn sync_up_to(link: &Link, shared: &Shared, lsn: Lsn) -> Result<()> {
    let board = &link.share.board;
    let is_done = || board.durable() >= lsn;
    while !board.sync_or_wait(is_done, || sync_for_all(link, shared, lsn))? {
        link.check()?;
        shared.coordinator.check_unpoisoned()?;
    }
    Ok(())
}

fn sync_for_all(link: &Link, shared: &Shared, least: Lsn) -> Result<()> {
    let (board, file) = (&link.share.board, shared.pages.log()?);
    let mut at = link.lock(shared);
    let tip = at.state.baton.keeps_sqlite_out().then(|| board.tip()).transpose()?;
    at.state.publishers += usize::from(tip.is_some());
    drop(at);

    let (before, watch) = (board.get(Count::Synced), Stopwatch::start());
    let target = board.get(Count::Published).max(tip.map_or(least, |tip| tip.lsn));
    let synced = link.or_fail_all(|| file.sync_beside_others()).and_then(|()| link.check());
    let mut at = link.lock(shared);
    let published = synced.and_then(|()| {
        shared.metrics.record_since(watch, Phase::Sync);
        shared.metrics.record_sync(target.since(before).max(1));
        match tip {
            Some(tip) => publish(&mut at, tip, target)?,
            None if board.get(Count::Published) >= least => {}
            None => return Err(Error::Closed),
        }
        board.raise(Count::Synced, target);
        Ok(())
    });
    at.state.publishers -= usize::from(tip.is_some());
    published
}

/// Shows SQLite and all others the log up to `tip`. Call it with the write lock.
///
/// Only then do commits count as `synced`: were we to die before, SQLite could give their LSNs to its own.
fn publish(at: &mut At<'_>, tip: Tip, synced: Lsn) -> Result<()> {
    let (link, index, pages) = (at.link, &at.share.index, &at.shared.pages);
    at.check_not_abandoned()?;
    loop {
        if index.header() != Some(at.state.published) || !link.readers.is_held() {
            follow(at)?;
        }
        let (before, (known, log, visible)) = (
            at.state.published,
            pages.inspect(|versions| {
                let index = &versions.index;
                (index.pages().len() as u32, index.header, index.ending_at(at.state.published.frames))
            }),
        );
        let visible = visible.ok_or(Error::Closed)?;
        if visible >= tip.lsn {
            return Ok(());
        }
        if tip.frames > known {
            read_commits(at, &log, known, (tip.frames, tip.checksum)).map(|read| adopt(at, read))?;
        }
        let is_alone = at.state.baton.is_alone();
        // A commit waits for a process that is stopped just here, as it would for SQLite's write lock.
        let _publishing = match (!is_alone).then(|| lock_publishing(link)).transpose() {
            Err(Error::Timeout { .. }) => continue,
            locked => locked?,
        };
        if index.header() != Some(before) {
            continue;
        }
        let (end, added): (CommitMark, _) = pages.inspect(|versions| {
            (
                versions.index.at(tip.lsn),
                versions.index.pages()[before.frames as usize..tip.frames as usize].to_vec(),
            )
        });
        if !index.append(before.frames as usize, &added)? {
            index
                .rewrite(&pages.inspect(|versions| versions.index.pages()[..tip.frames as usize].to_vec()))?;
        }
        let header = describe(
            &log,
            Some((end, tip.checksum)),
            before.changes.wrapping_add(tip.lsn.since(visible) as u32),
        );
        index.publish(&header, is_alone)?;
        at.share.board.raise(Count::Synced, synced);
        show(at, header, tip.lsn);
        return Ok(());
    }
}
