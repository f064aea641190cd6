//! Helpers for every test binary.
#![allow(dead_code, reason = "each binary uses its own share")]

use std::time::{Duration, Instant};

use walfold::{GroupCommitConfig, Lsn, Options, Snapshot, TransactionFrameBatch, Wal};

/// Long enough that only a hang reaches it.
pub const HANG: Duration = Duration::from_secs(60);

/// The bytes of the mark that ends each group's write.
pub const MARK: usize = 56;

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

/// Commits each of `commits`, all in one group, so that damage to any can pass for a power cut. The
/// log's `deferred_interval` must be long.
pub fn put_group(wal: &Wal, commits: impl IntoIterator<Item = Vec<(u32, u8)>>) {
    let tickets = Vec::from_iter(commits.into_iter().map(|pages| wal.submit(batch(wal, &pages)).unwrap()));
    let epochs = Vec::from_iter(tickets.into_iter().map(|ticket| ticket.wait().unwrap().epoch()));
    assert!(epochs.iter().all(|epoch| *epoch == epochs[0]));
}

/// Options under which a held ticket stays queued until somebody waits.
pub fn unhurried() -> Options {
    Options::default().group_commit(GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600)))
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
