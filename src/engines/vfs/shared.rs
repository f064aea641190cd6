//! [`Shared`]: one open log, with what its connections have agreed on.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::codes::IOERR_CLOSE;
use super::failure::Outcome;
use super::ffi::Api;
use super::first_page::{Format, Header};
use super::registry::Claim;
use super::writer::Writer;
use crate::storage::Process;
use crate::sync::plain::Mutex;
use crate::{Lsn, Wal};

/// Dropping it checkpoints and closes.
#[derive(Debug)]
pub(in crate::engines) struct Shared {
    wal: Wal,
    api: &'static Api,
    pub(in crate::engines) process: Process,
    opened_at: Lsn,
    /// Then SQLite was offered WAL mode, which page 1 may not say.
    was_empty: bool,
    /// Somebody may rely on the LSN and the identity, which the log holds.
    keeps_log: AtomicBool,
    /// The format that a connection has last asked for.
    wish: Mutex<Option<Format>>,
    /// A commit has looked at page 1 since the opening, and since that wish.
    header_is_settled: AtomicBool,
    /// The `wal_autocheckpoint` of the last connection to commit.
    automatic_frames: Mutex<Option<u32>>,
    /// The LSN and the frames of the last checkpoint that SQL asked for and that reset the log.
    pub(super) last_checkpoint: Mutex<Option<(Lsn, u32)>>,
    /// Dropped after the close, so that the next opener finds the files unlocked.
    claim: Claim,
}

impl Shared {
    pub(super) fn new(wal: Wal, api: &'static Api, claim: Claim) -> Shared {
        Shared {
            api,
            process: Process::current(),
            opened_at: wal.durable_lsn(),
            was_empty: wal.snapshot().page_count() == 0,
            keeps_log: AtomicBool::new(wal.recovery_report().file_bytes() > 0),
            wish: Mutex::default(),
            header_is_settled: AtomicBool::new(false),
            automatic_frames: Mutex::default(),
            last_checkpoint: Mutex::default(),
            claim,
            wal,
        }
    }

    pub(in crate::engines) fn wal(&self) -> &Wal {
        &self.wal
    }

    pub(in crate::engines) fn keep_log(&self) {
        self.keeps_log.store(true, Relaxed);
    }

    pub(super) fn had_log(&self) -> bool {
        self.wal.recovery_report().file_bytes() > 0
    }

    pub(super) fn wish(&self) -> Option<Format> {
        *self.wish.lock()
    }

    pub(super) fn set_wish(&self, wish: Option<Format>) {
        if std::mem::replace(&mut *self.wish.lock(), wish) != wish {
            self.unsettle_header();
        }
    }

    /// As in SQLite, the setting of whoever commits is what counts.
    pub(super) fn checkpoint_at(&self, frames: Option<u32>) {
        if std::mem::replace(&mut *self.automatic_frames.lock(), frames) != frames {
            self.wal.set_checkpoint_frames(frames);
        }
    }

    /// Whether it falls to the caller's commit to look at page 1.
    pub(super) fn settle_header(&self) -> bool {
        !self.header_is_settled.load(Relaxed) && !self.header_is_settled.swap(true, Relaxed)
    }

    pub(super) fn unsettle_header(&self) {
        self.header_is_settled.store(false, Relaxed);
    }

    /// Gives page 1 the format that was asked for, and says whether the file should now stand alone: as
    /// stock SQLite would leave it, and with nothing lost that anybody could have relied on.
    fn prepare_to_close(&self) -> Outcome<bool> {
        if !self.wal.is_writable().unwrap_or(false) || !self.wal.try_become_exclusive()? {
            return Ok(false);
        }
        if self.wish() == Some(Format::Wal)
            && self.wal.visible_snapshot()?.page_count() == 0
            && let Ok(mut tx) = self.wal.begin_exclusive_timeout(Duration::ZERO)
            && tx.page_count() == 0
        {
            // SQLite took itself to be in WAL mode already, so it made no page to say so.
            tx.write_page(1, &self.wal.blank_page())?;
            self.wal.commit(tx.seal()?)?;
        }
        let mut header = header_of(&self.wal)?;
        let differs =
            |wish: &Format| header.is_plain() && header.format().is_some_and(|format| format != *wish);
        if let Some(wish) = self.wish().filter(differs)
            && let Ok(tx) = self.wal.begin_exclusive_timeout(Duration::ZERO)
        {
            let mut writer = Writer::new(tx);
            header.set_format(wish);
            header.count_a_change();
            writer.write_header(header)?;
            self.wal.commit(writer.finish()?.seal()?)?;
        }
        let is_rollback = header.format() == Some(Format::Rollback);
        let is_unneeded = self.wal.force_flush()? == self.opened_at
            || is_rollback && (header.is_plain() || !self.was_empty);
        let is_wanted = is_rollback && self.wish() == Some(Format::Rollback);
        Ok(is_wanted || is_unneeded && !self.keeps_log.load(Relaxed))
    }
}

/// Zeros for an empty database.
fn header_of(wal: &Wal) -> Outcome<Header> {
    let (snapshot, mut page) = (wal.visible_snapshot()?, vec![0; wal.page_size()]);
    if snapshot.page_count() > 0 {
        snapshot.read_page(1, &mut page)?;
    }
    Ok(Header::of(&page))
}

impl Drop for Shared {
    fn drop(&mut self) {
        if self.process.is_left() {
            return;
        }
        let stands_alone = self.prepare_to_close();
        let closed = if matches!(stands_alone, Ok(true)) {
            self.wal.close_to_one_file(&|| self.claim.names_the_same_file())
        } else {
            self.wal.close()
        };
        // Nobody is left to tell but SQLite's error log. The next open recovers every commit.
        if let Some(failure) = closed.err().map(Into::into).or(stands_alone.err()) {
            self.api.report(&failure, IOERR_CLOSE);
        }
    }
}
