//! SQLite's calls on the database file outside WAL mode: it locks it, and writes its pages in place.

use std::ffi::c_int;
use std::mem;

use super::{File, Pretence, View};
use crate::engines::vfs::codes::{BUSY, FULL, LOCK_EXCLUSIVE, LOCK_SHARED, READONLY};
use crate::engines::vfs::failure::{FAILED, Failure, Outcome};
use crate::engines::vfs::first_page::{Format, Header};
use crate::engines::vfs::queue;
use crate::engines::vfs::writer::Writer;

/// The code is the one that a backup into a stock WAL database gets.
pub(super) const PAGE_SIZE_IS_FIXED: Failure = Failure::refused(
    READONLY,
    "the page size can change only while the database is empty, or by a VACUUM on its only connection",
);

impl File {
    pub(in crate::engines::vfs) fn lock(&mut self, level: c_int) -> Outcome {
        match &mut self.wal_mode {
            Some(wal_mode) => {
                wal_mode.is_exclusive = level == LOCK_EXCLUSIVE;
                if wal_mode.is_exclusive && matches!(self.view, View::Unlocked) {
                    // It is closing its log, and would copy that by a header which may be out of date.
                    wal_mode.index.set_copied(wal_mode.index.frames());
                }
            }
            None if level == LOCK_SHARED => {
                self.begin_reading()?;
                self.pretence = self.outdates_cache()?.then_some(Pretence::NewVersion);
            }
            None => self.begin_writing()?,
        }
        Ok(())
    }

    pub(in crate::engines::vfs) fn unlock(&mut self, level: c_int) -> Outcome {
        match &mut self.wal_mode {
            Some(wal_mode) => wal_mode.is_exclusive = false,
            None if level == LOCK_SHARED => self.end_writing()?,
            None => self.end_reading()?,
        }
        Ok(())
    }

    /// SQLite has left WAL mode, and is about to say so in page 1.
    pub(super) fn keep_promise(&mut self) -> Outcome {
        let turn = queue::wait_for_turn(self.shared.wal(), None, || self.host.call_busy_handler())?;
        self.view = View::Writing(Writer::new(turn.ok_or(Failure::Code(BUSY))?));
        self.pretence = self.outdates_cache()?.then_some(Pretence::NewVersion);
        self.settings.has_left_wal_mode = true;
        self.shared.set_wish(Some(Format::Rollback));
        self.checkpoint_unseen_log()
    }

    pub(in crate::engines::vfs) fn write(&mut self, image: &[u8], offset: u64) -> Outcome {
        if self.is_in_wal_mode() {
            // It is checkpointing its own log, whose commits are in the real one already.
            return Ok(());
        }
        self.or_fail(|file| {
            let page = pages_in(offset, image.len())?.checked_add(1).ok_or(Failure::Code(FULL))?;
            if page == 1 && Header::of(image).page_size().is_some_and(|stated| stated != image.len()) {
                return Err(PAGE_SIZE_IS_FIXED);
            }
            Ok(file.writer_for(image.len())?.write(page, image)?)
        })
    }

    pub(in crate::engines::vfs) fn truncate(&mut self, size: u64) -> Outcome {
        if self.is_in_wal_mode() || size == self.size()? {
            return Ok(());
        }
        let page_size = self.page_size();
        self.or_fail(|file| Ok(file.view.writer()?.resize(pages_in(size, page_size)?)?))
    }

    /// Ends the first phase of a commit, and also a rollback.
    ///
    /// With a super-journal SQLite ignores errors from the second phase, so such a commit happens now.
    pub(in crate::engines::vfs) fn end_first_phase(&mut self, has_super_journal: bool) -> Outcome {
        if self.is_in_wal_mode() {
            return Ok(());
        }
        self.or_fail(|file| {
            file.view.writer()?;
            if !has_super_journal {
                return Ok(());
            }
            // Auto-vacuum cuts the file only in the second phase.
            if let Some(pages) = file.header()?.and_then(|header| header.page_count()) {
                file.view.writer()?.resize(pages)?;
            }
            file.commit()?;
            let View::Reading(snapshot) = mem::replace(&mut file.view, View::Failed) else {
                return Err(FAILED);
            };
            file.view = View::CommittedEarly(snapshot);
            Ok(())
        })
    }

    /// Its errors must be `SQLITE_IOERR` or `SQLITE_FULL`: after any other, SQLite would keep the lost pages
    /// in its cache. In WAL mode it only reports that the wait for what a writer read has failed.
    pub(in crate::engines::vfs) fn end_second_phase(&mut self) -> Outcome {
        self.or_fail(|file| match mem::replace(&mut file.view, View::Failed) {
            View::Reading(snapshot) | View::CommittedEarly(snapshot) => {
                file.view = View::Reading(snapshot);
                Ok(())
            }
            view => {
                file.view = view;
                file.commit()
            }
        })
    }

    /// The writer, ready for pages of `page_size`.
    pub(super) fn writer_for(&mut self, page_size: usize) -> Outcome<&mut Writer> {
        if matches!(self.view, View::Reading(_)) {
            // A pragma that went to another database has made SQLite keep its locks.
            self.begin_writing().map_err(|_| FAILED)?;
        }
        let writer = self.view.writer()?;
        if writer.page_count() == 0 {
            writer.tx.set_page_size(page_size)?;
        }
        if page_size == writer.tx.page_size() { Ok(writer) } else { Err(PAGE_SIZE_IS_FIXED) }
    }
}

fn pages_in(bytes: u64, page_size: usize) -> Outcome<u32> {
    if !bytes.is_multiple_of(page_size as u64) {
        return Err(PAGE_SIZE_IS_FIXED);
    }
    u32::try_from(bytes / page_size as u64).map_err(|_| Failure::Code(FULL))
}
