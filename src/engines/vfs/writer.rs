//! A transaction that resizes as a file does.

use super::codes::IOERR_TRUNCATE;
use super::failure::{Failure, Outcome};
use super::first_page::{HEADER_LEN, Header};
use crate::{Result, Transaction};

/// Holds the writer's turn.
#[derive(Debug)]
pub(super) struct Writer {
    pub(super) tx: Transaction,
    /// Unlike the transaction's, this can go back to 0.
    page_count: u32,
}

impl Writer {
    pub(super) fn new(tx: Transaction) -> Writer {
        Writer { page_count: tx.page_count(), tx }
    }

    pub(super) fn page_count(&self) -> u32 {
        self.page_count
    }

    /// `None` for an empty database.
    pub(super) fn header(&self) -> Result<Option<Header>> {
        (self.page_count > 0).then(|| self.first_page().map(|page| Header::of(&page))).transpose()
    }

    pub(super) fn write_header(&mut self, header: Header) -> Result<()> {
        let mut page = self.first_page()?;
        page[..HEADER_LEN].copy_from_slice(&header.0);
        self.write(1, &page)
    }

    fn first_page(&self) -> Result<Vec<u8>> {
        let mut page = vec![0; self.tx.page_size()];
        self.tx.read_page(1, &mut page).map(|()| page)
    }

    pub(super) fn write(&mut self, page: u32, image: &[u8]) -> Result<()> {
        self.grow(page.saturating_sub(1))?;
        self.tx.write_page(page, image)?;
        self.page_count = self.page_count.max(page);
        Ok(())
    }

    pub(super) fn resize(&mut self, page_count: u32) -> Result<()> {
        self.grow(page_count)?;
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
            0 => return Err(Failure::refused(IOERR_TRUNCATE, "a commit cannot leave no pages")),
            pages => self.tx.truncate(pages)?,
        }
        Ok(self.tx)
    }

    /// Stages zeros for pages that SQLite skips. Recovering the log, stock SQLite would show older
    /// images in their place, and refuse to checkpoint a growth that the frames do not cover.
    fn grow(&mut self, page_count: u32) -> Result<()> {
        if page_count > self.page_count {
            let zeros = vec![0; self.tx.page_size()];
            (self.page_count + 1..=page_count).try_for_each(|page| self.tx.write_page(page, &zeros))?;
            self.page_count = page_count;
        }
        Ok(())
    }
}
