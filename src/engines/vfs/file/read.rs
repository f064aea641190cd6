//! Reading bytes from pages.

use super::{File, Pretence, View};
use crate::Buffer;
use crate::engines::vfs::codes::IOERR_SHORT_READ;
use crate::engines::vfs::failure::{FAILED, Failure, Outcome};
use crate::engines::vfs::first_page::{Header, VERSION};

impl View {
    pub(super) fn page_count(&self) -> Outcome<u32> {
        match self {
            View::Reading(snapshot) | View::CommittedEarly(snapshot) => Ok(snapshot.page_count()),
            View::Entitled(writer) | View::Writing(writer) => Ok(writer.page_count()),
            View::Unlocked | View::Promised | View::Failed => Err(FAILED),
        }
    }

    fn read_page(&self, page: u32, buf: &mut [u8]) -> Outcome {
        match self {
            View::Reading(snapshot) | View::CommittedEarly(snapshot) => Ok(snapshot.read_cached(page, buf)?),
            View::Entitled(writer) | View::Writing(writer) => Ok(writer.tx.read_page(page, buf)?),
            View::Unlocked | View::Promised | View::Failed => Err(FAILED),
        }
    }
}

impl File {
    pub(in crate::engines::vfs) fn size(&mut self) -> Outcome<u64> {
        if self.pretence.take_if(|pretence| *pretence == Pretence::SomePages).is_some() {
            return Ok(1);
        }
        self.locked(|file| Ok(u64::from(file.view.page_count()?) * file.page_size() as u64))
    }

    pub(in crate::engines::vfs) fn read(&mut self, buf: &mut impl Buffer, offset: u64) -> Outcome {
        if let View::Reading(snapshot) = &self.view
            && let (page_size, None) = (snapshot.page_size(), self.pretence)
            && (buf.size(), offset & (page_size as u64 - 1)) == (page_size, 0)
            && let before = offset >> page_size.ilog2()
            && before < snapshot.page_count().into()
        {
            return Ok(snapshot.read_cached(before as u32 + 1, buf)?);
        }
        let buf = buf.bytes();
        let read = self.locked(|file| file.read_bytes(buf, offset));
        let is_version = (offset, buf.len()) == (VERSION.start as u64, VERSION.len());
        if self.pretence.take_if(|pretence| *pretence == Pretence::NewVersion).is_some() && is_version {
            buf.iter_mut().for_each(|byte| *byte ^= 0x5a);
            return read.or_else(|failure| match failure {
                Failure::Code(IOERR_SHORT_READ) => Ok(()),
                failure => self.or_fail(|_| Err(failure)),
            });
        }
        read
    }

    /// `None` for an empty database.
    pub(super) fn header(&mut self) -> Outcome<Option<Header>> {
        self.locked(|file| {
            let mut header = Header::of(&[]);
            (file.view.page_count()? > 0)
                .then(|| file.read_bytes(&mut header.0, 0).map(|()| header))
                .transpose()
        })
    }

    /// It can change only while the database is empty.
    pub(super) fn page_size(&self) -> usize {
        self.shared.wal().page_size()
    }

    fn read_bytes(&mut self, mut buf: &mut [u8], mut offset: u64) -> Outcome {
        let (page_count, page_size) = (self.view.page_count()?, self.page_size() as u64);
        while !buf.is_empty() {
            if offset / page_size >= page_count.into() {
                buf.fill(0);
                return Err(Failure::Code(IOERR_SHORT_READ));
            }
            let (page, within) = ((offset / page_size) as u32 + 1, offset % page_size);
            let (part, rest) = buf.split_at_mut(buf.len().min((page_size - within) as usize));
            self.read_part(page, within as usize, part)?;
            (offset, buf) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    fn read_part(&mut self, page: u32, within: usize, part: &mut [u8]) -> Outcome {
        if page > 1 && matches!(self.view, View::Entitled(_)) {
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
        match self.view {
            View::Unlocked => {
                self.view = View::Reading(self.shared.wal().visible_snapshot()?);
                let result = read(self);
                self.view = View::Unlocked;
                result
            }
            View::Promised => self.keep_promise().and_then(|()| read(self)),
            _ => read(self),
        }
    }
}
