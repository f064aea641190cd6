//! First committer wins, wherever its commit has got to.

use walfold::{CheckpointMode, Error, Transaction, TransactionFrameBatch, Wal};

use crate::common::{batch, fills, put};
use crate::rig::{Held, PAGE, get, hold_flush, manual, open, reopen, set};

type Work = fn(&mut Transaction);

/// How far the first commit is when the second is submitted.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    Queued,
    Flushing,
    Durable,
    Resets(u8),
}

fn sealed(wal: &Wal, work: Work) -> TransactionFrameBatch {
    let mut tx = wal.begin().unwrap();
    work(&mut tx);
    tx.seal().unwrap()
}

/// Runs both from one snapshot of the pages `[1, 2, 3, 4]`, at every stage. `lost` is the second's
/// conflict, if any, and `result` is the database afterwards.
fn duel(first: Work, second: Work, lost: Option<(&[u32], bool)>, result: &[u8]) {
    for stage in [Stage::Queued, Stage::Flushing, Stage::Durable, Stage::Resets(1), Stage::Resets(3)] {
        let (disk, wal) = open(manual());
        let base = put(&wal, &[(1, 1), (2, 2), (3, 3), (4, 4)]);
        let (first, second) = (sealed(&wal, first), sealed(&wal, second));
        let winner = wal.submit(first).unwrap();
        let flush = (stage == Stage::Flushing).then(|| hold_flush(&disk, &wal));
        match stage {
            Stage::Queued | Stage::Flushing => assert_eq!(wal.durable_lsn(), base),
            Stage::Durable => wal.wait_for_lsn(winner.lsn()).unwrap(),
            Stage::Resets(count) => {
                (0..count)
                    .for_each(|_| assert!(wal.checkpoint(CheckpointMode::Restart).unwrap().was_reset()));
            }
        }
        match wal.submit(second) {
            Ok(_) => assert_eq!(lost, None, "{stage:?}"),
            Err(Error::Conflict { pages, size_changed, .. }) => {
                assert_eq!(Some((&pages[..], size_changed)), lost, "{stage:?}");
            }
            Err(error) => panic!("{stage:?}: {error}"),
        }
        flush.map(Held::finish);
        winner.wait().unwrap();
        wal.force_flush().unwrap();
        assert_eq!(fills(&wal), result, "{stage:?}");
        assert_eq!(wal.metrics().snapshot().conflicts(), u64::from(lost.is_some()));
    }
}

fn append(tx: &mut Transaction, fill: u8) {
    let next = tx.page_count() + 1;
    set(tx, next, fill);
}

fn copy(tx: &mut Transaction, from: u32, to: u32) {
    let fill = get(tx, from);
    set(tx, to, fill);
}

#[test]
fn of_two_writers_of_a_page_the_first_wins() {
    duel(|tx| set(tx, 2, 7), |tx| set(tx, 2, 8), Some((&[2], false)), &[1, 7, 3, 4]);
}

#[test]
fn of_two_that_append_the_same_page_the_first_wins() {
    duel(|tx| append(tx, 7), |tx| append(tx, 8), Some((&[5], true)), &[1, 2, 3, 4, 7]);
    duel(|tx| set(tx, 5, 7), |tx| set(tx, 5, 8), Some((&[5], false)), &[1, 2, 3, 4, 7]);
}

#[test]
fn write_skew_is_a_conflict() {
    duel(|tx| copy(tx, 1, 2), |tx| copy(tx, 2, 1), Some((&[2], false)), &[1, 1, 3, 4]);
}

#[test]
fn a_write_to_a_page_that_an_earlier_commit_only_read_is_no_conflict() {
    duel(|tx| copy(tx, 1, 2), |tx| set(tx, 1, 8), None, &[8, 1, 3, 4]);
}

#[test]
fn of_a_shrink_and_a_write_above_it_the_first_wins() {
    let shrink: Work = |tx| tx.set_page_count(2).unwrap();
    duel(shrink, |tx| set(tx, 4, 8), Some((&[4], true)), &[1, 2]);
    duel(|tx| set(tx, 4, 7), shrink, Some((&[4], false)), &[1, 2, 3, 7]);
    duel(|tx| set(tx, 6, 7), shrink, Some((&[6], true)), &[1, 2, 3, 4, 0, 7]);
}

