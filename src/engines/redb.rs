//! [redb](::redb) with walfold as its storage. It uses the public API alone, and is meant to be
//! read as the model of an adapter.
//!
//! ```
//! use walfold::redb::redb::{ReadableDatabase, ReadableTable, TableDefinition};
//!
//! const AGES: TableDefinition<&str, u32> = TableDefinition::new("ages");
//! # let dir = tempfile::tempdir()?;
//! # let path = dir.path().join("app.redb");
//! let database = walfold::redb::open(path, walfold::Options::default())?;
//! let tx = database.begin_write()?;
//! tx.open_table(AGES)?.insert("Ada", 36)?;
//! tx.commit()?;
//! assert_eq!(database.begin_read()?.open_table(AGES)?.get("Ada")?.unwrap().value(), 36);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! All that redb writes between two syncs is one transaction, which the second commits. redb
//! keeps its writer lock over the sync, so its commits never form groups and get no faster.
//!
//! After a close the file is a plain redb file. After a crash the newest commits are in the log:
//! open it here once before plain redb does.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::Path;
use std::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// The version of redb that [`Backend`] is built against.
pub use ::redb;
use ::redb::{BackendError, Database, DatabaseError, StorageBackend};

use crate::storage::Process;
use crate::{Options, Transaction, Wal};

/// Every length that redb gives its file is a multiple of this.
const REDB_PAGE_SIZE: usize = 4096;

/// A page's number, where a piece starts in it, and the piece's place among the caller's bytes.
type Piece = (u32, usize, Range<usize>);

/// Opens or creates a redb database at `path`, with its log at `path` + `-wal`.
///
/// # Errors
/// redb's, and as I/O errors those of [`Wal::open`] and [`Backend::new`].
pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Database, DatabaseError> {
    if options.is_multi_process() {
        return Err(cannot_share().into());
    }
    let wal = Wal::open(path, options).map_err(io::Error::from)?;
    Database::builder().create_with_backend(Backend::new(wal)?)
}

fn cannot_share() -> io::Error {
    invalid("redb caches pages in each process, so it cannot use `multi_process`".to_owned())
}

/// A [`Wal`] as redb's file, for [`Builder::create_with_backend`](::redb::Builder::create_with_backend).
///
/// It holds the writer's turn until redb closes it, which closes the `Wal` too. Until then, a clone
/// of the `Wal` serves for metrics, checkpoints, backups and tails.
#[derive(Debug)]
pub struct Backend {
    wal: Wal,
    page_size: usize,
    /// The writes since the last sync. `None` once they are lost, so that no later sync can pass
    /// for having kept them.
    staged: RwLock<Option<Transaction>>,
    /// In the child of a `fork`, that lock may be held for good.
    process: Process,
}

impl Backend {
    /// Takes `wal` over.
    ///
    /// # Errors
    /// [`ErrorKind::InvalidInput`] for pages larger than redb's 4096 bytes or a shared log, and those of
    /// [`Wal::begin_exclusive`].
    pub fn new(wal: Wal) -> io::Result<Backend> {
        let page_size = wal.page_size();
        if wal.is_shared() {
            return Err(cannot_share());
        }
        if page_size > REDB_PAGE_SIZE {
            return Err(invalid(format!("redb needs a `page_size` of at most 4096, not {page_size}")));
        }
        Ok(Backend {
            page_size,
            staged: RwLock::new(Some(wal.begin_exclusive()?)),
            process: Process::current(),
            wal,
        })
    }

    fn staged(&self) -> io::Result<RwLockReadGuard<'_, Option<Transaction>>> {
        self.process.check()?;
        self.staged.read().map_err(|_| stopped())
    }

    fn staged_mut(&self) -> io::Result<RwLockWriteGuard<'_, Option<Transaction>>> {
        self.process.check()?;
        self.staged.write().map_err(|_| stopped())
    }

    fn length(&self, tx: &Transaction) -> u64 {
        u64::from(tx.page_count()) * self.page_size as u64
    }

    /// Cuts `len` bytes at `offset` into a piece for each page.
    fn pieces(
        &self,
        tx: &Transaction,
        offset: u64,
        len: usize,
    ) -> io::Result<impl Iterator<Item = Piece> + use<>> {
        let (size, end) = (self.page_size, self.length(tx));
        if offset.checked_add(len as u64).is_none_or(|reach| reach > end) {
            let message = format!("{len} bytes at offset {offset} pass the database's end, at {end}");
            return Err(io::Error::new(ErrorKind::UnexpectedEof, message));
        }
        let mut done = 0;
        Ok(std::iter::from_fn(move || {
            let at = offset + done as u64;
            let start = (at % size as u64) as usize;
            let bytes = done..len.min(done + size - start);
            done = bytes.end;
            (!bytes.is_empty()).then(|| ((at / size as u64) as u32 + 1, start, bytes))
        }))
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let staged = self.staged()?;
        let tx = staged.as_ref().ok_or_else(stopped)?;
        let image = &mut [0; REDB_PAGE_SIZE][..self.page_size];
        for (page, start, bytes) in self.pieces(tx, offset, out.len())? {
            tx.read_page(page, image)?;
            out[bytes.clone()].copy_from_slice(&image[start..][..bytes.len()]);
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut staged = self.staged_mut()?;
        let tx = staged.as_mut().ok_or_else(stopped)?;
        let image = &mut [0; REDB_PAGE_SIZE][..self.page_size];
        for (page, start, bytes) in self.pieces(tx, offset, data.len())? {
            // redb's header is less than a page, and the log takes whole ones.
            if bytes.len() < self.page_size {
                tx.read_page(page, image)?;
            }
            image[start..][..bytes.len()].copy_from_slice(&data[bytes]);
            tx.write_page(page, image)?;
        }
        Ok(())
    }

    fn resize(&self, len: u64) -> io::Result<()> {
        let (mut staged, size) = (self.staged_mut()?, self.page_size as u64);
        let tx = staged.as_mut().ok_or_else(stopped)?;
        match u32::try_from(len / size) {
            _ if len == self.length(tx) => Ok(()),
            // `truncate` sees to zeros after a shrink, and to a commit that changes only the length.
            Ok(pages) if len.is_multiple_of(size) => Ok(tx.truncate(pages)?),
            _ => {
                Err(invalid(format!("{len} bytes are not a whole number, below 2^32, of {size}-byte pages")))
            }
        }
    }

    fn sync(&self) -> io::Result<()> {
        let mut staged = self.staged_mut()?;
        let ticket = match staged.take_if(|tx| !tx.is_empty()) {
            Some(tx) => {
                let ticket = self.wal.submit(tx.seal()?)?;
                // The next transaction builds on this one at once, so reads need not wait for the disk.
                *staged = Some(self.wal.begin_exclusive()?);
                Some(ticket)
            }
            None => None,
        };
        let lsn = staged.as_ref().ok_or_else(stopped)?.lsn();
        drop(staged);
        Ok(ticket.map_or_else(|| self.wal.wait_for_lsn(lsn), |ticket| ticket.wait().map(drop))?)
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.length(self.staged()?.as_ref().ok_or_else(stopped)?))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.read_at(offset, out)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.write_at(offset, data)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        Ok(self.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.sync()?)
    }

    /// Drops what was not synced, as a crash would, and folds the log into the database.
    fn close(&self) -> Result<(), BackendError> {
        drop(self.staged_mut().map(|mut staged| staged.take()));
        Ok(self.wal.close().map_err(io::Error::from)?)
    }
}

fn invalid(message: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, message)
}

fn stopped() -> io::Error {
    io::Error::other("the database is closed, or an earlier sync failed; reopen it")
}
