//! Every subset of the sectors of the last write.

use walfold::storage::sim::SimDisk;
use walfold::{CheckpointMode, RecoveryMode, Wal};

use crate::common::{MARK, put};
use crate::history::History;
use crate::rig::*;

const SECTOR: usize = 512;

/// A disk for each subset of the sectors that `write` changes in the log.
fn tears(disk: &SimDisk, write: impl FnOnce()) -> impl Iterator<Item = SimDisk> {
    let mut old = disk.contents(LOG).unwrap();
    write();
    let new = disk.contents(LOG).unwrap();
    old.resize(new.len(), 0);
    let sectors = (0..new.len()).step_by(SECTOR).map(|at| at..at + SECTOR);
    let changed: Vec<_> = sectors.filter(|sector| old[sector.clone()] != new[sector.clone()]).collect();
    assert!((4..=10).contains(&changed.len()));
    (0..1u32 << changed.len()).map(move |kept| {
        let mut log = old.clone();
        for (_, sector) in changed.iter().enumerate().filter(|(bit, _)| kept >> bit & 1 == 1) {
            log[sector.clone()].copy_from_slice(&new[sector.clone()]);
        }
        let torn = disk.fork();
        torn.set_contents(LOG, &log);
        torn
    })
}

#[test]
fn any_subset_of_the_last_groups_sectors_opens_by_default_and_takes_new_commits() {
    for over_an_older_generation in [false, true] {
        let (disk, wal) = fresh();
        let mut history = History::new();
        if over_an_older_generation {
            (1..=8).for_each(|n| history.put(&wal, &[(1, n)]));
            wal.checkpoint(CheckpointMode::Restart).unwrap();
        }
        history.put(&wal, &[(1, 10)]);
        let acknowledged = history.last().0;
        let group = || {
            let pages: [&[_]; 3] = [&[(2, 11)], &[(1, 12), (3, 12)], &[(2, 13)]];
            let _tickets = pages.map(|pages| history.submit(&wal, pages));
            wal.force_flush().unwrap();
        };
        for torn in tears(&disk, group).collect::<Vec<_>>() {
            history.assert_recovers(&torn.fork(), acknowledged);
            let wal = open(&torn);
            let (lsn, mut fills) = shown(&wal);
            put(&wal, &[(1, 20)]);
            fills[0] = 20;
            assert_eq!(after_power_cut(&torn), (lsn + 1, fills));
        }
    }
}

/// Frame headers drift through a sector, and come round every 64 frames. The older generation has a
/// commit mark in each frame, for a tear to mix with the new one's fields.
#[test]
fn one_torn_transaction_never_passes_for_two_wherever_the_sectors_end() {
    let options = |disk: &SimDisk| options(disk).page_size(SECTOR).recovery(RecoveryMode::Strict);
    let disk = SimDisk::new(1);
    let wal = Wal::open(DB, options(&disk)).unwrap();
    (1..=70).for_each(|lsn| assert_eq!(put(&wal, &[(1, 1)]).get(), lsn));
    for frames_before in 1..=64 {
        // Resetting in place keeps the older frames in the file.
        wal.checkpoint(CheckpointMode::Restart).unwrap();
        let lsn = put(&wal, &(1..=frames_before).map(|page| (page, 2)).collect::<Vec<_>>()).get();
        let write = || assert_eq!(put(&wal, &[(1, 3), (2, 3), (3, 3), (4, 3), (5, 3)]).get(), lsn + 1);
        let mut whole = 0;
        for (kept, torn) in tears(&disk, write).enumerate() {
            let opened = Wal::open(DB, options(&torn).read_only(true))
                .unwrap_or_else(|error| panic!("after {frames_before} frames, sectors {kept:b}: {error}"));
            whole += opened.durable_lsn().get() - lsn;
        }
        // The commit is whole without the mark's last sector, if that holds nothing else.
        let end = 32 + (frames_before as usize + 5) * (24 + SECTOR);
        let mark_has_own_sector = end.div_ceil(SECTOR) < (end + MARK).div_ceil(SECTOR);
        assert_eq!(whole, 1 + u64::from(mark_has_own_sector));
        wal.checkpoint(CheckpointMode::Restart).unwrap();
        (0..70).for_each(|_| assert!(put(&wal, &[(1, 1)]).get() > lsn));
    }
}

#[test]
fn a_huge_transaction_torn_inside_a_frame_header_opens_in_every_mode() {
    const BLOCK: usize = 4096;
    let disk = SimDisk::new(1);
    let wal = Wal::open(DB, options(&disk).page_size(BLOCK)).unwrap();
    let _commits: Vec<_> = (0..600).map(|_| submit(&wal, &[(1, 1)])).collect();
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    let old = disk.contents(LOG).unwrap();
    put(&wal, &(1..=1100).map(|page| (page, 2)).collect::<Vec<_>>());
    // A block starts at frame 510's checksum, so losing it leaves a sum that the older frame 511 follows.
    let start = 32 + 510 * (24 + BLOCK) + 16;
    assert_eq!(start % BLOCK, 0);
    for lost in (1..=4).map(|blocks| start..start + blocks * BLOCK) {
        let mut log = disk.contents(LOG).unwrap();
        log[lost.clone()].copy_from_slice(&old[lost]);
        for mode in MODES {
            let torn = disk.fork();
            torn.set_contents(LOG, &log);
            let wal = Wal::open(DB, options(&torn).page_size(BLOCK).recovery(mode)).unwrap();
            assert_eq!((shown(&wal), wal.recovery_report().stranded_commits()), ((600, vec![1]), 0));
        }
    }
}
