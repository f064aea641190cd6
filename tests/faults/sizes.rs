//! Extreme page sizes and offsets, and shrinking and growing, against a model.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use walfold::storage::sim::SimDisk;
use walfold::{CheckpointMode, Options, Snapshot, Wal};

use crate::common::{put, read};
use crate::history::History;
use crate::rig::*;

/// The size, and the fill of each page that is not zeros.
#[derive(Clone, Default)]
struct Model(u32, BTreeMap<u32, u8>);

/// The first pages, and those around SQLite's lock page at 1 GiB, 2 GiB and 4 GiB.
fn edges(page_size: usize) -> Vec<u32> {
    let starts = [1u64 << 30, 2 << 30, 4 << 30].map(|offset| (offset / page_size as u64) as u32 + 1);
    [2].into_iter().chain(starts).flat_map(|page| page - 1..=page + 1).collect()
}

#[track_caller]
fn assert_equals(wal: &Wal, snapshot: &Snapshot, model: &Model) {
    assert_eq!(snapshot.page_count(), model.0);
    for page in edges(wal.page_size()).into_iter().filter(|page| *page <= model.0) {
        let fill = model.1.get(&page).copied().unwrap_or(0);
        assert!(read(wal, snapshot, page) == vec![fill; wal.page_size()], "page {page} is not {fill}");
    }
}

fn wander(path: &Path, options: &Options, page_size: usize, seed: u64, steps: u8) {
    let open = || Wal::open(path, options.clone().page_size(page_size)).unwrap();
    let (mut rng, pages, mut wal) = (fastrand::Rng::with_seed(seed), edges(page_size), open());
    let mut model = Model(*pages.last().unwrap(), pages.iter().map(|page| (*page, 255)).collect());
    put(&wal, &model.1.clone().into_iter().collect::<Vec<_>>());
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    // It caps checkpoints, which then copy only part of the log.
    let mut reader: Option<(Snapshot, Model)> = None;
    for fill in 1..=steps {
        let page = *rng.choice(&pages).unwrap();
        match rng.u8(..10) {
            0..=3 => {
                put(&wal, &[(page, fill)]);
                model.0 = model.0.max(page);
                model.1.insert(page, fill);
            }
            4 | 5 if page != model.0 => {
                let mut tx = wal.begin().unwrap();
                tx.set_page_count(page).unwrap();
                wal.commit(tx.seal().unwrap()).unwrap();
                model.0 = page;
                model.1.retain(|kept, _| *kept <= page);
            }
            6 => reader = Some((wal.snapshot(), model.clone())),
            7 => {
                reader = None;
                drop(wal);
                wal = open();
            }
            _ => drop(wal.checkpoint(rng.choice(CHECKPOINTS).unwrap()).unwrap()),
        }
        assert_equals(&wal, &wal.snapshot(), &model);
        reader.iter().for_each(|(snapshot, model)| assert_equals(&wal, snapshot, model));
    }
    wal.close().unwrap();
    let wal = open();
    assert_equals(&wal, &wal.snapshot(), &model);
}

#[test]
fn pages_at_the_lock_page_and_past_four_gibibytes_equal_the_model() {
    for page_size in [512, 65536] {
        for seed in 0..8 {
            wander(Path::new(DB), &options(&SimDisk::new(seed)), page_size, seed, 80);
        }
    }
}

/// The files are sparse, and take little room.
#[test]
fn pages_at_the_lock_page_and_past_four_gibibytes_equal_the_model_on_real_files() {
    for page_size in [512, 65536] {
        let dir = tempfile::tempdir().unwrap();
        wander(&dir.path().join(DB), &Options::default().reader_patience(Duration::ZERO), page_size, 1, 30);
    }
}

#[test]
fn no_old_page_returns_when_the_power_goes_between_a_shrink_a_partial_checkpoint_and_growth() {
    for reader_before_step in 0..3 {
        let (disk, wal) = fresh();
        History::varied(&wal).assert_survives_cuts(&disk, &wal, |history| {
            let mut readers = vec![wal.snapshot()];
            history.shrink(&wal, 1);
            readers.push(wal.snapshot());
            history.put(&wal, &[(4, 7)]);
            readers.push(wal.snapshot());
            history.put(&wal, &[(9, 8)]);
            readers.drain(..reader_before_step);
            assert_eq!(wal.checkpoint(CheckpointMode::Passive).unwrap().lsn(), readers[0].lsn());
            drop(readers);
            assert!(wal.checkpoint(CheckpointMode::Restart).unwrap().was_reset());
            assert_eq!(shown(&wal).1, [5, 0, 0, 7, 0, 0, 0, 0, 8]);
        });
    }
}
