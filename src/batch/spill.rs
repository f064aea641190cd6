//! The pages of a transaction beyond those that it keeps in memory.

use std::io::{self, ErrorKind};

use crc32c::crc32c;

use crate::error::{Error, Result};
use crate::format::{PageSize, PageSums};
use crate::storage::{Mapping, TemporaryFile};

/// How much of the mapping a reader keeps in memory behind it.
const WINDOW_BYTES: usize = 4 << 20;

/// Pages in a temporary file, each at its place. Their sums stay in memory, and vouch for what comes back.
#[derive(Debug)]
pub(super) struct Spill {
    file: TemporaryFile,
    page_size: PageSize,
    sums: Vec<PageSums>,
    /// A page was left half written.
    failure: Option<Error>,
    /// Only for callers who are lent a page, and so cannot be told of an error.
    mapping: Option<Mapping>,
}

impl Spill {
    pub(super) fn new(file: TemporaryFile, page_size: PageSize) -> Spill {
        Spill { file, page_size, sums: Vec::new(), failure: None, mapping: None }
    }

    pub(super) fn sums(&self) -> &[PageSums] {
        &self.sums
    }

    /// Replaces the page at `place`, or adds one at the end. Only an addition can fail and change nothing.
    pub(super) fn write(&mut self, place: usize, image: &[u8]) -> Result<()> {
        let written = self.file.write(image, self.offset(place));
        match self.sums.get_mut(place) {
            Some(sums) => {
                written.inspect_err(|error| self.failure = Some(error.clone()))?;
                *sums = PageSums::of(image);
            }
            None => self.sums.push(written.map(|()| PageSums::of(image))?),
        }
        Ok(())
    }

    pub(super) fn read(&self, place: usize, buf: &mut [u8]) -> Result<()> {
        self.check()?;
        self.file.read(buf, self.offset(place))?;
        if crc32c(buf) != self.sums[place].crc {
            return Err(self.file.error(io::Error::new(ErrorKind::InvalidData, "a page in it has changed")));
        }
        Ok(())
    }

    /// Takes the last page out, into `buf`.
    pub(super) fn pop(&mut self, buf: &mut [u8]) -> Result<()> {
        let read = self.read(self.sums.len() - 1, buf);
        self.sums.pop();
        read.inspect_err(|error| self.failure = Some(error.clone()))
    }

    pub(super) fn forget_last(&mut self) {
        self.sums.pop();
    }

    /// Fails if any page is not as it was given.
    pub(super) fn check(&self) -> Result<()> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub(super) fn seal(&mut self) -> Result<()> {
        self.check()?;
        if !self.sums.is_empty() {
            let len = usize::try_from(self.offset(self.sums.len()));
            let len = len.map_err(|_| self.file.error(ErrorKind::OutOfMemory.into()))?;
            self.mapping = Some(self.file.map(len)?);
        }
        Ok(())
    }

    /// The page at `place` of a sealed spill. Going through them in order takes bounded memory.
    pub(super) fn lend(&self, place: usize) -> &[u8] {
        let (Some(mapping), at) = (&self.mapping, self.offset(place) as usize) else { return &[] };
        if at >= WINDOW_BYTES && at.is_multiple_of(WINDOW_BYTES) {
            mapping.release(at - WINDOW_BYTES..at);
        }
        &mapping.bytes()[at..][..self.page_size.bytes()]
    }

    fn offset(&self, place: usize) -> u64 {
        place as u64 * self.page_size.times(1)
    }
}
