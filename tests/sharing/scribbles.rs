//! The `-shm` is anybody's to write.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use walfold::{CheckpointMode, Wal};

use crate::common::{fills, put};
use crate::rig::{database, insert, open, shared, stock};
use crate::support::{Dir, assert_intact, run, xs};

fn scribble(dir: &Dir, bytes: &[u8], at: u64) {
    File::options().write(true).open(dir.join("app.db-shm")).unwrap().write_all_at(bytes, at).unwrap();
}

#[test]
fn garbage_gives_an_error_or_a_rebuild_and_never_a_wrong_page() {
    let (dir, mut rng) = (Dir::new(), fastrand::Rng::with_seed(1));
    let wals = [(); 3].map(|()| Wal::open(dir.db(), shared().checkpoint_bytes(128 << 10)).unwrap());
    let (mut snapshots, mut copies, mut page, mut read) = (Vec::new(), Vec::new(), [0; 4096], 0);
    for fill in 1..=250 {
        put(&wals[rng.usize(..3)], &[(1, fill), (2, fill)]);
        snapshots.push((fill, wals[rng.usize(..3)].snapshot()));
        copies.push(fs::read(dir.join("app.db-shm")).unwrap());
        let (at, len) = [(0, 136), (0, 48), (96, 40), (136, 30_000)][rng.usize(..4)];
        match rng.u8(..6) {
            0 => scribble(&dir, &vec![0; len], at),
            1 => scribble(&dir, &vec![0xff; len], at),
            2 => scribble(&dir, &Vec::from_iter((0..len).map(|_| rng.u8(..))), at),
            3 => scribble(&dir, &copies[rng.usize(..copies.len())], 0),
            4 => drop(wals[rng.usize(..3)].checkpoint(CheckpointMode::Passive).unwrap()),
            _ => {}
        }
        for (fill, snapshot) in &snapshots {
            if snapshot.read_page(2, &mut page).is_ok() {
                assert_eq!(page, [*fill; 4096]);
                read += 1;
            }
        }
        snapshots.retain(|_| rng.u8(..3) > 0);
        assert_eq!(fills(&wals[rng.usize(..3)]), [fill; 2]);
    }
    assert!(read > 250, "only {read} reads went through");
    assert_eq!(fills(&open(&dir.crash_copy())), [250; 2]);
}

#[test]
fn stock_reads_on_from_an_index_that_we_have_rebuilt_while_it_could_not() {
    let (dir, _database, ours) = database();
    let theirs = stock(&dir);
    (1..=50).for_each(|x| insert(if x % 2 == 0 { &ours } else { &theirs }, x));
    run(&ours, "BEGIN IMMEDIATE; DELETE FROM t WHERE x = 50");
    scribble(&dir, &[0x55; 32_768], 0);
    assert_eq!(xs(&theirs), Vec::from_iter(1..=50));
    run(&ours, "COMMIT");
    assert_eq!(xs(&theirs), Vec::from_iter(1..=49));
    assert_intact(&theirs);
}

#[test]
fn a_checkpoint_does_not_believe_that_frames_have_been_copied() {
    let dir = Dir::new();
    let wal = open(&dir);
    put(&wal, &[(1, 1), (2, 2)]);
    scribble(&dir, &2_u32.to_ne_bytes(), 96);
    assert!(wal.checkpoint(CheckpointMode::Truncate).unwrap().was_reset());
    assert_eq!(fills(&open(&dir.crash_copy())), [1, 2]);
}
