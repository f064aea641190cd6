//! Writes and syncs that fail: the log is poisoned, and reopening recovers.

use std::io::ErrorKind;
use std::sync::mpsc;

use walfold::storage::sim::{Fault, OpKind, SimDisk};
use walfold::{
    CheckpointMode, ConsolidationPhase, Error, FrameSubmission, TransactionFrameBatch, Wal, WalFile,
    WalFileOptions, write_consolidated_frames,
};

use crate::common::{HANG, batch, eventually, put};
use crate::history::History;
use crate::pause::Pause;
use crate::rig::*;

fn blind_batch() -> TransactionFrameBatch {
    TransactionFrameBatch::seal(PAGE, 1, [FrameSubmission::new(1, &[9; PAGE])]).unwrap()
}

/// Every call fails at once, and neither they nor the end of the log touch the disk.
#[track_caller]
pub fn assert_poisoned(disk: &SimDisk, wal: Wal, closes: bool) {
    let (touched, durable) = (changes(disk) + disk.count(OpKind::Sync), wal.durable_lsn());
    let mut results = vec![
        wal.begin().map(drop),
        wal.begin_exclusive().map(drop),
        wal.commit(blind_batch()).map(drop),
        wal.try_submit(&blind_batch()).map(drop),
        wal.force_flush().map(drop),
        wal.backup("backup.db").map(drop),
    ];
    results.extend(CHECKPOINTS.map(|mode| wal.checkpoint(mode).map(drop)));
    results.extend(closes.then(|| wal.close()));
    for (call, result) in results.iter().enumerate() {
        assert!(matches!(result, Err(Error::Poisoned { .. })), "call {call}: {result:?}");
    }
    assert_eq!(wal.durable_lsn(), durable);
    drop(wal);
    assert_eq!(changes(disk) + disk.count(OpKind::Sync), touched);
}

/// A database's life from its first commit, up to the first error.
pub fn live(wal: &Wal, history: &mut History) -> walfold::Result<()> {
    history.submit(wal, &[(1, 1), (2, 1)]).wait()?;
    for (mode, fill) in CHECKPOINTS.into_iter().zip(2..) {
        let _first = history.submit(wal, &[(1, fill), (u32::from(fill) + 1, fill)]);
        history.submit(wal, &[(2, fill)]).wait()?;
        wal.checkpoint(mode)?;
    }
    Ok(())
}

/// Gives `fault` to each operation of `kind` in turn, once, and shows the aftermath to `check`.
fn fail_each(kind: OpKind, fault: Fault, check: impl Fn(&SimDisk, Wal, &History)) {
    let (disk, wal) = fresh();
    for n in 0..count(&disk, kind, || live(&wal, &mut History::new()).unwrap()) {
        let ((disk, wal), mut history) = (fresh(), History::new());
        disk.inject(kind, n..=n, fault);
        let error = live(&wal, &mut history).unwrap_err();
        assert!(matches!(error, Error::OutcomeUnknown { .. } | Error::Io { .. }), "{kind:?} {n}: {error}");
        check(&disk, wal, &history);
    }
}

#[test]
fn one_failed_write_or_sync_poisons_the_log_though_later_ones_would_succeed() {
    for kind in [OpKind::Sync, OpKind::Write, OpKind::SetSize] {
        for closes in [false, true] {
            fail_each(kind, Fault::Error(ErrorKind::Other), |disk, wal, history| {
                let acknowledged = wal.durable_lsn().get();
                assert_poisoned(disk, wal, closes);
                cuts(disk, 4).for_each(|image| history.assert_recovers(&image, acknowledged));
                history.assert_recovers(disk, acknowledged);
            });
        }
    }
}

#[test]
fn an_interrupted_sync_is_not_retried() {
    fail_each(OpKind::Sync, Fault::Error(ErrorKind::Interrupted), |disk, wal, _| {
        assert_poisoned(disk, wal, true)
    });
}

#[test]
fn a_bare_log_refuses_everything_after_a_failed_sync() {
    let disk = SimDisk::new(1);
    let mut log =
        WalFile::open(LOG, WalFileOptions::default().storage(disk.clone()).page_size(PAGE)).unwrap();
    disk.inject(OpKind::Sync, 0..1, Fault::LostSync);
    assert!(matches!(
        write_consolidated_frames(&mut log, &[blind_batch()]),
        Err(Error::OutcomeUnknown { .. })
    ));
    assert!(matches!(write_consolidated_frames(&mut log, &[blind_batch()]), Err(Error::Poisoned { .. })));
    assert!(matches!(log.reset(), Err(Error::Poisoned { .. })));
    assert_eq!(log.durable_lsn().get(), 0);
}

