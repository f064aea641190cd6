//! SQLite's calls in WAL mode: it locks its wal-index, and appends to its log.

use std::ffi::c_int;
use std::mem;
use std::sync::atomic::AtomicU32;

use super::checkpoint::Checkpoint;
use super::own_index::{Heading, OwnIndex};
use super::own_log::{CommitFrame, OwnLog};
use super::{File, Pretence, View};
use crate::engines::vfs::codes::{SHM_EXCLUSIVE, SHM_LOCK};
use crate::engines::vfs::failure::{FAILED, Outcome};
use crate::engines::vfs::first_page::{Format, Header};
use crate::engines::vfs::spool::{IDLE_BYTES, Spool};

/// The wal-index's locks. The read marks follow the one for recovery.
const WRITE: c_int = 0;
const CHECKPOINT: c_int = 1;
const FIRST_READ_MARK: c_int = 3;

#[derive(Debug)]
pub(super) struct WalMode {
    log: OwnLog,
    pub(super) index: OwnIndex,
    /// SQLite has the file's EXCLUSIVE lock, under which it takes no other.
    pub(super) is_exclusive: bool,
    /// The header has changed under SQLite's read lock, so it will unlock and lock again.
    is_relocking: bool,
    pub(super) checkpoint: Checkpoint,
}

impl File {
    /// Whether SQLite is to find a log beside the file, and so use WAL mode whatever page 1 says.
    pub(in crate::engines::vfs) fn offers_log(&mut self) -> Outcome<bool> {
        if self.settings.has_left_wal_mode
            || self.shared.wish() == Some(Format::Rollback) && !self.settings.journal_is_off
        {
            return Ok(false);
        }
        let header = self.header()?;
        if header.is_none() && self.host.reserves_bytes() {
            return Ok(false);
        }
        self.pretence = header.is_none().then_some(Pretence::SomePages);
        // We could not change the format of any other for it, so that is left to SQLite.
        Ok(header.is_none_or(|header| header.is_plain() || self.shared.had_log()))
    }

    /// Returns whether SQLite may write to it.
    pub(in crate::engines::vfs) fn open_log(&mut self) -> Outcome<bool> {
        let is_writable = self.shared.wal().is_writable()?;
        let is_exclusive = matches!(self.view, View::Writing(_));
        if is_exclusive { self.end_writing() } else { self.end_reading() }?;
        if mem::take(&mut self.settings.has_left_wal_mode) && self.shared.wish() == Some(Format::Rollback) {
            // Page 1 has sent it back.
            self.shared.set_wish(None);
        }
        let wal = self.shared.wal();
        let log = OwnLog::new(wal.overflow().clone(), wal.options().transaction_limit());
        let (index, checkpoint) = Default::default();
        self.wal_mode = Some(WalMode { log, index, is_exclusive, is_relocking: false, checkpoint });
        (self.cached, self.pretence) = (self.cached.filter(|_| is_exclusive), None);
        Ok(is_writable)
    }

    pub(in crate::engines::vfs) fn close_log(&mut self) -> Outcome {
        if self.merge.is_open() {
            self.fail(&FAILED);
        }
        if self.wal_mode.take().is_some_and(|mode| mode.is_exclusive) && matches!(self.view, View::Unlocked) {
            self.view = View::Promised;
        }
        Ok(())
    }

    pub(super) fn wal_mode(&mut self) -> Outcome<&mut WalMode> {
        self.wal_mode.as_mut().ok_or(FAILED)
    }

    pub(in crate::engines::vfs) fn map_index(
        &mut self,
        region: usize,
        bytes: usize,
    ) -> Outcome<&[AtomicU32]> {
        Ok(self.wal_mode()?.index.map(region, bytes))
    }

    pub(in crate::engines::vfs) fn lock_index(
        &mut self,
        first: c_int,
        count: c_int,
        flags: c_int,
    ) -> Outcome {
        let is_checkpointing = self.wal_mode()?.checkpoint.is_running();
        match (first, flags & SHM_LOCK != 0, flags & SHM_EXCLUSIVE != 0) {
            (FIRST_READ_MARK.., true, false) => self.lock_for_reading(),
            (FIRST_READ_MARK.., false, false) => self.unlock_for_reading(),
            (CHECKPOINT, true, true) => self.begin_checkpoint(),
            (CHECKPOINT, false, true) => self.end_checkpoint(),
            (WRITE, true, true) if is_checkpointing => self.checkpoint_in_earnest(),
            (FIRST_READ_MARK.., true, true) if is_checkpointing => self.wait_for_readers(count > 1),
            (WRITE, true, true) => {
                self.begin_writing()?;
                let mode = self.wal_mode()?;
                mode.log.committed = mode.index.frames();
                Ok(())
            }
            (WRITE, false, true) => {
                let mode = self.wal_mode()?;
                if !is_checkpointing && mode.log.committed != mode.index.frames() {
                    // SQLite has failed after its commit frame, and has taken back what we have.
                    self.fail(&FAILED);
                }
                self.end_writing()
            }
            _ => Ok(()),
        }
    }

