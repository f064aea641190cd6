//! Recent readers are carried over resets.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{CheckpointMode, Snapshot};

use crate::common::{HANG, batch, fills, fills_at, put};
use crate::model::{History, Pages, pages_in, pages_of};
use crate::rig::{automatic, finish, get, hold_checkpoint, manual, open, set, spawn, watch_log_len};

type Watched = Arc<Mutex<Vec<(Snapshot, Pages)>>>;

/// Reads every watched snapshot before each change to the disk, and counts the wrong ones.
fn check_at_every_change(disk: &SimDisk, watched: &Watched) -> Arc<AtomicU64> {
    let (watched, wrong) = (Arc::downgrade(watched), Arc::new(AtomicU64::new(0)));
    let count = Arc::clone(&wrong);
    disk.add_hook(move |_, op| {
        if let (OpKind::Write | OpKind::SetSize | OpKind::Sync, Some(watched)) =
            (op.kind(), watched.upgrade())
        {
            let changed = watched.lock().unwrap().iter().filter(|(at, pages)| pages_of(at) != *pages).count();
            count.fetch_add(changed as u64, SeqCst);
        }
        Ok(None)
    });
    wrong
}

#[test]
fn carried_readers_see_their_own_pages_during_the_reset_and_after_it() {
    const MODES: [CheckpointMode; 3] =
        [CheckpointMode::Restart, CheckpointMode::Truncate, CheckpointMode::Passive];
    let mut carried = 0;
    for seed in 0..120 {
        let (mut rng, mut history) = (Rng::with_seed(seed), History::new());
        let span = [3, 8, 20][seed as usize % 3];
        let (disk, wal) = open(manual());
        let watched = Watched::default();
        let wrong = check_at_every_change(&disk, &watched);
        for _ in 0..5 {
            history.submit(&wal, &mut rng, span).wait().unwrap();
            let checkpoint = hold_checkpoint(&disk, &wal, MODES[rng.usize(..2)]);
            let (mut transactions, mut tickets) = (Vec::new(), Vec::new());
            for _ in 0..rng.u8(1..30) {
                let snapshot = wal.snapshot();
                let pages = history.at(snapshot.lsn()).clone();
                match rng.u8(..10) {
                    0..3 => watched.lock().unwrap().push((snapshot, pages)),
                    3 => transactions.push(wal.begin().unwrap()),
                    4 => tickets.push(history.submit(&wal, &mut rng, span)),
                    _ => _ = history.submit(&wal, &mut rng, span).wait().unwrap(),
                }
            }
            let result = checkpoint.finish();
            assert!(result.was_reset(), "seed {seed}: {result:?}");
            carried += watched.lock().unwrap().iter().filter(|(at, _)| at.lsn() < result.lsn()).count();

            // They leave in any order, between more commits and checkpoints.
            loop {
                history.submit(&wal, &mut rng, span).wait().unwrap();
                for tx in &transactions {
                    assert_eq!(&pages_in(tx), history.at(tx.lsn()), "seed {seed}");
                }
                if rng.bool() {
                    wal.checkpoint(MODES[rng.usize(..3)]).unwrap();
                }
                let mut watched = watched.lock().unwrap();
                watched.iter().for_each(|(snapshot, _)| history.check(snapshot));
                rng.shuffle(&mut watched);
                if transactions.pop().is_none() & watched.pop().is_none() {
                    break;
                }
            }
            history.check(&wal.snapshot());
        }
        assert_eq!(wrong.load(SeqCst), 0, "seed {seed}");
    }
    assert!(carried > 500, "too tame: {carried}");
}

