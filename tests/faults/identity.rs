//! Where LSNs are given out a second time, the identity changes, so that no follower gets a mix.

use std::io::ErrorKind;

use walfold::storage::sim::{Fault, OpKind, SimDisk};
use walfold::{Error, Position, RecoveryMode, Wal};

use crate::common::put;
use crate::rig::*;

/// A log whose second commit is damaged far from its end, and the position after that commit.
fn needing_salvage() -> (SimDisk, Position) {
    let (disk, wal) = fresh();
    put(&wal, &[(1, 1)]);
    put(&wal, &[(1, 2)]);
    let given_up = wal.snapshot().position();
    put(&wal, &(1..=4100).map(|page| (page, 3)).collect::<Vec<_>>());
    disk.flip_bits(LOG, frame(1) as u64 + 100, 1).unwrap();
    (disk, given_up)
}

fn salvage(disk: &SimDisk) -> walfold::Result<Wal> {
    Wal::open(DB, options(disk).recovery(RecoveryMode::Salvage))
}

/// The database is at its first commit, and disowns `given_up` even once it has passed that LSN.
#[track_caller]
fn assert_disowns(wal: &Wal, given_up: Position) {
    assert_eq!(shown(wal), (1, vec![1]));
    assert_eq!(put(wal, &[(1, 9)]), given_up.lsn());
    assert!(matches!(wal.tail(given_up), Err(Error::Gap { .. })));
}

#[test]
fn a_position_from_before_a_salvage_is_refused_wherever_the_power_went() {
    let (disk, given_up) = needing_salvage();
    // The earlier ones only save the stranded bytes.
    for moment in moments(&disk, || salvage(&disk).unwrap()).iter().rev().take(16) {
        cuts(moment, 1).for_each(|image| assert_disowns(&salvage(&image).unwrap(), given_up));
    }
}

#[test]
fn a_position_from_before_a_salvage_is_refused_though_the_first_attempt_failed() {
    let (disk, given_up) = needing_salvage();
    let trial = disk.fork();
    for n in 0..count(&trial, OpKind::Sync, || salvage(&trial).unwrap()) {
        for fault in [Fault::Error(ErrorKind::StorageFull), Fault::LostSync] {
            let failing = disk.fork();
            failing.inject(OpKind::Sync, n..=n, fault);
            assert!(salvage(&failing).is_err());
            assert_disowns(&salvage(&failing).unwrap(), given_up);
            assert_eq!(after_power_cut(&failing), (2, vec![9]));
        }
    }
}

#[test]
fn a_restored_backup_that_renews_its_identity_refuses_the_old_leaders_positions() {
    let disk = SimDisk::new(1);
    let leader = Wal::open("leader.db", options(&disk)).unwrap();
    put(&leader, &[(1, 1)]);
    leader.backup(DB).unwrap();
    put(&leader, &[(1, 2)]);

    drop(Wal::open(DB, options(&disk).renew_database_id(true)).unwrap());
    cuts(&disk, 4).for_each(|image| assert_disowns(&open(&image), leader.snapshot().position()));
}
