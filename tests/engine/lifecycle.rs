//! LSNs, the page size, and closing.

use fastrand::Rng;
use walfold::storage::sim::Survival;
use walfold::{CheckpointMode, Error, Options, Wal};

use crate::common::{batch, eventually, fills, put};
use crate::rig::{DB, HEADER, PAGE, automatic, finish, hold_checkpoint, hold_flush, log_len, manual, open};
use crate::rig::{poll, reopen, set, spawn};

#[test]
fn lsns_count_up_across_resets_closes_drops_and_power_cuts() {
    let mut rng = Rng::with_seed(3);
    let (mut disk, mut wal) = open(manual());
    let mut last = 0;
    for _ in 0..400 {
        match rng.u8(..7) {
            0 => _ = wal.checkpoint(CheckpointMode::Restart).unwrap(),
            1 => _ = wal.checkpoint(CheckpointMode::Truncate).unwrap(),
            2 => {
                wal.close().unwrap();
                wal = reopen(&disk, manual());
            }
            3 => {
                drop(wal);
                wal = reopen(&disk, manual());
            }
            4 => {
                disk = disk.crash_image(rng.u64(..), Survival::Random);
                wal = reopen(&disk, manual());
            }
            _ => {
                last += 1;
                assert_eq!(put(&wal, &[(1, last as u8)]).get(), last);
            }
        }
        assert_eq!([wal.durable_lsn().get(), wal.snapshot().lsn().get()], [last; 2]);
    }
}

#[test]
fn an_empty_database_takes_another_page_size_and_keeps_it() {
    for size in [512, 65536] {
        let (disk, wal) = open(Options::default());
        wal.begin().unwrap().set_page_size(1024).unwrap();
        wal.begin().unwrap().set_page_size(size).unwrap();
        put(&wal, &[(2, 2)]);
        let crashed = reopen(&disk.crash_image(0, Survival::Nothing), Options::default());
        wal.close().unwrap();
        for wal in [crashed, reopen(&disk, Options::default())] {
            assert_eq!((wal.page_size(), fills(&wal)), (size, vec![0, 2]));
        }
    }
}

#[test]
fn the_page_size_must_be_possible_and_is_fixed_by_the_first_submit() {
    let (_disk, wal) = open(manual().max_transaction_bytes(2048));
    for size in [0, 256, 1000, 4096, 131_072] {
        assert!(
            matches!(wal.begin().unwrap().set_page_size(size), Err(Error::InvalidOption { .. })),
            "{size}"
        );
    }
    let queued = wal.submit(batch(&wal, &[(1, 1)])).unwrap();
    assert!(matches!(wal.begin().unwrap().set_page_size(1024), Err(Error::NotAllowed { .. })));
    queued.wait().unwrap();
    wal.checkpoint(CheckpointMode::Truncate).unwrap();
    assert!(matches!(wal.begin().unwrap().set_page_size(1024), Err(Error::NotAllowed { .. })));
    wal.begin().unwrap().set_page_size(PAGE).unwrap();
    assert_eq!(fills(&wal), [1]);
}

#[test]
fn a_batch_staged_at_the_old_page_size_is_refused() {
    let (_disk, wal) = open(manual());
    let old = batch(&wal, &[(1, 9)]);
    wal.begin().unwrap().set_page_size(1024).unwrap();
    assert!(matches!(wal.commit(old), Err(Error::WrongPageLength { .. })));
    put(&wal, &[(1, 1)]);
    assert_eq!(fills(&wal), [1]);
}

#[test]
fn the_first_transaction_can_choose_the_page_size_and_starts_afresh() {
    let (_disk, wal) = open(manual());
    let mut tx = wal.begin_exclusive().unwrap();
    set(&mut tx, 3, 9);
    tx.set_page_size(1024).unwrap();
    tx.write_page(1, &[1; 1024]).unwrap();
    wal.commit(tx.seal().unwrap()).unwrap();
    assert!(matches!(wal.begin().unwrap().set_page_size(PAGE), Err(Error::NotAllowed { .. })));
    assert_eq!((wal.page_size(), fills(&wal)), (1024, vec![1]));
}

#[test]
fn a_first_page_that_would_reopen_with_another_page_size_is_refused() {
    let (disk, wal) = open(manual());
    let commit_header = |page_size: u16| {
        let mut image = [0; PAGE];
        image[..18].copy_from_slice(&[&b"SQLite format 3\0"[..], &page_size.to_be_bytes()].concat());
        let mut tx = wal.begin().unwrap();
        tx.write_page(1, &image).unwrap();
        wal.commit(tx.seal().unwrap())
    };
    let accepted = commit_header(PAGE as u16).unwrap().lsn();
    let error = commit_header(8192).unwrap_err();
    assert!(error.to_string().contains("page size"), "{error}");
    wal.close().unwrap();
    assert_eq!(reopen(&disk, manual()).durable_lsn(), accepted);
}

