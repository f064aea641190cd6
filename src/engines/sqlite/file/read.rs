//! Reading bytes from pages.

use rusqlite::ffi::SQLITE_IOERR_SHORT_READ;

use super::{FAILED, File, View};
use crate::engines::sqlite::failure::{Failure, Outcome};

impl View {
    pub(super) fn page_count(&self) -> Outcome<u32> {
        match self {
            View::Reading(snapshot) | View::CommittedEarly(snapshot) => Ok(snapshot.page_count()),
            View::Entitled(writer) | View::Writing(writer) => Ok(writer.page_count()),
            View::Unlocked | View::Failed => Err(FAILED),
        }
    }

    fn read_page(&mut self, page: u32, buf: &mut [u8]) -> Outcome {
        match self {
            View::Reading(snapshot) | View::CommittedEarly(snapshot) => Ok(snapshot.read_page(page, buf)?),
            View::Entitled(writer) | View::Writing(writer) => Ok(writer.tx.read_page(page, buf)?),
            View::Unlocked | View::Failed => Err(FAILED),
        }
    }
}

impl File {
    pub(in crate::engines::sqlite) fn size(&mut self) -> Outcome<u64> {
        self.locked(|file| match file.view.page_count()? {
            0 => Ok(0),
            pages => Ok(u64::from(pages) * file.page_size() as u64),
        })
    }

    pub(in crate::engines::sqlite) fn read(&mut self, buf: &mut [u8], offset: u64) -> Outcome {
        self.locked(|file| {
            let (mut buf, mut offset) = (buf, offset);
            let size = file.size()?;
            while !buf.is_empty() {
                if offset >= size {
                    buf.fill(0);
                    return Err(Failure::Code(SQLITE_IOERR_SHORT_READ));
                }
                let page_size = file.page_size() as u64;
                let (page, within) = ((offset / page_size) as u32 + 1, offset % page_size);
                let (part, rest) = buf.split_at_mut(buf.len().min((page_size - within) as usize));
                file.read_part(page, within as usize, part)?;
                (offset, buf) = (offset + part.len() as u64, rest);
            }
            Ok(())
        })
    }

    pub(super) fn load_first_page(&mut self) -> Outcome {
        let page_size = self.page_size();
        self.first_page.load(page_size, |image| self.view.read_page(1, image))
    }

    fn read_part(&mut self, page: u32, within: usize, part: &mut [u8]) -> Outcome {
        if page == 1 {
            self.load_first_page()?;
            self.first_page.show(within, part);
            return Ok(());
        }
        if matches!(self.view, View::Entitled(_)) {
            // A writer would have locked by now: this statement writes to another database.
            self.end_writing()?;
        }
        if part.len() == self.page_size() {
            return self.view.read_page(page, part);
        }
        let mut image = vec![0; self.page_size()];
        self.view.read_page(page, &mut image)?;
        part.copy_from_slice(&image[within..][..part.len()]);
        Ok(())
    }

    /// SQLite reads the header with no lock when it opens the file.
    fn locked<T>(&mut self, read: impl FnOnce(&mut File) -> Outcome<T>) -> Outcome<T> {
        if !matches!(self.view, View::Unlocked) {
            return read(self);
        }
        let snapshot = self.shared.wal().snapshot();
        self.first_page.move_to(snapshot.lsn());
        self.view = View::Reading(snapshot);
        let result = read(self);
        self.view = View::Unlocked;
        result
    }
}