#[test]
fn a_reader_of_a_page_that_was_cut_off_loses() {
    duel(|tx| tx.set_page_count(2).unwrap(), |tx| copy(tx, 3, 1), Some((&[3], true)), &[1, 2]);
}

#[test]
fn a_write_below_a_shrink_commits_and_does_not_bring_the_size_back() {
    duel(|tx| tx.set_page_count(2).unwrap(), |tx| set(tx, 1, 8), None, &[8, 2]);
}

#[test]
fn growth_conflicts_only_with_those_who_looked_at_the_size() {
    duel(|tx| set(tx, 6, 7), |tx| set(tx, 1, 8), None, &[8, 2, 3, 4, 0, 7]);
    duel(|tx| set(tx, 6, 7), |tx| set(tx, 5, 8), None, &[1, 2, 3, 4, 8, 7]);
    let asks: Work = |tx| set(tx, 1, tx.page_count() as u8);
    let probes: Work = |tx| {
        assert!(matches!(tx.read_page(5, &mut [0; PAGE]), Err(Error::PageBeyondSize { .. })));
        set(tx, 1, 8);
    };
    for looks in [asks, probes] {
        duel(|tx| set(tx, 6, 7), looks, Some((&[], true)), &[1, 2, 3, 4, 0, 7]);
    }
}

#[test]
fn the_loser_learns_its_pages_and_its_group_is_unharmed() {
    let (_disk, wal) = open(manual());
    put(&wal, &[(5, 1)]);
    let loser = batch(&wal, &[(4, 9), (3, 9), (1, 9)]);
    let before = wal.submit(batch(&wal, &[(1, 2), (2, 2), (4, 2)])).unwrap();
    let error = wal.commit(loser).unwrap_err();
    assert!(matches!(&error, Error::Conflict { pages, .. } if *pages == [1, 4]), "{error}");
    assert!(error.is_conflict() && error.to_string().contains("page 1, page 4"), "{error}");

    let after = wal.commit(batch(&wal, &[(5, 3)])).unwrap();
    let before = before.wait().unwrap();
    assert_eq!((after.epoch(), after.lsn().get()), (before.epoch(), before.lsn().get() + 1));
    assert_eq!(fills(&wal), [2, 2, 0, 2, 3]);
}

#[test]
fn a_batch_cannot_be_committed_twice() {
    let (_disk, wal) = open(manual());
    let once = batch(&wal, &[(1, 1)]);
    wal.commit(once.clone()).unwrap();
    assert!(matches!(wal.commit(once), Err(Error::Conflict { .. })));
}

#[test]
fn the_history_is_bounded_and_a_batch_older_than_it_is_refused() {
    // Many small generations, and then a few large ones.
    for (resets, pages) in [(300, 1), (5, 20_000)] {
        let (_disk, wal) = open(manual());
        let began = put(&wal, &[(1, 1), (2, 2)]);
        let (recent, stale) = (batch(&wal, &[(1, 7)]), batch(&wal, &[(2, 8)]));
        let elsewhere: Vec<(u32, u8)> = (0..pages).map(|page| (page + 3, 3)).collect();
        for round in 0..resets {
            put(&wal, &elsewhere);
            assert!(wal.checkpoint(CheckpointMode::Restart).unwrap().was_reset());
            if round == 1 {
                wal.commit(recent.clone()).unwrap();
            }
        }
        let error = wal.commit(stale).unwrap_err();
        assert!(matches!(error, Error::SnapshotTooOld { lsn, .. } if lsn == began), "{error}");
        assert!(error.is_conflict());
        assert_eq!(fills(&wal)[..3], [7, 2, 3]);
    }
}

#[test]
fn a_batch_from_an_earlier_opening_is_refused() {
    let (disk, wal) = open(manual());
    let stale = batch(&wal, &[(1, 9)]);
    put(&wal, &[(1, 1)]);
    wal.close().unwrap();
    let wal = reopen(&disk, manual());
    assert!(matches!(wal.commit(stale), Err(Error::NotAllowed { .. })));
    assert_eq!(fills(&wal), [1]);
}
