//! The backend alone, against a vector of bytes.

use std::thread;

use fastrand::Rng;
use walfold::redb::Backend;
use walfold::redb::redb::StorageBackend;
use walfold::storage::sim::{OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, Options, Wal};

use crate::pause::Pause;

fn open(disk: &SimDisk, options: Options) -> (Wal, Backend) {
    let wal = Wal::open("app.redb", options.storage(disk.clone())).unwrap();
    (wal.clone(), Backend::new(wal).unwrap())
}

fn contents(backend: &Backend) -> Vec<u8> {
    let mut bytes = vec![0xee; backend.len().unwrap() as usize];
    backend.read(0, &mut bytes).unwrap();
    bytes
}

#[test]
fn the_backend_is_a_file_that_a_power_cut_takes_back_to_its_last_sync() {
    for seed in 0..40 {
        let (mut rng, mut disk) = (Rng::with_seed(seed), SimDisk::new(seed));
        let page = [512, 4096][seed as usize % 2];
        let options = Options::default().page_size(page).checkpoint_bytes(20 * page as u64);
        let (mut wal, mut backend) = open(&disk, options.clone());
        let (mut file, mut synced) = (Vec::new(), Vec::new());
        for _ in 0..400 {
            let start = rng.usize(..=file.len());
            let range = start..file.len().min(start + rng.usize(..3 * page));
            match rng.u8(..20) {
                0..6 => {
                    rng.fill(&mut file[range.clone()]);
                    backend.write(start as u64, &file[range]).unwrap();
                }
                6..10 => {
                    let mut bytes = vec![0xee; range.len()];
                    backend.read(start as u64, &mut bytes).unwrap();
                    assert!(bytes == file[range], "seed {seed}");
                }
                10..14 => {
                    file.resize(page * rng.usize(1..12), 0);
                    backend.set_len(file.len() as u64).unwrap();
                }
                14..18 => {
                    backend.sync_data().unwrap();
                    synced = file.clone();
                }
                18 => assert_eq!(wal.checkpoint(CheckpointMode::Restart).unwrap().held_by(), None),
                _ => {
                    disk = disk.crash_image(rng.u64(..), Survival::Random);
                    (wal, backend) = open(&disk, options.clone());
                    file = synced.clone();
                }
            }
            assert!(contents(&backend) == file, "seed {seed}");
        }
        backend.close().unwrap();
        assert!(disk.contents("app.redb").unwrap() == synced, "seed {seed}");
    }
}

#[test]
fn a_sync_is_one_commit_or_none_if_nothing_changed() {
    let (wal, backend) = open(&SimDisk::new(0), Options::default());
    let commits = || backend.sync_data().map(|()| wal.durable_lsn().get()).unwrap();
    assert_eq!(commits(), 0);
    backend.set_len(3 * 4096).unwrap();
    assert_eq!([commits(), commits()], [1, 1]);
    backend.write(0, &[1; 320]).unwrap();
    backend.write(8000, &[2; 1000]).unwrap();
    assert_eq!(commits(), 2);
}

#[test]
fn reads_see_a_sync_in_flight_and_do_not_wait_for_it() {
    let disk = SimDisk::new(0);
    let (_wal, backend) = open(&disk, Options::default());
    backend.set_len(4096).unwrap();
    backend.write(0, &[7; 4096]).unwrap();
    thread::scope(|scope| {
        let pause = Pause::at(&disk, OpKind::Sync, "app.redb-wal");
        scope.spawn(|| backend.sync_data().unwrap());
        pause.wait_until_reached();
        assert_eq!(contents(&backend), [7; 4096]);
    });
}

#[test]
fn impossible_requests_are_refused_and_change_nothing() {
    let (_wal, backend) = open(&SimDisk::new(0), Options::default());
    backend.set_len(0).unwrap();
    backend.set_len(4096).unwrap();
    for offset in [4095, 4096, u64::MAX] {
        assert!(backend.read(offset, &mut [0; 2]).is_err() && backend.write(offset, &[1; 2]).is_err());
    }
    for len in [0, 100, 4097, 4096 << 32] {
        assert!(backend.set_len(len).is_err(), "{len}");
    }
    assert_eq!(contents(&backend), [0; 4096]);

    let options = Options::default().storage(SimDisk::new(0)).page_size(8192);
    let error = walfold::redb::open("app.redb", options).unwrap_err();
    assert!(error.to_string().contains("`page_size` of at most 4096"), "{error}");
}

#[test]
fn after_a_refused_sync_no_later_one_succeeds() {
    let (_wal, backend) = open(&SimDisk::new(0), Options::default().max_log_bytes(10_000));
    backend.set_len(4 * 4096).unwrap();
    backend.write(0, &[1; 4 * 4096]).unwrap();
    assert!(backend.sync_data().unwrap_err().to_string().contains("max_log_bytes"));
    assert!(backend.sync_data().is_err() && backend.len().is_err());
}