#[test]
fn readers_within_the_patience_are_carried_over_many_resets() {
    let mut resets = 0;
    for seed in 0..30 {
        println!("seed {seed}");
        let (mut rng, mut history) = (Rng::with_seed(seed), History::new());
        let span = [3, 8, 20][seed as usize % 3];
        let (disk, wal) = open(automatic(3).reader_patience(HANG));
        let watched = Watched::default();
        let wrong = check_at_every_change(&disk, &watched);
        let mut transactions = Vec::new();
        for _ in 0..200 {
            let ticket = history.submit(&wal, &mut rng, span);
            if rng.u8(..8) == 0 {
                transactions.truncate(rng.usize(..3));
                transactions.push(wal.begin().unwrap());
            }
            ticket.wait().unwrap();
            transactions.iter().for_each(|tx| assert_eq!(&pages_in(tx), history.at(tx.lsn())));

            let mut watched = watched.lock().unwrap();
            watched.iter().for_each(|(snapshot, _)| history.check(snapshot));
            watched.retain(|_| rng.u8(..15) > 0);
            if rng.u8(..3) == 0 {
                watched.push((wal.snapshot(), history.last().clone()));
            }
        }
        assert_eq!(wrong.load(SeqCst), 0);
        resets += wal.metrics().snapshot().resets();
        // Joins the checkpoint thread, whose hook could otherwise be left with the last handle.
        watched.lock().unwrap().clear();
        wal.close().unwrap();
    }
    assert!(resets > 1000, "too tame: {resets}");
}

#[test]
fn a_carried_transaction_commits_or_conflicts_as_if_there_had_been_no_reset() {
    let (disk, wal) = open(manual());
    put(&wal, &[(1, 1), (2, 2), (3, 3)]);
    let checkpoint = hold_checkpoint(&disk, &wal, CheckpointMode::Restart);
    let [mut loser, mut winner] = [(); 2].map(|()| wal.begin().unwrap());
    put(&wal, &[(1, 9)]);
    assert!(checkpoint.finish().was_reset());

    for (tx, from) in [(&mut loser, 1), (&mut winner, 2)] {
        assert_eq!(get(tx, from), from as u8);
        set(tx, 3, from as u8);
    }
    assert!(wal.commit(loser.seal().unwrap()).unwrap_err().is_conflict());
    wal.commit(winner.seal().unwrap()).unwrap();
    assert_eq!(fills(&wal), [9, 2, 2]);
}

#[test]
fn a_reader_that_needs_too_much_memory_is_carried_in_a_file_that_goes_with_it() {
    let (disk, wal) = open(manual().page_size(65536));
    let all = |fill| (1..=520).map(|page| (page, fill)).collect::<Vec<_>>();
    put(&wal, &[(520, 0)]);
    let checkpoint = hold_checkpoint(&disk, &wal, CheckpointMode::Restart);
    let snapshot = wal.snapshot();
    wal.commit(batch(&wal, &all(2))).unwrap();
    let result = checkpoint.finish();
    assert_eq!((result.was_reset(), result.held_by()), (true, None));
    assert_eq!(fills_at(&wal, &snapshot), [0; 520]);
    let used = disk.used();
    drop(snapshot);
    assert_eq!(used - disk.used(), 520 * 65536 - (32 << 20));
    assert_eq!(fills(&wal), [2; 520]);
}

#[test]
fn such_a_reader_neither_stops_writers_nor_grows_the_log() {
    let options = manual().page_size(65536).checkpoint_bytes(20 << 20).reader_patience(HANG);
    for limit in [None, Some(40 << 20)] {
        let (disk, wal) = open(options.clone().max_log_bytes(limit));
        let peak = watch_log_len(&disk);
        let first = |pages, fill| (1..=pages).map(|page| (page, fill)).collect::<Vec<_>>();
        put(&wal, &[(520, 0)]);
        let snapshot = wal.snapshot();
        put(&wal, &first(520, 1));
        let next = batch(&wal, &first(200, 2));
        finish(spawn(&wal, |wal| wal.commit(next))).unwrap();
        assert_eq!(fills_at(&wal, &snapshot), [0; 520]);
        assert!(peak.load(SeqCst) <= 40 << 20, "the log reached {peak:?} bytes");
    }
}
