//! redb equals a `BTreeMap` through power cuts and failing disks.

use std::io::ErrorKind;

use fastrand::Rng;
use walfold::redb::Backend;
use walfold::redb::redb::{self, CompactionMode, Database};
use walfold::storage::sim::{Fault, SimDisk, Survival};
use walfold::{Options, Wal};

use crate::table::{Rows, change, rows, sample};

fn open(disk: &SimDisk, checkpoint_bytes: u64) -> (Wal, Database) {
    let options = Options::default().storage(disk.clone()).checkpoint_bytes(checkpoint_bytes);
    let wal = Wal::open("app.redb", options).unwrap();
    // So small a cache that redb writes pages out, and reads them back, within a transaction.
    let backend = Backend::new(wal.clone()).unwrap();
    (wal, Database::builder().set_cache_size(64 << 10).create_with_backend(backend).unwrap())
}

/// Small edits, and now and then growth by megabytes or the loss of most rows.
fn edit(before: &Rows, rng: &mut Rng) -> Rows {
    let mut after = before.clone();
    match rng.u8(..10) {
        0 | 1 => after.extend((0..30).map(|_| (rng.u32(..100), vec![rng.u8(..); rng.usize(..60_000)]))),
        2 | 3 => after.retain(|_, _| rng.u8(..10) == 0),
        _ => after.extend((0..5).map(|_| (rng.u32(..400), vec![rng.u8(..); rng.usize(..300)]))),
    }
    after
}

#[test]
fn redb_keeps_every_acknowledged_commit_through_power_cuts() {
    let (mut shrinks, mut regrowths, mut cuts_in_compaction) = (0, 0, 0);
    for seed in 0..10 {
        let (mut rng, disk) = (Rng::with_seed(seed), SimDisk::new(seed));
        let (mut acknowledged, mut in_flight) = (Rows::new(), Rows::new());
        for cut in 0..10 {
            let (wal, mut database) = open(&disk, [100 << 10, 1 << 20, 64 << 20][rng.usize(..3)]);
            assert!(database.check_integrity().unwrap(), "seed {seed}, cut {cut}");
            let found = rows(&database);
            assert!(found == acknowledged || found == in_flight, "seed {seed}, cut {cut}");
            (acknowledged, in_flight) = (found.clone(), found);

            disk.inject(None, rng.u64(..2500).., Fault::PowerCut(Survival::Random));
            let (mut size, mut has_shrunk) = (wal.snapshot().page_count(), false);
            loop {
                if rng.u8(..5) == 0 {
                    if database.compact(CompactionMode::Balanced).is_err() {
                        cuts_in_compaction += 1;
                        break;
                    }
                } else {
                    in_flight = edit(&acknowledged, &mut rng);
                    if change(&database, &acknowledged, &in_flight).is_err() {
                        break;
                    }
                    acknowledged = in_flight.clone();
                }
                let before = std::mem::replace(&mut size, wal.snapshot().page_count());
                has_shrunk |= size < before;
                shrinks += u32::from(size < before);
                regrowths += u32::from(has_shrunk && size > before);
            }
            assert!(disk_is_down(&disk), "seed {seed}: a failure before the cut");
            drop((database, wal));
            disk.clear_hooks();
            disk.restart();
        }
    }
    assert!(
        shrinks > 10 && regrowths > 10 && cuts_in_compaction > 3,
        "{shrinks} {regrowths} {cuts_in_compaction}"
    );
}

fn disk_is_down(disk: &SimDisk) -> bool {
    walfold::storage::Storage::sync_dir(disk, "/".as_ref()).is_err()
}

#[test]
fn a_full_disk_reaches_the_caller_and_loses_no_earlier_commit() {
    let disk = SimDisk::new(0);
    let (wal, database) = open(&disk, 64 << 20);
    let kept = sample(10, 100);
    change(&database, &Rows::new(), &kept).unwrap();
    disk.set_capacity(Some(disk.used()));
    let error = change(&database, &kept, &sample(200, 30_000)).unwrap_err();
    assert!(matches!(&error, redb::Error::Io(error) if error.kind() == ErrorKind::StorageFull), "{error}");
    drop((database, wal));

    disk.set_capacity(None);
    assert_eq!(rows(&open(&disk, 64 << 20).1), kept);
}
