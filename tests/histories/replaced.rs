//! Files that change behind a closed database's back cost it its identity. A faithful copy keeps it.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{CheckpointMode, Error, Options, RecoveryMode, Wal};

use crate::common::{fills, put};
use crate::rig::*;

fn pages(fills: &[u8]) -> Vec<u8> {
    fills.iter().flat_map(|fill| [*fill; PAGE]).collect()
}

/// What may be found in place of the pages 4, 5, 3.
const IMPOSTORS: [(&str, &[u8]); 5] = [
    ("an older copy", &[1, 2, 3]),
    ("a backup from between two checkpoints", &[4, 2, 3]),
    ("another database", &[7, 8, 9]),
    ("a shorter file", &[4, 5]),
    ("a longer file", &[4, 5, 3, 6]),
];

/// Leaves the pages 4, 5, 3 in the database and nothing in the log. Returns a follower that has them.
fn history(wal: &Wal) -> Wal {
    put(wal, &[(1, 1), (2, 2), (3, 3)]);
    let follower = follower_of(wal);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    put(wal, &[(1, 4)]);
    put(wal, &[(2, 5)]);
    resume(wal, &follower).unwrap();
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    follower
}

#[test]
fn another_database_file_beside_a_closed_log_gets_a_new_identity() {
    for (what, impostor) in IMPOSTORS {
        for by_rename in [false, true] {
            let dir = tempfile::tempdir().unwrap();
            let (path, aside) = (dir.path().join("app.db"), dir.path().join("aside.db"));
            let open = || Wal::open(&path, Options::default().page_size(PAGE)).unwrap();
            let wal = open();
            let follower = history(&wal);
            wal.close().unwrap();

            fs::write(if by_rename { &aside } else { &path }, pages(impostor)).unwrap();
            if by_rename {
                fs::rename(&aside, &path).unwrap();
            }
            let wal = open();
            assert_eq!(fills(&wal), impostor, "{what}");
            assert_gap(&wal, &follower);
        }
    }
}

#[test]
fn another_database_file_beside_a_log_that_was_only_reset_gets_a_new_identity_that_lasts() {
    for ((what, impostor), ending) in
        IMPOSTORS.into_iter().flat_map(|each| ENDINGS.map(|ending| (each, ending)))
    {
        let (disk, wal) = new_leader();
        let follower = history(&wal);
        end(&disk, wal, ending);
        disk.set_contents(DATABASE, &pages(impostor));
        end(&disk, open(&disk), Ending::PowerCut);
        let wal = open(&disk);
        assert_eq!(fills(&wal), impostor, "{what}");
        assert_gap(&wal, &follower);
    }
}

#[test]
fn another_database_file_under_commits_that_build_on_ours_is_refused() {
    // The longer file has all of our pages.
    for (what, impostor) in &IMPOSTORS[..4] {
        let (disk, wal) = new_leader();
        let follower = history(&wal);
        put(&wal, &[(1, 6)]);
        resume(&wal, &follower).unwrap();
        drop(wal);
        disk.set_contents(DATABASE, &pages(impostor));

        let before = files(&disk);
        for mode in [RecoveryMode::Normal, RecoveryMode::Strict] {
            let opened = open_in(&disk, mode);
            assert!(matches!(opened, Err(Error::Incompatible { .. })), "{what}: {opened:?}");
        }
        assert!(files(&disk) == before, "a refusal has changed the files");
        assert_gap(&open_in(&disk, RecoveryMode::Salvage).unwrap(), &follower);
    }
}

#[test]
fn an_older_log_or_older_copies_of_both_files_are_refused_or_give_a_gap() {
    for paths in [&[LOG][..], &[DATABASE, LOG]] {
        for checkpoint in [None, Some(CheckpointMode::Passive), Some(CheckpointMode::Restart)] {
            let (disk, wal) = new_leader();
            let follower = history(&wal);
            put(&wal, &[(1, 6)]);
            let older = disk.fork();
            put(&wal, &[(1, 7), (2, 7)]);
            resume(&wal, &follower).unwrap();
            checkpoint.iter().for_each(|mode| _ = wal.checkpoint(*mode).unwrap());
            drop(wal);

            paths.iter().for_each(|path| disk.set_contents(path, &older.contents(path).unwrap()));
            match open_in(&disk, RecoveryMode::Normal) {
                Err(Error::Damaged { .. } | Error::Incompatible { .. }) => {}
                opened => {
                    let wal = opened.unwrap();
                    assert_eq!(state(&wal), (4, vec![6, 5, 3]), "{paths:?} after {checkpoint:?}");
                    assert_gap(&wal, &follower);
                }
            }
        }
    }
}

#[test]
fn an_older_copy_of_a_large_database_that_differs_in_one_page_gets_a_new_identity() {
    let (disk, wal) = new_leader();
    put(&wal, &(1..=2000).map(|page| (page, 1)).collect::<Vec<_>>());
    let follower = follower_of(&wal);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    let older = disk.contents(DATABASE).unwrap();
    put(&wal, &[(1237, 2)]);
    resume(&wal, &follower).unwrap();
    wal.close().unwrap();
    disk.set_contents(DATABASE, &older);
    assert_gap(&open(&disk), &follower);
}

#[test]
fn a_faithful_copy_keeps_its_identity_with_or_without_the_side_file() {
    for (commits, is_closed) in [(0, true), (0, false), (2, false)] {
        let (disk, wal) = new_leader();
        let follower = history(&wal);
        commit_many(&wal, commits, 50);
        let position = wal.snapshot().position();
        if is_closed {
            wal.close().unwrap();
        }
        drop(wal);

        let whole = SimDisk::new(1);
        files(&disk).iter().for_each(|(path, bytes)| whole.set_contents(path, bytes));
        for copy in [whole, copy_of(&disk, &[DATABASE, LOG])] {
            let wal = open(&copy);
            assert_eq!(wal.snapshot().position(), position);
            put(&wal, &[(1, 60)]);
            assert_eq!(wal.snapshot().position().database_id(), position.database_id());
            drop(wal.tail(follower.snapshot().position()).unwrap());
        }
    }
}

#[test]
fn opening_and_closing_read_little_of_a_large_database() {
    let (disk, wal) = new_leader();
    put(&wal, &(1..=5000).map(|page| (page, 1)).collect::<Vec<_>>());
    wal.close().unwrap();
    let bytes = Arc::new(AtomicUsize::new(0));
    let counted = Arc::clone(&bytes);
    disk.add_hook(move |_, op| {
        if op.kind() == OpKind::Read && op.path() == Path::new(DATABASE) {
            counted.fetch_add(op.length(), Relaxed);
        }
        Ok(None)
    });
    let wal = open(&disk);
    put(&wal, &[(2500, 2)]);
    wal.close().unwrap();
    assert!(bytes.load(Relaxed) <= 250 * PAGE, "{bytes:?} bytes were read");
}
