//! An online backup is one moment of the database, and starts a follower.

use std::io::ErrorKind;

use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};

use crate::common::{eventually, fills, put};
use crate::pause::Pause;
use crate::rig::*;

#[test]
fn a_backup_under_load_is_the_state_at_its_lsn_and_a_follower_catches_up_from_it() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk).checkpoint_bytes(40 * FRAME));
    let ((start, mut tail), commits) = under_load(&wal, || {
        eventually("the log is reused", || wal.metrics().snapshot().resets() > 2);
        let tail = wal.tail_from_now().unwrap();
        let pause = Pause::at(&disk, OpKind::Open, "copy.db-partial");
        let backup = std::thread::spawn({
            let wal = wal.clone();
            move || wal.backup("copy.db").unwrap()
        });
        pause.wait_until_reached();
        let goal = wal.durable_lsn().get() + 200;
        eventually("commits go on", || wal.durable_lsn().get() > goal);
        pause.resume();
        (backup.join().unwrap(), tail)
    });
    let copy = follower_on(&disk.crash_image(0, Survival::Nothing));
    assert_eq!((position(&copy), fills(&copy)), (start, model(&commits, start.lsn())));
    while tail.position() != position(&wal) {
        copy.apply(&next(&mut tail)).unwrap();
    }
    copy.force_flush().unwrap();
    assert_eq!((position(&copy), fills(&copy)), (position(&wal), model(&commits, wal.durable_lsn())));
}

#[test]
fn a_backup_of_an_empty_database_starts_a_follower() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    let start = wal.backup("copy.db").unwrap();
    put(&wal, &[(2, 2)]);
    let copy = follower_on(&disk);
    apply_all(&copy, &history(&wal, start));
    assert_eq!((position(&copy), fills(&copy)), (position(&wal), vec![0, 2]));
}

#[test]
fn a_backup_overwrites_no_file() {
    let disk = SimDisk::new(1);
    let wal = leader_with(options(&disk));
    put(&wal, &[(1, 1)]);
    for taken in ["a.db", "b.db-wal", "c.db-partial"] {
        disk.set_contents(taken, b"mine");
    }
    let contents =
        || disk.files().into_iter().map(|file| (disk.contents(&file).unwrap(), file)).collect::<Vec<_>>();
    let before = contents();
    for path in ["a.db", "b.db", "c.db", "app.db", LOG] {
        assert_eq!(wal.backup(path).unwrap_err().io_kind(), Some(ErrorKind::AlreadyExists), "{path}");
    }
    assert!(contents() == before);
}

#[test]
fn a_backup_that_fails_or_loses_power_at_any_step_is_whole_or_absent() {
    for fault in [Fault::Error(ErrorKind::StorageFull), Fault::PowerCut(Survival::Random)] {
        for step in 0.. {
            let disk = SimDisk::new(step);
            let wal = leader_with(options(&disk));
            put(&wal, &[(1, 1), (2, 2)]);
            disk.inject(None, step..=step, fault);
            let finished = wal.backup("copy.db").is_ok();
            disk.clear_hooks();
            disk.restart();
            if disk.contents("copy.db").is_ok() {
                let copy = follower_on(&disk);
                assert_eq!((position(&copy), fills(&copy)), (position(&wal), vec![1, 2]), "step {step}");
            } else if matches!(fault, Fault::Error(_)) {
                assert_eq!(disk.files().len(), 3, "step {step} left {disk:?}");
                assert_eq!(put(&wal, &[(1, 3)]), wal.backup("copy.db").unwrap().lsn());
            }
            if finished {
                assert!(step > 5 && disk.contents("copy.db").is_ok());
                break;
            }
        }
    }
}
