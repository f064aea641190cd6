//! What a reopened log shows, and what it goes on showing.

use std::io::ErrorKind;
use std::path::Path;

use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::storage::{OpenMode, Storage};
use walfold::{
    CheckpointMode, Error, FrameSubmission, TransactionFrameBatch, Wal, WalFile, WalFileOptions,
    write_consolidated_frames,
};

use crate::common::put;
use crate::history::History;
use crate::rig::*;

#[test]
fn an_abandoned_transaction_leaves_nothing_for_the_next_commit_to_carry() {
    for way in ["dropped", "rolled back", "sealed and dropped", "in conflict"] {
        for pages in [1, 40, 5000] {
            let (disk, wal) = fresh();
            let mut tx = wal.begin().unwrap();
            (1..=pages).for_each(|page| tx.write_page(page, &[9; PAGE]).unwrap());
            put(&wal, &[(1, 1)]);
            match way {
                "dropped" => drop(tx),
                "rolled back" => tx.rollback().unwrap(),
                "sealed and dropped" => drop(tx.seal().unwrap()),
                _ => assert!(wal.commit(tx.seal().unwrap()).unwrap_err().is_conflict()),
            }
            put(&wal, &[(3, 2)]);
            for image in cuts(&disk, 0) {
                let recovered = open(&image);
                assert_eq!(shown(&recovered), (2, vec![1, 0, 2]), "{pages} pages, {way}");
                assert_eq!(recovered.recovery_report().valid_frames(), 2);
            }
        }
    }
}

#[test]
fn valid_frames_without_a_commit_do_not_join_the_next_one() {
    for uncommitted in 1..5 {
        for new_pages in 1..=5 {
            let (disk, wal) = fresh();
            put(&wal, &[(1, 1)]);
            put(&wal, &[(1, 9), (2, 9), (3, 9), (4, 9), (5, 9)]);
            drop(wal);
            disk.set_contents(LOG, &disk.contents(LOG).unwrap()[..frame(1 + uncommitted)]);

            let wal = open(&disk);
            let report = wal.recovery_report();
            assert_eq!((report.valid_frames(), report.committed_frames()), (1 + uncommitted as u64, 1));
            put(&wal, &(6..6 + new_pages).map(|page| (page, 2)).collect::<Vec<_>>());
            let expected = [vec![1, 0, 0, 0, 0], vec![2; new_pages as usize]].concat();
            assert_eq!(shown(&wal), (2, expected.clone()));
            assert_eq!(after_power_cut(&disk), (2, expected));
        }
    }
}

#[test]
fn a_failed_read_while_opening_is_an_error_and_never_the_end_of_the_log() {
    let (disk, wal) = fresh();
    let mut history = History::varied(&wal);
    history.put(&wal, &(1..600).map(|page| (page, 6)).collect::<Vec<_>>());
    drop(wal);
    for mode in MODES {
        let open_on = |disk: &SimDisk| Wal::open(DB, options(disk).recovery(mode));
        let trial = disk.fork();
        for n in 0..count(&trial, OpKind::Read, || open_on(&trial)) {
            let failing = disk.fork();
            failing.inject(OpKind::Read, n..=n, Fault::Error(ErrorKind::Other));
            assert!(matches!(open_on(&failing), Err(Error::Io { action: "read", .. })), "read {n}");
            assert!(files(&failing) == files(&disk), "read {n}");
            assert_eq!(shown(&open(&failing)), history.last());
        }
    }
}

#[test]
fn a_failed_read_in_any_part_of_a_long_log_is_an_error() {
    let (disk, wal) = fresh();
    let pages: Vec<_> = (1..=1000).map(|page| (page, 1)).collect();
    (0..34).for_each(|n| assert_eq!(put(&wal, &pages).get(), n + 1));
    drop(wal);
    for bad_byte in [1 << 20, 20 << 20, 33 << 20] {
        disk.add_hook(move |_, op| {
            let hit = (op.offset()..op.offset() + op.length() as u64).contains(&bad_byte);
            Ok((op.kind() == OpKind::Read && hit).then_some(Fault::Error(ErrorKind::Other)))
        });
        assert!(matches!(Wal::open(DB, options(&disk)), Err(Error::Io { action: "read", .. })));
        disk.clear_hooks();
    }
    assert_eq!(open(&disk).durable_lsn().get(), 34);
}

#[test]
fn any_other_failure_while_opening_loses_nothing() {
    let (disk, wal) = fresh();
    let history = History::varied(&wal);
    drop(wal);
    let trial = disk.fork();
    for n in 0..count(&trial, None, || open(&trial)) {
        let failing = disk.fork();
        failing.inject(None, n..=n, Fault::Error(ErrorKind::Other));
        assert!(matches!(Wal::open(DB, options(&failing)), Err(Error::Io { .. })), "I/O {n}");
        cuts(&failing, 4).for_each(|image| history.assert_recovers(&image, history.last().0));
        history.assert_recovers(&failing, history.last().0);
    }
}

