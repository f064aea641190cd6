//! Commits beside a checkpoint that has many scattered pages to copy.

use std::io::ErrorKind;
use std::ops::Range;

use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, Error, Wal};

use crate::common::{batch, eventually, fills, put};
use crate::rig::{DB, Held, finish, hold_checkpoint, manual, open, reopen, spawn};

/// Three slices of the copy.
const PAGES: u32 = 6000;

fn scattered(numbers: Range<u32>, fill: u8) -> Vec<(u32, u8)> {
    numbers.map(|number| (2 * number + 1, fill)).collect()
}

fn loaded() -> (SimDisk, Wal) {
    let (disk, wal) = open(manual());
    put(&wal, &scattered(0..PAGES, 1));
    (disk, wal)
}

/// Commits ten pages at a time from `first` on, until it is held back. Returns how far it came.
fn commit_while_allowed(wal: &Wal, first: u32) -> u32 {
    let is_refused = |first: &u32| match wal.try_submit(&batch(wal, &scattered(*first..first + 10, 2))) {
        Err(Error::QueueFull) => true,
        submitted => submitted.unwrap().wait().is_err(),
    };
    (first..PAGES).step_by(10).find(is_refused).expect("the commits are never held back")
}

#[test]
fn commits_keep_step_with_a_long_copy_so_that_the_pause_has_little_left() {
    let (disk, wal) = loaded();
    let (mut checkpoint, mut reached) = (hold_checkpoint(&disk, &wal, CheckpointMode::Restart), Vec::new());
    for _ in 0..3 {
        reached.push(commit_while_allowed(&wal, reached.last().copied().unwrap_or(0)));
        let crashed = reopen(&disk.crash_image(reached.len() as u64, Survival::Random), manual());
        assert_eq!(fills(&crashed), fills(&wal));
        checkpoint = checkpoint.advance(&disk, OpKind::Sync, DB);
    }
    assert!(reached.is_sorted_by(|a, b| a + 500 < *b) && reached[2] < PAGES / 2, "{reached:?}");
    // This is a second round, and not the pause.
    put(&wal, &[(2, 3)]);
    assert!(checkpoint.finish().was_reset());
    assert_eq!(fills(&reopen(&disk.crash_image(0, Survival::Nothing), manual())), fills(&wal));
}

#[test]
fn a_commit_that_is_held_back_goes_on_after_the_next_slice_however_much_went_in_before() {
    let (disk, wal) = loaded();
    let checkpoint = hold_checkpoint(&disk, &wal, CheckpointMode::Restart);
    put(&wal, &scattered(0..PAGES, 2));
    assert_eq!(commit_while_allowed(&wal, 0), 0);
    let writer = spawn(&wal, |wal| put(&wal, &[(2, 3)]));
    let checkpoint = checkpoint.advance(&disk, OpKind::Sync, DB);
    finish(writer);
    checkpoint.finish();
}

#[test]
fn a_copy_that_finds_the_disk_full_lets_the_commits_go() {
    let (disk, wal) = loaded();
    let checkpoint = Held::at((&disk, &wal), OpKind::Sync, DB, |wal| wal.checkpoint(CheckpointMode::Restart));
    commit_while_allowed(&wal, 0);
    let writer = spawn(&wal, |wal| put(&wal, &[(2, 3)]));
    disk.add_hook(|_, op| {
        Ok((op.kind() == OpKind::Write && op.path().ends_with(DB))
            .then_some(Fault::Error(ErrorKind::StorageFull)))
    });
    assert_eq!(checkpoint.finish().unwrap_err().io_kind(), Some(ErrorKind::StorageFull));
    eventually("the commit goes on", || writer.is_finished());
    assert_eq!(finish(writer), wal.durable_lsn());
}
