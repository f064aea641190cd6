//! [`Presence`]: the locks on the database file that say who has it open.

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use super::poll;
use crate::error::{Error, Result};
use crate::storage::{Commons, LOCK_BYTES, Lock, REDB_BYTES, REDB_READER_BYTES, Storage};

/// SQLite has this while it writes in rollback mode, and so does an exclusive reader of ours.
const RESERVED: Range<u64> = LOCK_BYTES.start + 1..LOCK_BYTES.start + 2;
/// One byte of SQLite's SHARED lock is enough to keep a closing SQLite from deleting the log.
const OURS: Range<u64> = LOCK_BYTES.end - 1..LOCK_BYTES.end;
/// So whoever has the others is SQLite.
const THEIRS: Range<u64> = RESERVED.end..OURS.start;
/// One walfold process at a time comes or goes.
const DOOR: Range<u64> = LOCK_BYTES.end..LOCK_BYTES.end + 1;
const PEERS: Range<u64> = DOOR.end..DOOR.end + 1;

/// Whoever has the door may be recovering, or folding a long log.
const DOOR_PATIENCE: Duration = Duration::from_secs(10);

/// Who else has the database open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Company {
    /// And SQLite is kept out until the door is opened.
    Nobody,
    Sqlite,
    /// With or without SQLite.
    Peers,
}

#[derive(Debug)]
pub(crate) struct Presence {
    database: Commons,
    /// Its lock tells a later database of the same name that the log is not its own.
    log: Option<Commons>,
}

impl Presence {
    /// Comes in, and keeps the door shut. It waits `patience` for a SQLite that has the file to itself.
    pub(crate) fn arrive(storage: &dyn Storage, path: &Path, patience: Duration) -> Result<Presence> {
        let presence = Presence { database: Commons::open(storage, path, None)?, log: None };
        let file = &presence.database;
        let take_place =
            || Ok((file.try_lock(OURS, Lock::Shared)? && !file.is_locked(RESERVED)?).then_some(()));
        let is_in = file.try_lock(REDB_READER_BYTES, Lock::Shared)?
            && !file.is_locked(REDB_BYTES.start..REDB_READER_BYTES.start)?
            && presence.shut_door()?
            && poll(patience, || take_place().inspect(|taken| _ = taken.ok_or_else(|| file.unlock(OURS))))?
                .is_some()
            && file.try_lock(PEERS, Lock::Shared)?;
        if is_in { Ok(presence) } else { Err(presence.refusal()) }
    }

    pub(crate) fn refusal(&self) -> Error {
        Error::Locked { path: self.database.path().to_owned() }
    }

    pub(crate) fn claim_log(&mut self, storage: &dyn Storage, path: &Path) -> Result<()> {
        let log = self.log.insert(Commons::open(storage, path, None)?);
        if log.try_lock(REDB_READER_BYTES, Lock::Shared)? { Ok(()) } else { Err(self.refusal()) }
    }

    /// Returns `false` if another keeps it for too long.
    pub(crate) fn shut_door(&self) -> Result<bool> {
        Ok(poll(DOOR_PATIENCE, || Ok(self.database.try_lock(DOOR, Lock::Exclusive)?.then_some(())))?
            .is_some())
    }

    /// Call with the door shut.
    pub(crate) fn company(&self) -> Result<Company> {
        Ok(if self.has_peers()? {
            Company::Peers
        } else if self.keep_sqlite_out()? {
            Company::Nobody
        } else {
            Company::Sqlite
        })
    }

    pub(crate) fn open_door(&self) {
        self.let_sqlite_in();
        self.database.unlock(DOOR);
    }

    pub(crate) fn has_peers(&self) -> Result<bool> {
        self.database.is_locked(PEERS)
    }

    pub(crate) fn has_sqlite(&self) -> Result<bool> {
        self.database.is_locked(THEIRS)
    }

    /// Returns `false` if it is in.
    pub(crate) fn keep_sqlite_out(&self) -> Result<bool> {
        self.database.try_lock(THEIRS, Lock::Exclusive)
    }

    pub(crate) fn let_sqlite_in(&self) {
        self.database.unlock(THEIRS);
    }

    /// Whether the database's name, and so those beside it, are still its own.
    pub(crate) fn has_its_name(&self) -> bool {
        self.database.has_its_name()
    }

    /// The door opens in the same instant, so the next to come or go does not count us.
    pub(crate) fn leave(&self) {
        self.log.iter().chain([&self.database]).for_each(Commons::unlock_all);
    }
}
