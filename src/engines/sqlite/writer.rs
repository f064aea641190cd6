//! A transaction that resizes as a file does.

use rusqlite::ffi::SQLITE_IOERR_TRUNCATE;

use super::failure::{Failure, Outcome};
use crate::{Result, Transaction};

/// Holds the writer's turn.
#[derive(Debug)]
pub(super) struct Writer {
    pub(super) tx: Transaction,
    /// Unlike the transaction's, this can go back to 0.
    page_count: u32,
    /// Whether SQLite has written or truncated.
    touched: bool,
}

impl Writer {
    pub(super) fn new(tx: Transaction) -> Writer {
        Writer { page_count: tx.page_count(), touched: false, tx }
    }

    pub(super) fn page_count(&self) -> u32 {
        self.page_count
    }

    pub(super) fn is_touched(&self) -> bool {
        self.touched
    }

    /// Stages `image`, or only notes the write if there is none.
    pub(super) fn write(&mut self, page: u32, image: Option<&[u8]>) -> Result<()> {
        self.touched = true;
        let Some(image) = image else { return Ok(()) };
        self.grow(page - 1, image.len())?;
        self.tx.write_page(page, image)?;
        self.page_count = self.page_count.max(page);
        Ok(())
    }

    pub(super) fn resize(&mut self, page_count: u32, page_size: usize) -> Result<()> {
        self.touched = true;
        self.grow(page_count, page_size)?;
        if (1..self.page_count).contains(&page_count) {
            self.tx.truncate(page_count)?;
        }
        self.page_count = page_count;
        Ok(())
    }

    /// The transaction, with the size that SQLite left.
    pub(super) fn finish(mut self) -> Outcome<Transaction> {
        match self.page_count {
            pages if pages == self.tx.page_count() => {}
            0 => return Err(Failure::Refused(SQLITE_IOERR_TRUNCATE, "a commit cannot leave no pages")),
            pages => self.tx.truncate(pages)?,
        }
        Ok(self.tx)
    }

    /// Stages zeros for pages that SQLite skips. Recovering the log, stock SQLite would show older
    /// images in their place, and refuse to checkpoint a growth that the frames do not cover.
    fn grow(&mut self, page_count: u32, page_size: usize) -> Result<()> {
        if page_count > self.page_count {
            let zeros = vec![0; page_size];
            (self.page_count + 1..=page_count).try_for_each(|page| self.tx.write_page(page, &zeros))?;
            self.page_count = page_count;
        }
        Ok(())
    }
}