#[test]
fn close_flushes_and_frees_the_files_whatever_is_still_alive() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let (clone, snapshot, sealed) = (wal.clone(), wal.snapshot(), batch(&wal, &[(3, 9)]));
    let queued = wal.submit(batch(&wal, &[(1, 2)])).unwrap();
    let mut tx = wal.begin_exclusive().unwrap();
    wal.close().unwrap();

    assert_eq!((disk.contents(DB).unwrap(), log_len(&disk)), (vec![2; PAGE], HEADER));
    queued.wait().unwrap();
    let reopened = reopen(&disk, manual());
    set(&mut tx, 2, 9);
    let errors = [
        snapshot.read_page(1, &mut [0; PAGE]).err(),
        clone.snapshot().read_page(1, &mut [0; PAGE]).err(),
        tx.read_page(1, &mut [0; PAGE]).err(),
        clone.begin().err(),
        clone.begin_exclusive().err(),
        clone.commit(sealed).err(),
        clone.commit(tx.seal().unwrap()).err(),
        clone.checkpoint(CheckpointMode::Passive).err(),
    ];
    assert!(errors.iter().all(|error| matches!(error, Some(Error::Closed))), "{errors:?}");

    put(&reopened, &[(2, 3)]);
    clone.close().unwrap();
    drop((wal, clone, snapshot));
    assert!(matches!(Wal::open(DB, manual().storage(disk)), Err(Error::Locked { .. })));
    assert_eq!(fills(&reopened), [2, 3]);
}

#[test]
fn close_tells_those_who_queue_for_the_turn() {
    let (_disk, wal) = open(manual());
    let _holder = wal.begin_exclusive().unwrap();
    let mut begin = Box::pin(wal.begin_exclusive_async());
    let mut submit = Box::pin(wal.submit_async(batch(&wal, &[(1, 1)])));
    assert!(poll(&mut begin).is_none() && poll(&mut submit).is_none());
    wal.close().unwrap();
    assert!(matches!(poll(&mut begin), Some(Err(Error::Closed))));
    assert!(matches!(poll(&mut submit), Some(Err(Error::Closed))));
}

#[test]
fn close_waits_for_a_flush_and_a_checkpoint_in_progress() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let checkpoint = hold_checkpoint(&disk, &wal, CheckpointMode::Restart);
    let ticket = wal.submit(batch(&wal, &[(2, 2)])).unwrap();
    let flush = hold_flush(&disk, &wal);
    let closers = [(); 2].map(|()| spawn(&wal, |wal| wal.close()));
    flush.finish();
    ticket.wait().unwrap();
    assert!(closers.iter().all(|closer| !closer.is_finished()));
    checkpoint.finish();
    closers.into_iter().for_each(|closer| finish(closer).unwrap());
    assert_eq!(disk.contents(DB).unwrap(), [[1; PAGE], [2; PAGE]].concat());
}

#[test]
fn a_commit_that_races_with_close_is_acknowledged_and_kept_or_refused_and_absent() {
    for round in 0..40 {
        let (disk, wal) = open(automatic(6));
        put(&wal, &[(4, 0)]);
        let write = |page: u32| {
            move |wal: Wal| {
                let mut acknowledged = 0_u8;
                loop {
                    let begun = if page == 1 { wal.begin_exclusive() } else { wal.begin() };
                    let committed = begun.and_then(|mut tx| {
                        set(&mut tx, page, acknowledged.wrapping_add(1));
                        wal.commit(tx.seal()?)
                    });
                    match committed {
                        Ok(_) => acknowledged = acknowledged.wrapping_add(1),
                        Err(Error::Closed) => return acknowledged,
                        Err(Error::SnapshotTooOld { .. }) => {}
                        Err(error) => panic!("{error}"),
                    }
                }
            }
        };
        let writers = [1, 2, 3, 4].map(|page| spawn(&wal, write(page)));
        eventually("some commits", || wal.durable_lsn().get() > round);
        wal.close().unwrap();
        let after = reopen(&disk.crash_image(round, Survival::Nothing), manual());
        assert_eq!(fills(&after), writers.map(finish));
    }
}

#[test]
fn a_snapshot_keeps_the_database_open_after_the_last_handle_is_dropped() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1)]);
    let snapshot = wal.snapshot();
    drop(wal);
    assert!(matches!(Wal::open(DB, manual().storage(disk.clone())), Err(Error::Locked { .. })));
    let mut image = [0; PAGE];
    snapshot.read_page(1, &mut image).unwrap();
    drop(snapshot);
    assert_eq!((image, fills(&reopen(&disk, manual()))), ([1; PAGE], vec![1]));
}
