//! Staging and committing.

use std::mem;

use rusqlite::ffi::{SQLITE_FULL, SQLITE_IOERR_WRITE, SQLITE_READONLY};

use super::{FAILED, File, View};
use crate::engines::sqlite::failure::{Failure, Outcome};
use crate::engines::sqlite::first_page::stated_page_size;
use crate::engines::sqlite::writer::Writer;

/// The code is the one that a backup into a stock WAL database gets.
const PAGE_SIZE_IS_FIXED: Failure =
    Failure::Refused(SQLITE_READONLY, "the page size can change only while the database is empty");
const NO_JOURNAL: Failure = Failure::Refused(
    SQLITE_IOERR_WRITE,
    "journal_mode=OFF would break savepoints and failed statements; set it for main alone",
);

impl File {
    pub(in crate::engines::sqlite) fn write(&mut self, image: &[u8], offset: u64) -> Outcome {
        self.or_fail(|file| {
            file.prepare_to_write(image.len())?;
            let page = pages_in(offset, image.len())?.checked_add(1).ok_or(Failure::Code(SQLITE_FULL))?;
            if page == 1 && stated_page_size(image) != image.len() {
                return Err(PAGE_SIZE_IS_FIXED);
            }
            if page == 1 && file.view.page_count()? > 0 {
                file.load_first_page()?;
            }
            let image = if page == 1 { file.first_page.store(image) } else { Some(image) };
            Ok(file.view.writer()?.write(page, image)?)
        })
    }

    pub(in crate::engines::sqlite) fn truncate(&mut self, size: u64) -> Outcome {
        if size == self.size()? {
            return Ok(());
        }
        self.or_fail(|file| {
            let page_size = file.shared.wal().page_size();
            if size == 0 {
                // The first transaction is being rolled back, and its page size goes with it.
                file.first_page.abandoned();
                file.page_size = None;
            }
            Ok(file.view.writer()?.resize(pages_in(size, page_size)?, page_size)?)
        })
    }

    /// Ends the first phase of a commit, and also a rollback.
    ///
    /// With a super-journal SQLite ignores errors from the second phase, so such a commit happens now.
    pub(in crate::engines::sqlite) fn sync(&mut self, has_super_journal: bool) -> Outcome {
        self.or_fail(|file| {
            file.view.writer()?;
            if !has_super_journal {
                return Ok(());
            }
            // Auto-vacuum cuts the file only in the second phase.
            file.load_first_page()?;
            if let Some(pages) = file.first_page.stated_page_count() {
                let size = u64::from(pages) * file.page_size() as u64;
                file.truncate(size)?;
            }
            file.commit()?;
            let View::Reading(snapshot) = mem::replace(&mut file.view, View::Failed) else {
                return Err(FAILED);
            };
            file.view = View::CommittedEarly(snapshot);
            Ok(())
        })
    }

    /// The second phase. Its errors must be `SQLITE_IOERR` or `SQLITE_FULL`: after any other, SQLite
    /// would keep the lost pages in its cache.
    pub(in crate::engines::sqlite) fn commit(&mut self) -> Outcome {
        self.or_fail(|file| {
            let snapshot = match mem::replace(&mut file.view, View::Failed) {
                View::Writing(writer) => match writer.finish()? {
                    tx if tx.is_empty() => tx.rollback_to_snapshot()?,
                    tx => file.shared.wal().commit_to_snapshot(tx.seal()?)?,
                },
                View::Reading(snapshot) | View::CommittedEarly(snapshot) => snapshot,
                View::Unlocked | View::Entitled(_) | View::Failed => return Err(FAILED),
            };
            file.first_page.committed(snapshot.lsn());
            file.view = View::Reading(snapshot);
            Ok(())
        })
    }

    fn prepare_to_write(&mut self, page_size: usize) -> Outcome {
        if matches!(self.view, View::Reading(_)) {
            // A pragma that went to another database has made SQLite keep its locks.
            self.begin_writing().map_err(|_| FAILED)?;
        }
        let writer = self.view.writer()?;
        if writer.page_count() == 0 {
            writer.tx.set_page_size(page_size)?;
            self.page_size = None;
        } else if !writer.is_touched() && !self.host.has_journal() {
            return Err(NO_JOURNAL);
        }
        if page_size == self.page_size() { Ok(()) } else { Err(PAGE_SIZE_IS_FIXED) }
    }

    fn or_fail(&mut self, change: impl FnOnce(&mut File) -> Outcome) -> Outcome {
        change(self).inspect_err(|_| self.fail())
    }
}

impl View {
    fn writer(&mut self) -> Outcome<&mut Writer> {
        if let View::Writing(writer) = self { Ok(writer) } else { Err(FAILED) }
    }
}

fn pages_in(bytes: u64, page_size: usize) -> Outcome<u32> {
    if !bytes.is_multiple_of(page_size as u64) {
        return Err(PAGE_SIZE_IS_FIXED);
    }
    u32::try_from(bytes / page_size as u64).map_err(|_| Failure::Code(SQLITE_FULL))
}
