//! Archiving and restoring a database, and one commit, that are far larger than the memory they take.

use walfold::archive::{self, Archive, ArchiveOptions, RestorePoint};
use walfold::{Options, Wal};

use crate::common::HANG;
use crate::meter::{MIB, Meter};

#[test]
fn neither_a_large_commit_nor_a_large_snapshot_takes_more_memory() {
    let (meter, dir) = (Meter::take(), tempfile::tempdir().unwrap());
    let store = |name| archive::open_url(&format!("file://{}/{name}", dir.path().display())).unwrap();
    let wal = Wal::open(dir.path().join("app.db"), Options::default()).unwrap();
    let start = |name| {
        Archive::start(&wal, store(name), ArchiveOptions::default().max_backlog_bytes(16 << 20)).unwrap()
    };
    let (archive, mut tx, mut rng, mut image) =
        (start("commit"), wal.begin().unwrap(), fastrand::Rng::with_seed(1), [0; 4096]);
    for page in 1..=(200 * MIB / 4096) as u32 {
        rng.fill(&mut image);
        tx.write_page(page, &image).unwrap();
    }
    let batch = tx.seal().unwrap();
    let (status, usage) = meter.measure(|| wal.commit(batch).and_then(|_| archive.close(HANG)).unwrap());
    assert!(status.last_gap().is_none() && usage.peak < 64 * MIB, "{status:?} {usage:?}");
    let (_, usage) = meter.measure(|| start("snapshot").close(HANG).unwrap());
    assert!(usage.peak < 32 * MIB, "{usage:?}");
    for name in ["commit", "snapshot"] {
        let (restored, usage) = meter.measure(|| {
            archive::restore(store(name), dir.path().join(format!("{name}.db")), RestorePoint::Latest)
        });
        assert!(restored.unwrap().lsn() == wal.durable_lsn() && usage.peak < 48 * MIB, "{usage:?}");
    }
}
