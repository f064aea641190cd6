//! Checkpoints and resets, against commits, readers and power cuts.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Mutex, mpsc};

use walfold::CheckpointMode::{Passive, Restart};
use walfold::storage::sim::{OpKind, SimDisk};

use crate::common::{HANG, eventually, fills_at, put};
use crate::history::History;
use crate::rig::*;

/// Holds the `n`-th coming operation until the sender is dropped. The receiver hears whether the
/// database has been synced by then.
fn pause_nth(disk: &SimDisk, n: u64) -> (mpsc::Receiver<bool>, mpsc::Sender<()>) {
    let ((tell, reached), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    let (seen, syncs, resumed) = (AtomicU64::new(0), AtomicU64::new(0), Mutex::new(resumed));
    disk.add_hook(move |_, op| {
        if seen.fetch_add(1, SeqCst) == n {
            let _ = (tell.send(syncs.load(SeqCst) > 0), resumed.lock().unwrap().recv());
        }
        syncs.fetch_add((op.kind() == OpKind::Sync && op.path().ends_with(DB)).into(), SeqCst);
        Ok(None)
    });
    (reached, resume)
}

#[test]
fn a_checkpoint_paused_at_any_io_skips_no_commit_made_meanwhile() {
    for mode in CHECKPOINTS {
        let (disk, wal) = fresh();
        History::varied(&wal);
        for n in 0..count(&disk, None, || wal.checkpoint(mode)) {
            let (disk, wal) = fresh();
            let mut history = History::varied(&wal);
            let (reached, resume) = pause_nth(&disk, n);
            let paused = spawn(&wal, move |wal| wal.checkpoint(mode));
            let is_resetting = reached.recv_timeout(HANG).unwrap();

            // The rival flushes this commit, and then wants to reset under the paused checkpoint.
            let first = history.submit(&wal, &[(2, 20), (9, 20)]);
            let rival = spawn(&wal, |wal| wal.checkpoint(Restart));
            if !is_resetting {
                eventually("the rival has flushed", || wal.durable_lsn() >= first.lsn());
                history.put(&wal, &[(3, 21)]);
            }
            let last = history.submit(&wal, &[(4, 22)]);
            drop(resume);
            finish(paused).unwrap().unwrap();
            finish(rival).unwrap().unwrap();
            last.wait().unwrap();

            assert_eq!(shown(&wal), history.last(), "{mode:?}, I/O {n}");
            assert!(wal.checkpoint(Restart).unwrap().was_reset());
            assert_eq!(after_power_cut(&disk), history.last(), "{mode:?}, I/O {n}");
        }
    }
}

#[test]
fn no_prefix_of_the_old_log_is_replayed_when_new_frames_outrun_the_header() {
    let (disk, wal) = fresh();
    let mut history = History::new();
    (1..=10).for_each(|n| history.put(&wal, &[(1, n), (u32::from(n) + 1, n)]));
    history.assert_survives_cuts(&disk, &wal, |history| {
        assert!(wal.checkpoint(Restart).unwrap().was_reset());
        let _group: Vec<_> = (11..=16).map(|n| history.submit(&wal, &[(1, n), (2, n)])).collect();
        wal.force_flush().unwrap();
    });
}

#[test]
fn a_power_cut_at_any_io_of_a_checkpoint_keeps_every_transaction_whole() {
    for mode in CHECKPOINTS {
        let (disk, wal) = fresh();
        History::varied(&wal).assert_survives_cuts(&disk, &wal, |history| {
            let _queued = history.submit(&wal, &[(2, 6), (9, 6)]);
            assert_eq!(wal.checkpoint(mode).unwrap().was_reset(), mode != Passive);
            history.put(&wal, &[(1, 7), (4, 7)]);
        });
    }
}

#[test]
fn a_power_cut_at_any_io_of_closing_keeps_every_transaction_whole() {
    let (disk, wal) = fresh();
    History::varied(&wal).assert_survives_cuts(&disk, &wal, |history| {
        let _queued = history.submit(&wal, &[(2, 6), (9, 6)]);
        wal.close().unwrap();
    });
    assert_eq!(disk.contents(LOG).unwrap().len(), 32);
}

#[test]
fn a_reader_that_caps_the_copy_and_then_leaves_allows_no_early_reset() {
    for mode in CHECKPOINTS {
        for leaves_at in [OpKind::Read, OpKind::Write, OpKind::Sync] {
            let (disk, wal) = fresh();
            let mut history = History::varied(&wal);
            let reader = wal.snapshot();
            let cap = reader.lsn();
            history.put(&wal, &[(1, 6), (7, 6)]);
            let file = if leaves_at == OpKind::Read { LOG } else { DB };
            before(&disk, leaves_at, file, move || drop(reader));
            history.assert_survives_cuts(&disk, &wal, |history| {
                let result = wal.checkpoint(mode).unwrap();
                assert!(result.lsn() >= cap);
                assert!(!result.was_reset() || result.lsn() == wal.durable_lsn(), "{result:?}");
                history.put(&wal, &[(2, 7)]);
            });
            assert_eq!(shown(&wal), history.last());
        }
    }
}

#[test]
fn commits_that_arrive_during_the_copy_are_copied_and_synced_before_the_reset() {
    for reader_leaves in [false, true] {
        let (disk, wal) = fresh();
        put(&wal, &[(1, 1), (2, 1)]);
        let (mut reader, writer) = (Some(wal.snapshot()), wal.clone());
        before(&disk, OpKind::Write, DB, move || assert_eq!(put(&writer, &[(2, 2), (3, 2)]).get(), 2));
        let leaving = reader.take_if(|_| reader_leaves);
        before(&disk, OpKind::Sync, DB, move || drop(leaving));

        assert!(wal.checkpoint(Restart).unwrap().was_reset());
        assert_eq!(after_power_cut(&disk), (2, vec![1, 2, 2]));
        reader.iter().for_each(|reader| assert_eq!(fills_at(&wal, reader), [1, 1]));
    }
}

#[test]
fn a_snapshot_of_a_fully_copied_log_keeps_its_pages_through_later_checkpoints() {
    for first in CHECKPOINTS {
        for later in CHECKPOINTS {
            let (_disk, wal) = fresh();
            let mut history = History::varied(&wal);
            assert_eq!(wal.checkpoint(first).unwrap().lsn(), wal.durable_lsn());
            let (snapshot, (_, expected)) = (wal.snapshot(), history.last());
            for fill in 10..13 {
                history.put(&wal, &[(1, fill), (4, fill), (8, fill)]);
                wal.checkpoint(later).unwrap();
                history.shrink(&wal, 2);
                wal.checkpoint(later).unwrap();
                assert_eq!(fills_at(&wal, &snapshot), expected, "{first:?}, then {later:?}");
                assert_eq!(shown(&wal), history.last());
            }
        }
    }
}

#[test]
fn repeating_the_old_logs_first_commits_after_a_reset_revives_none_of_the_rest() {
    for reopens in [false, true] {
        let disk = logged(10);
        let (mut wal, mut lsn) = (open(&disk), 10);
        for repeated in [7, 3, 1] {
            assert!(wal.checkpoint(Restart).unwrap().was_reset());
            if reopens {
                drop(wal);
                wal = open(&disk);
            }
            (1..=repeated).for_each(|n| lsn = put(&wal, &[(n.into(), n)]).get());
            for image in cuts(&disk, 4) {
                let recovered = open(&image);
                assert_eq!(recovered.recovery_report().commits(), u64::from(repeated));
                assert_eq!(recovered.recovery_report().stranded_commits(), 0);
                assert_eq!(shown(&recovered), (lsn, (1..=10).collect()));
            }
        }
    }
}
