//! The transaction that `bench` and `stress` repeat.

use walfold::{Error, Result, Wal};

/// Durably writes `image` to each of `pages`, which no other writer uses.
pub fn commit(wal: &Wal, pages: &[u32], image: &[u8]) -> Result<()> {
    loop {
        let mut tx = wal.begin()?;
        pages.iter().try_for_each(|page| tx.write_page(*page, image))?;
        match wal.commit(tx.seal()?) {
            // Many writers on a tiny log can wait through more checkpoints than it remembers.
            Err(Error::SnapshotTooOld { .. }) => {}
            outcome => return outcome.map(drop),
        }
    }
}
