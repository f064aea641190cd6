//! Helpers for every test binary.
#![allow(dead_code, reason = "each binary uses its own share")]

use std::time::{Duration, Instant};

use walfold::{Lsn, Snapshot, TransactionFrameBatch, Wal};

/// Long enough that only a hang reaches it.
pub const HANG: Duration = Duration::from_secs(60);

/// A transaction that fills each page with its byte.
pub fn batch(wal: &Wal, pages: &[(u32, u8)]) -> TransactionFrameBatch {
    let mut tx = wal.begin().unwrap();
    for (page, fill) in pages {
        tx.write_page(*page, &vec![*fill; wal.page_size()]).unwrap();
    }
    tx.seal().unwrap()
}

/// Commits [`batch`].
pub fn put(wal: &Wal, pages: &[(u32, u8)]) -> Lsn {
    wal.commit(batch(wal, pages)).unwrap().lsn()
}

pub fn read(wal: &Wal, snapshot: &Snapshot, page: u32) -> Vec<u8> {
    let mut image = vec![0xee; wal.page_size()];
    snapshot.read_page(page, &mut image).unwrap();
    image
}

/// The byte that fills each page of the snapshot.
pub fn fills_at(wal: &Wal, snapshot: &Snapshot) -> Vec<u8> {
    let fill = |page| {
        let image = read(wal, snapshot, page);
        assert!(image.iter().all(|byte| *byte == image[0]), "page {page} is a mix");
        image[0]
    };
    (1..=snapshot.page_count()).map(fill).collect()
}

/// The byte that fills each page now.
pub fn fills(wal: &Wal) -> Vec<u8> {
    fills_at(wal, &wal.snapshot())
}

/// Waits for another thread to bring `what` about.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + HANG;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}