    fn lock_for_reading(&mut self) -> Outcome {
        if !matches!(self.view, View::Unlocked) {
            return Ok(());
        }
        self.begin_reading()?;
        self.wal_mode()?.is_relocking |= self.renew_heading()?;
        Ok(())
    }

    /// Call with a new view. Returns whether SQLite will find that its cache is out of date.
    pub(super) fn renew_heading(&mut self) -> Outcome<bool> {
        let (is_outdated, heading) = (self.outdates_cache()?, self.heading()?);
        let mode = self.wal_mode()?;
        mode.checkpoint = Checkpoint::None;
        // An empty database's page size is chosen with its first frame.
        if is_outdated && heading.page_count > 0 && heading.page_size <= IDLE_BYTES / 4 {
            mode.index.publish_begun(heading);
            mode.log.begin(heading.page_size);
        } else if is_outdated {
            mode.index.publish(heading);
        }
        Ok(is_outdated)
    }

    fn unlock_for_reading(&mut self) -> Outcome {
        // A writer changes its read mark as it starts its log afresh.
        let is_writing = matches!(self.view, View::Writing(_));
        let mode = self.wal_mode()?;
        if mem::take(&mut mode.is_relocking) || mode.is_exclusive || is_writing {
            return Ok(());
        }
        self.shorten_own_log();
        self.end_reading()
    }

    /// The next view has its frames, so SQLite may be told to read none of them and to start afresh. That costs it
    /// more than a few frames do. It has no lock.
    pub(super) fn shorten_own_log(&mut self) {
        if let Some(mode) =
            self.wal_mode.as_mut().filter(|mode| mode.log.bytes.len() > IDLE_BYTES as u64 * 3 / 4)
        {
            mode.index.set_copied(mode.index.frames());
            mode.log.bytes.truncate(0);
        }
    }

    fn heading(&self) -> Outcome<Heading> {
        Ok(Heading {
            lsn: self.view.lsn()?,
            page_size: self.page_size(),
            page_count: self.view.page_count()?,
            frames: 0,
        })
    }

    pub(in crate::engines::vfs) fn log_bytes(&mut self) -> Outcome<&Spool> {
        Ok(&self.wal_mode()?.log.bytes)
    }

    /// The commit happens here, since SQLite heeds no later error.
    pub(in crate::engines::vfs) fn write_log(&mut self, bytes: &[u8], offset: u64) -> Outcome {
        let Some(commit) = self.wal_mode()?.log.write(bytes, offset)? else { return Ok(()) };
        let settles_header = self.shared.settle_header();
        self.or_fail(|file| file.stage(commit, settles_header).and_then(|()| file.commit()))
            .inspect_err(|_| self.shared.unsettle_header())?;
        let is_automatic = self.settings.checkpoints_after(commit.frame);
        let mode = self.wal_mode()?;
        mode.log.committed = commit.frame;
        mode.index.outdate_snapshots(commit.frame);
        mode.checkpoint = if is_automatic { Checkpoint::Expected } else { Checkpoint::None };
        Ok(())
    }

    fn stage(&mut self, commit: CommitFrame, settles_header: bool) -> Outcome {
        let log = &self.wal_mode()?.log;
        let (page_size, frames) = (log.page_size(), commit.frame - log.committed);
        self.make_room(u64::from(frames) * page_size as u64)?;
        self.writer_for(page_size)?;
        let (Some(mode), writer) = (&self.wal_mode, self.view.writer()?) else { return Err(FAILED) };
        // Page 1 as it was, once that is known to matter.
        let (mut stored, mut written) = (None, None);
        mode.log.replay(commit, |page, image| {
            if page == 1 && written.replace(Header::of(image)).is_none() {
                stored = writer.header()?;
            }
            Ok(writer.write(page, image)?)
        })?;
        writer.resize(commit.page_count)?;
        if written.is_none() && settles_header {
            stored = writer.header()?;
        }
        let Some(found) = written.or(stored).filter(|header| header.is_plain() && header.format().is_some())
        else {
            return Ok(());
        };
        // SQLite may be in WAL mode only because we offered it, so the file's own mode is ours to keep.
        let mut header = found;
        // Other processes must find WAL mode there.
        let own = stored.and_then(|stored| stored.format()).filter(|_| !self.shared.wal().is_shared());
        header.set_format(self.shared.wish().or(own).unwrap_or(Format::Wal));
        if written.is_none() && found.format() == Some(Format::Rollback) {
            // Once is enough for a stock connection that sits idle meanwhile.
            header.count_a_change();
        }
        if header == found { Ok(()) } else { Ok(writer.write_header(header)?) }
    }
}