#[test]
fn short_reads_and_writes_change_nothing() {
    let disk = SimDisk::new(1);
    disk.inject(None, .., Fault::Short(13));
    let history = History::varied(&open(&disk));
    assert_eq!(shown(&open(&disk)), history.last());
    assert_eq!(after_power_cut(&disk), history.last());
}

#[test]
fn what_a_reopening_shows_after_a_kill_survives_a_power_cut() {
    let (disk, wal) = fresh();
    let killed = moments(&disk, || {
        History::varied(&wal);
        wal.close().unwrap();
    });
    for (n, moment) in killed.iter().enumerate() {
        for read_only in [false, true] {
            let disk = moment.fork();
            let seen = shown(&Wal::open(DB, options(&disk).read_only(read_only)).unwrap());
            for image in cuts(&disk, 4) {
                assert_eq!(shown(&open(&image)), seen, "killed at I/O {n}, read-only: {read_only}");
            }
        }
    }
}

#[test]
fn a_database_that_its_maker_never_synced_is_durable_once_opened() {
    for read_only in [false, true] {
        let disk = SimDisk::new(1);
        disk.open(Path::new(DB), OpenMode::Create).unwrap().write_at(&[5; 2 * PAGE], 0).unwrap();
        disk.sync_dir(Path::new("/")).unwrap();
        let wal = Wal::open(DB, options(&disk).read_only(read_only)).unwrap();
        assert_eq!(shown(&wal), (1, vec![5, 5]));
        assert_eq!(after_power_cut(&disk), (1, vec![5, 5]));
    }
}

#[test]
fn new_files_keep_their_names_and_their_first_commit_through_a_power_cut() {
    let disk = SimDisk::new(1);
    // Also where the files were left by a process that was killed while it created them.
    for moment in moments(&disk, || open(&disk)) {
        for disk in cuts(&moment, 8).chain([moment.fork()]) {
            put(&open(&disk), &[(1, 1), (2, 1)]);
            assert_eq!(after_power_cut(&disk), (1, vec![1, 1]));
        }
    }
}

#[test]
fn a_new_bare_log_keeps_its_name_through_a_power_cut() {
    let open_log =
        |disk: &SimDisk| WalFile::open(LOG, WalFileOptions::default().storage(disk.clone())).unwrap();
    let disk = SimDisk::new(1);
    let batch = TransactionFrameBatch::seal(4096, 1, [FrameSubmission::new(1, &[1; 4096])]).unwrap();
    write_consolidated_frames(&mut open_log(&disk), &[batch]).unwrap();
    assert_eq!(open_log(&disk.crash_image(0, Survival::Nothing)).durable_lsn().get(), 1);
}

/// SQLite deletes the log of an empty database file.
#[test]
fn the_database_file_is_never_empty_behind_a_commit_that_was_shown() {
    let is_marked = |disk: &SimDisk| !disk.crash_image(0, Survival::Nothing).contents(DB).unwrap().is_empty();
    let (disk, wal) = fresh();
    let killed = moments(&disk, || put(&wal, &[(1, 1)]));
    assert!(is_marked(&disk));
    for moment in killed {
        let committed = open(&moment).durable_lsn().get() == 1;
        assert_eq!(is_marked(&moment), committed);
    }
}

#[test]
fn the_lsn_never_goes_back_when_the_power_goes_while_recovering_from_a_kill() {
    let (disk, wal) = fresh();
    let history = History::varied(&wal);
    for killed in moments(&disk, || wal.checkpoint(CheckpointMode::Truncate).unwrap()) {
        for moment in moments(&killed, || open(&killed)) {
            cuts(&moment, 100).for_each(|image| history.assert_recovers(&image, history.last().0));
        }
    }
}

#[test]
fn a_commit_dropped_behind_a_torn_one_never_returns_when_that_is_written_again() {
    // The longer one ends with a sector, so that writing it again cannot touch the commit behind it.
    assert_eq!(frame(20) % 512, 0);
    for (frames, torn_frame) in [(2, 1), (2, 2), (19, 1), (19, 19)] {
        let (disk, wal) = fresh();
        let torn: Vec<_> = (2..2 + frames).map(|page| (page, 2)).collect();
        put(&wal, &[(1, 1)]);
        let _group = (submit(&wal, &torn), submit(&wal, &[(1, 9)]));
        wal.force_flush().unwrap();
        drop(wal);
        disk.flip_bits(LOG, frame(torn_frame) as u64 + 600, 0xff).unwrap();

        let wal = open(&disk);
        assert_eq!((shown(&wal), wal.recovery_report().stranded_commits()), ((1, vec![1]), 1));
        let rewritten = (2, [vec![1], vec![2; torn.len()]].concat());
        for moment in moments(&disk, || put(&wal, &torn)) {
            for image in cuts(&moment, 200) {
                let state = shown(&open(&image));
                assert!(state == (1, vec![1]) || state == rewritten, "{state:?}");
            }
        }
        assert_eq!(after_power_cut(&disk), rewritten);
    }
}
