//! A file with no name, for bytes that do not fit in memory. It goes with its handle, or with the process.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use memmap2::{Mmap, MmapOptions, UncheckedAdvice};

use super::descriptor::Descriptor;
use super::file_size_limit;
use crate::error::{Error, Result};

/// Where such bytes go.
#[derive(Clone, Debug)]
pub(crate) enum Overflow {
    /// They stay in memory.
    Nowhere,
    /// The folder of this file, or failing that the system's temporary one, which may be in memory.
    Beside(Arc<Path>),
    TemporaryFolder,
}

impl Overflow {
    /// `None` for [`Nowhere`](Self::Nowhere), and where there is no temporary folder and none was named.
    pub(crate) fn create(&self) -> Result<Option<TemporaryFile>> {
        let anywhere = || TemporaryFile::create(&std::env::temp_dir());
        match self {
            Overflow::Nowhere => Ok(None),
            Overflow::Beside(file) => {
                TemporaryFile::create(super::file::parent(file)).or_else(|e| anywhere().or(Err(e))).map(Some)
            }
            Overflow::TemporaryFolder => Ok(anywhere().ok()),
        }
    }
}

/// Its errors count as a full disk, so they poison no log until a commit has been admitted.
#[derive(Debug)]
pub(crate) struct TemporaryFile {
    file: Descriptor,
    folder: PathBuf,
    size_limit: u64,
}

impl TemporaryFile {
    fn create(folder: &Path) -> Result<TemporaryFile> {
        let file = Descriptor::open(|| tempfile::tempfile_in(folder)).map_err(|e| error(folder, e))?;
        Ok(TemporaryFile { file, folder: folder.to_owned(), size_limit: file_size_limit() })
    }

    pub(crate) fn read(&self, buf: &mut [u8], offset: u64) -> Result<()> {
        self.file.file().and_then(|file| file.read_exact_at(buf, offset)).map_err(|e| self.error(e))
    }

    pub(crate) fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        if offset + bytes.len() as u64 > self.size_limit {
            // The system would answer with a signal that ends the process.
            return Err(self.error(ErrorKind::FileTooLarge.into()));
        }
        self.file.file().and_then(|file| file.write_all_at(bytes, offset)).map_err(|e| self.error(e))
    }

    /// Maps its first `len` bytes, after which nothing may be written to it.
    pub(crate) fn map(&self, len: usize) -> Result<Mapping> {
        // SAFETY: the file has no name, so only its owner could change it, and does not.
        let map = self.file.file().and_then(|file| unsafe { MmapOptions::new().len(len).map(file) });
        map.map(Mapping).map_err(|e| self.error(e))
    }

    pub(crate) fn error(&self, cause: io::Error) -> Error {
        error(&self.folder, cause)
    }
}

fn error(folder: &Path, cause: io::Error) -> Error {
    Error::io("use", &folder.join("(no name)"), cause).of_scratch()
}

#[derive(Debug)]
pub(crate) struct Mapping(Mmap);

impl Mapping {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// Stops `range` from counting as this process's memory, until it is read again.
    pub(crate) fn release(&self, range: Range<usize>) {
        // SAFETY: in a shared mapping of a file that does not change, the same bytes come back.
        drop(unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len()) });
    }
}
