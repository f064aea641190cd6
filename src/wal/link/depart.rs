//! Closing a database that is shared. Only the last to leave folds the log.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::arrive::checksum_after;
use super::entry::Manner;
use super::flush::{sync_all, sync_up_to};
use super::follow::{follow, own_header, stated_header};
use super::{Link, enter, readers};
use crate::error::Result;
use crate::format::Binding;
use crate::share::{Board, Company, WalIndex};
use crate::storage::remove_if_present;
use crate::wal::shared::Shared;
use crate::wal::{CheckpointMode, checkpoint};

/// Whoever opens next has to read the whole log. This is where SQLite's own checkpoints start.
const LONG_LOG: u64 = 4 << 20;

/// For a process that leaves a long log to others.
pub(in crate::wal) fn shorten_log(link: &Link, shared: &Shared) -> Result<()> {
    let (is_long, last) =
        shared.pages.inspect(|versions| (versions.index.log_bytes() > LONG_LOG, versions.durable));
    if is_long
        && !shared.options.read_only
        && shared.options.checkpoint_bytes.is_some()
        && link.presence.has_peers()?
    {
        checkpoint::run(shared, CheckpointMode::Restart, last, None)?;
    }
    Ok(())
}

/// Shuts the door for good, so that of several who leave at once one is the last. If nobody else is left,
/// the log is an exclusive one from now on.
pub(in crate::wal) fn depart(link: &Link, shared: &Shared) -> Result<()> {
    let mut has_left = link.has_left.lock();
    if std::mem::replace(&mut has_left, true) || !link.presence.shut_door()? {
        return Ok(());
    }
    match link.presence.company()? {
        Company::Peers => Ok(()),
        Company::Nobody => become_exclusive(link, shared),
        Company::Sqlite => {
            link.readers.add();
            let left = leave_to_sqlite(link, shared);
            readers::release(link, shared);
            left
        }
    }
}

/// As [`depart`] if nobody else is left. Otherwise it changes nothing.
#[cfg(feature = "vfs")]
pub(in crate::wal) fn try_become_exclusive(link: &Link, shared: &Shared) -> Result<()> {
    let has_left = link.has_left.lock();
    if *has_left || link.presence.has_peers()? || !link.presence.shut_door()? {
        return Ok(());
    }
    if link.presence.company()? == Company::Nobody {
        return become_exclusive(link, shared);
    }
    link.presence.open_door();
    Ok(())
}

fn become_exclusive(link: &Link, shared: &Shared) -> Result<()> {
    link.keeper.stop(&link.share);
    let _entry = enter(link, shared, Manner::Errand, Some(Instant::now() + Duration::from_secs(1)))?;
    shared.desk.work(&shared.coordinator, |ledger| {
        let mut log = shared.appender.lock()?;
        sync_all(link, shared, &mut log)?;
        ledger.catch_up(&shared.pages)?;
        if shared.pages.inspect(|versions| versions.is_unborn()) {
            shared.appender.unmark_database(shared.pages.database())?;
        }
        link.is_over.store(true, SeqCst);
        Ok(())
    })?;
    link.announce(shared);
    Ok(())
}

/// Notes where the log stands, so that its history can go on if SQLite only appends to it.
fn leave_to_sqlite(link: &Link, shared: &Shared) -> Result<()> {
    follow(&mut link.lock(shared))?;
    let (label, published) = (link.share.board.label()?, link.state.lock().published);
    let Some(last) = shared.pages.inspect(|versions| versions.index.ending_at(published.frames)) else {
        return Ok(());
    };
    sync_up_to(link, shared, last)?;
    let is_labelled =
        |log: &_| if published.frames > 0 { published.fits(log) } else { *log == own_header(&label) };
    let binding = match stated_header(shared)?.filter(is_labelled) {
        Some(log) => {
            let checksum = checksum_after(shared.pages.log()?, &log, published.frames)?;
            Some(Binding::new(&log, last.since(label.base) as u32, checksum))
        }
        None => None,
    };
    shared.desk.work(&shared.coordinator, |ledger| {
        ledger.catch_up(&shared.pages)?;
        (ledger.record.reached, ledger.record.in_use, ledger.record.binding) = (last, false, binding);
        ledger.save()
    })?;
    if link.share.board.has_its_name() {
        remove_if_present(&*shared.options.file.storage, link.share.board.path())?;
    }
    Ok(())
}

/// For the last to leave.
pub(in crate::wal) fn remove_files(link: &Link, shared: &Shared) -> Result<()> {
    let (storage, database) = (&*shared.options.file.storage, shared.pages.database().path());
    let own = [
        (link.share.index.has_its_name(), WalIndex::path_beside(database)),
        (link.share.board.has_its_name(), Board::path_beside(database)),
    ];
    own.into_iter()
        .filter(|(is_own, _)| *is_own && link.presence.has_its_name())
        .try_for_each(|(_, path)| remove_if_present(storage, &path))
}

/// Lets go of all that could keep others waiting, for a log that will neither read nor write again.
pub(super) fn abandon(link: &Link, shared: &Shared) {
    shared.appender.lock().into_iter().for_each(|mut log| log.close());
    let mut at = link.lock(shared);
    link.abandoned_at.store(link.durable_lsn().get(), SeqCst);
    at.state.is_ours = false;
    at.state.baton.release(at.share);
    readers::let_go(&mut at);
}

pub(in crate::wal) fn stop(link: &Link) {
    *link.has_left.lock() = true;
    link.keeper.stop(&link.share);
}

/// Gives up every lock, once it has been [stopped](stop).
pub(in crate::wal) fn close(link: &Link, shared: &Shared) {
    abandon(link, shared);
    link.share.index.close();
    link.share.board.close();
    link.presence.leave();
}

#[cfg(all(test, feature = "sim", not(walfold_loom)))]
mod tests {
    use super::*;
    use crate::storage::sim::SimDisk;
    use crate::wal::{Options, Wal, link};

    #[test]
    fn a_process_without_its_locks_takes_nobody_elses_commit_for_its_own() {
        let options = Options::default().storage(SimDisk::new(1)).multi_process(true);
        let [gone, other] = [(); 2].map(|()| Wal::open("/app.db", options.clone()).unwrap());
        let link = gone.shared().link().unwrap();
        abandon(link, gone.shared());

        let mut tx = other.begin().unwrap();
        tx.write_page(1, &[1; 4096]).unwrap();
        let lsn = other.commit(tx.seal().unwrap()).unwrap().lsn();
        assert!(link::flush(link, gone.shared(), lsn, &|| panic!("acknowledged")).is_err());
        assert!(gone.durable_lsn() < lsn);
    }
}
