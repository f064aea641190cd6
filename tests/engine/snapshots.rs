//! Snapshots beside flushes and checkpoints that are held in their I/O.

use walfold::storage::sim::OpKind;
use walfold::{CheckpointMode, Error};

use crate::common::{batch, eventually, fills, fills_at, put};
use crate::pause::Pause;
use crate::rig::{
    DB, Held, LOG, PAGE, automatic, finish, get, hold_checkpoint, hold_flush, manual, open, spawn,
};

#[test]
fn reads_go_on_while_a_flush_is_in_io_and_snapshots_do_not_see_it() {
    for kind in [OpKind::Write, OpKind::Sync] {
        let (disk, wal) = open(manual());
        put(&wal, &[(1, 1), (2, 1)]);
        wal.checkpoint(CheckpointMode::Restart).unwrap();
        put(&wal, &[(2, 2)]);
        let flush = Held::at((&disk, &wal), kind, LOG, |wal| put(&wal, &[(1, 3), (3, 3)]));
        let during = finish(spawn(&wal, |wal| {
            assert_eq!(fills(&wal), [1, 2]);
            let tx = wal.begin().unwrap();
            assert_eq!([1, 2, 3].map(|page| get(&tx, page)), [3, 2, 3]);
            (wal.snapshot(), tx)
        }));
        flush.finish();
        assert_eq!((fills_at(&wal, &during.0), fills(&wal)), (vec![1, 2], vec![3, 2, 3]));
    }
}

#[test]
fn reads_and_submits_go_on_while_a_checkpoint_is_in_io() {
    use OpKind::{Read, SetSize, Sync, Write};
    for (kind, file) in
        [(Read, LOG), (Write, DB), (SetSize, DB), (Sync, DB), (Write, LOG), (Sync, LOG), (SetSize, LOG)]
    {
        let (disk, wal) = open(manual());
        put(&wal, &[(1, 1), (2, 1), (3, 1), (4, 1)]);
        wal.checkpoint(CheckpointMode::Restart).unwrap();
        let mut tx = wal.begin().unwrap();
        tx.truncate(3).unwrap();
        tx.write_page(2, &[2; PAGE]).unwrap();
        wal.commit(tx.seal().unwrap()).unwrap();

        let truncate = |wal: walfold::Wal| wal.checkpoint(CheckpointMode::Truncate).unwrap();
        let checkpoint = Held::at((&disk, &wal), kind, file, truncate);
        let (during, ticket) = finish(spawn(&wal, |wal| {
            assert_eq!(fills(&wal), [1, 2, 1]);
            (wal.snapshot(), wal.submit(batch(&wal, &[(1, 3), (5, 3)])).unwrap())
        }));
        assert!(checkpoint.finish().was_reset(), "{kind:?} {file}");
        ticket.wait().unwrap();
        assert_eq!((fills_at(&wal, &during), fills(&wal)), (vec![1, 2, 1], vec![3, 2, 1, 0, 3]));
    }
}

#[test]
fn a_background_checkpoint_copies_while_commits_go_on() {
    for kind in [OpKind::Write, OpKind::Sync] {
        let (disk, wal) = open(automatic(20));
        put(&wal, &[(1, 1)]);
        let copying = Pause::at(&disk, kind, DB);
        put(&wal, &(1..=20).map(|page| (page, 1)).collect::<Vec<_>>());
        copying.wait_until_reached();
        finish(spawn(&wal, |wal| (1..=10).for_each(|page| _ = put(&wal, &[(page, 2)]))));
        assert_eq!(wal.metrics().snapshot().resets(), 0);
        copying.resume();
        eventually("the reset", || wal.metrics().snapshot().resets() == 1);
        assert_eq!(disk.contents(DB).unwrap(), [[2; 10 * PAGE], [1; 10 * PAGE]].concat());
    }
}

#[test]
fn a_read_of_the_log_survives_its_frame_being_reused_or_cut_off() {
    for reused in [true, false] {
        let (disk, wal) = open(manual());
        put(&wal, &[(1, 1), (2, 2)]);
        let read = Held::at((&disk, &wal), OpKind::Read, LOG, |wal| fills(&wal));
        assert!(wal.checkpoint(CheckpointMode::Truncate).unwrap().was_reset());
        if reused {
            put(&wal, &[(1, 8), (2, 9)]);
        }
        assert_eq!(read.finish(), [1, 2]);
    }
}

#[test]
fn a_read_of_the_database_survives_a_reset_overwriting_its_page() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    put(&wal, &[(2, 2)]);
    let checkpoint = hold_checkpoint(&disk, &wal, CheckpointMode::Restart);
    let read = Held::at((&disk, &wal), OpKind::Read, DB, |wal| fills(&wal));
    put(&wal, &[(1, 9)]);
    let checkpoint = checkpoint.advance(&disk, OpKind::Sync, DB);
    assert_eq!(disk.contents(DB).unwrap()[0], 9);
    assert_eq!(read.finish(), [1, 2]);
    assert!(checkpoint.finish().was_reset());
}

#[test]
fn a_read_of_the_log_that_begins_during_the_last_copy_survives_the_reset() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let checkpoint = hold_checkpoint(&disk, &wal, CheckpointMode::Restart);
    put(&wal, &[(2, 2)]);
    let checkpoint = checkpoint.advance(&disk, OpKind::Sync, DB);
    let read = Held::at((&disk, &wal), OpKind::Read, LOG, |wal| fills(&wal));
    assert!(checkpoint.finish().was_reset());
    put(&wal, &[(1, 8), (2, 9)]);
    assert_eq!(read.finish(), [1, 2]);
}

#[test]
fn a_snapshot_of_a_fully_copied_log_keeps_its_pages() {
    for first in [CheckpointMode::Passive, CheckpointMode::Restart] {
        let (_disk, wal) = open(manual());
        put(&wal, &[(1, 1), (2, 1)]);
        wal.checkpoint(first).unwrap();
        let snapshot = wal.snapshot();
        for (fill, mode) in
            (2..).zip([CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate])
        {
            put(&wal, &[(1, fill), (3, fill)]);
            wal.checkpoint(mode).unwrap();
            assert_eq!((fills_at(&wal, &snapshot), fills(&wal)), (vec![1, 1], vec![fill, 1, fill]));
        }
    }
}

#[test]
fn a_commits_own_snapshot_holds_no_later_commit_of_its_group() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let commit = |wal: walfold::Wal| wal.commit_to_snapshot(batch(&wal, &[(1, 2)])).unwrap();
    let _ahead = wal.submit(batch(&wal, &[(2, 1)])).unwrap();
    let flush = hold_flush(&disk, &wal);
    let committer = spawn(&wal, commit);
    eventually("it is submitted", || wal.begin().unwrap().lsn().get() == 3);
    let later = wal.submit(batch(&wal, &[(1, 3), (3, 3)])).unwrap();
    flush.finish();
    later.wait().unwrap();
    let snapshot = finish(committer);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    assert_eq!((snapshot.lsn().get(), fills_at(&wal, &snapshot)), (3, vec![2, 1]));
}

#[test]
fn a_snapshot_refuses_pages_outside_it_and_buffers_of_another_size() {
    let (_disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let snapshot = wal.snapshot();
    put(&wal, &[(2, 2)]);
    assert!(matches!(snapshot.read_page(0, &mut [0; PAGE]), Err(Error::PageZero)));
    assert!(matches!(snapshot.read_page(2, &mut [0; PAGE]), Err(Error::PageBeyondSize { page: 2, .. })));
    assert!(matches!(snapshot.read_page(1, &mut [0; 100]), Err(Error::WrongPageLength { .. })));
}