#[test]
fn commits_after_a_sync_that_left_its_data_in_the_cache_survive_a_power_cut() {
    fail_each(OpKind::Sync, Fault::LostSync, |disk, wal, history| {
        let acknowledged = wal.durable_lsn().get();
        drop(wal);
        history.assert_recovers(&disk.fork(), acknowledged);
        let wal = open(disk);
        let (lsn, mut fills) = shown(&wal);
        assert_eq!(after_power_cut(disk), (lsn, fills.clone()));
        put(&wal, &[(1, 50)]);
        fills[0] = 50;
        assert_eq!(after_power_cut(disk), (lsn + 1, fills.clone()));
        wal.checkpoint(CheckpointMode::Truncate).unwrap();
        assert_eq!(after_power_cut(disk), (lsn + 1, fills));
    });
}

#[test]
fn a_full_group_or_a_larger_transaction_left_in_the_cache_is_written_again() {
    for (commits, pages) in [(40, 100), (1, 5000)] {
        let disk = logged(1);
        let wal = open(&disk);
        disk.inject(OpKind::Sync, 0..1, Fault::LostSync);
        let pages: Vec<_> = (1..=pages).map(|page| (page, 2)).collect();
        let group: Vec<_> = (0..commits).map(|_| submit(&wal, &pages)).collect();
        assert!(wal.force_flush().is_err());
        drop((group, wal));

        let wal = open(&disk);
        assert_eq!(put(&wal, &[(1, 3)]).get(), commits + 2);
        assert_eq!(after_power_cut(&disk), shown(&wal));
    }
}

#[test]
fn a_full_disk_says_so_keeps_earlier_commits_and_works_again_once_there_is_room() {
    for checkpoints in [false, true] {
        for spare_blocks in (0..40).step_by(3) {
            let ((disk, wal), mut history) = (fresh(), History::new());
            disk.set_capacity(Some(disk.used() + spare_blocks * 4096));
            let error = (1..=100u8).find_map(|n| {
                let pages = [0, 1, 2].map(|page| (u32::from(n) * 3 + page, n));
                let committed = wal.commit(batch(&wal, &pages)).map(|_| history.note(&pages));
                let checkpoint = || wal.checkpoint(CheckpointMode::Restart).map(drop);
                committed.and_then(|()| if checkpoints { checkpoint() } else { Ok(()) }).err()
            });
            let error = error.expect("the disk never filled");
            assert_eq!(error.io_kind(), Some(ErrorKind::StorageFull));
            assert!(error.to_string().contains("cannot write /app.db"), "{error}");
            assert_eq!(shown(&wal), history.last());

            // Opening needs no room.
            history.assert_recovers(&disk.fork(), history.last().0);
            disk.set_capacity(None);
            history.put(&wal, &[(1, 200)]);
            assert_eq!(after_power_cut(&disk), history.last());
        }
    }
}

#[test]
fn a_flusher_that_waits_out_a_reset_acknowledges_nothing_if_the_reset_fails() {
    // The flusher races the poisoning, and may lose by luck.
    for kind in [OpKind::Write, OpKind::Sync].repeat(20) {
        let disk = logged(2);
        let wal = open(&disk);
        let (writer, (tell, pauses)) = (wal.clone(), mpsc::channel());
        let hooked = disk.clone();
        // A commit during the first copy leaves the reset something to copy with flushing paused.
        before(&disk, OpKind::Sync, DB, move || {
            put(&writer, &[(3, 3)]);
            let pause = Pause::at(&hooked, kind, DB);
            hooked.add_hook(move |_, op| {
                Ok((op.kind() == kind && op.path().ends_with(DB)).then_some(Fault::Error(ErrorKind::Other)))
            });
            tell.send(pause).unwrap();
        });
        let checkpoint = spawn(&wal, |wal| wal.checkpoint(CheckpointMode::Restart));
        let pause = pauses.recv_timeout(HANG).unwrap();
        pause.wait_until_reached();
        let flusher = spawn(&wal, |wal| wal.commit(blind_batch()));
        eventually("it has taken its group", || wal.epoch().1 == ConsolidationPhase::Flushing);
        pause.resume();

        assert!(matches!(finish(checkpoint).unwrap(), Err(Error::Io { .. })));
        assert!(matches!(finish(flusher).unwrap(), Err(Error::OutcomeUnknown { .. })));
        assert_poisoned(&disk, wal, true);
        disk.clear_hooks();
        assert_eq!(shown(&open(&disk)), (3, vec![1, 2, 3]));
    }
}
