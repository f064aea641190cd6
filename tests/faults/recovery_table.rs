//! The table of `RecoveryMode`: each kind of log end, in each mode.

use walfold::RecoveryMode::{Normal, Salvage, Strict};
use walfold::storage::sim::{SimDisk, Survival};
use walfold::{CheckpointMode, Error, RecoveryMode, RecoveryReport, Wal, WalFile, WalFileOptions, inspect};

use crate::common::put;
use crate::rig::*;

/// The most frames in a group of several transactions.
const GROUP: usize = (4 << 20) / FRAME;

/// Opens a copy of the disk to `expected`, and checks that it is then a sound log.
#[track_caller]
fn opens(disk: &SimDisk, mode: RecoveryMode, expected: &[u8]) -> (RecoveryReport, SimDisk) {
    let disk = disk.fork();
    let wal = Wal::open(DB, options(&disk).recovery(mode)).unwrap();
    let (lsn, fills) = shown(&wal);
    assert_eq!(fills, expected, "{mode:?}");
    let as_opened = disk.crash_image(0, Survival::Nothing);
    put(&wal, &[(1, 99)]);
    let again = Wal::open(DB, options(&disk.crash_image(0, Survival::Nothing)).recovery(Strict)).unwrap();
    assert_eq!(shown(&again), (lsn + 1, [&[99], expected.get(1..).unwrap_or(&[])].concat()));
    assert_eq!(again.recovery_report().damage_offset(), None);
    (wal.recovery_report().clone(), as_opened)
}

#[track_caller]
fn opens_in_every_mode(disk: &SimDisk, expected: &[u8], damage: Option<usize>) {
    for mode in MODES {
        let (report, opened) = opens(disk, mode, expected);
        assert_eq!((report.stranded_commits(), report.needs_salvage(), report.saved_to()), (0, false, None));
        assert_eq!(report.damage_offset(), damage.map(|offset| offset as u64));
        assert_eq!(opened.files().len(), 3);
    }
}

/// `saved` is the part of the log that must outlive a power cut in a file of its own.
#[track_caller]
fn reports(disk: &SimDisk, mode: RecoveryMode, expected: &[u8], found: Found, saved: &[u8]) {
    let (report, opened) = opens(disk, mode, expected);
    assert_eq!((report.damage_offset(), report.stranded_commits()), (Some(found.0 as u64), found.1));
    assert!(opened.contents(report.saved_to().unwrap()).unwrap() == saved);
}

/// The damage's offset, and the commits behind it.
type Found = (usize, u64);

#[track_caller]
fn refuses(disk: &SimDisk, mode: RecoveryMode, found: Found) {
    let disk = disk.fork();
    let before = files(&disk);
    let bare = WalFileOptions::default().storage(disk.clone()).recovery(mode);
    for error in [
        Wal::open(DB, options(&disk).recovery(mode)).unwrap_err(),
        Wal::open(DB, options(&disk).recovery(mode).read_only(true)).unwrap_err(),
        WalFile::open(LOG, bare).unwrap_err(),
    ] {
        let Error::Damaged { offset, stranded_commits, .. } = error else { panic!("{error}") };
        assert_eq!((offset as usize, stranded_commits), found);
        let message = error.to_string();
        assert!([LOG, &format!("offset {offset}"), "Salvage"].iter().all(|part| message.contains(part)));
    }
    assert_eq!(changes(&disk), 0);
    assert!(files(&disk) == before);
}

/// Commits of these many frames each. The n-th fills its pages with n.
fn transactions(frames: &[usize]) -> SimDisk {
    let (disk, wal) = fresh();
    for (frames, fill) in frames.iter().zip(1..) {
        put(&wal, &(1..=*frames as u32).map(|page| (page, fill)).collect::<Vec<_>>());
    }
    disk
}

/// As a power cut leaves a log when it takes the last group's mark, and as SQLite leaves every log.
fn without_mark(disk: SimDisk, frames: usize) -> SimDisk {
    disk.set_contents(LOG, &disk.contents(LOG).unwrap()[..frame(frames)]);
    disk
}

fn damage(disk: &SimDisk, n: usize) -> Vec<u8> {
    disk.flip_bits(LOG, frame(n) as u64 + 500, 4).unwrap();
    disk.contents(LOG).unwrap()
}

#[test]
fn a_log_that_ends_at_its_last_commit_opens_in_every_mode() {
    let disk = logged(3);
    disk.set_contents(LOG, &disk.contents(LOG).unwrap()[..frame(3)]);
    opens_in_every_mode(&disk, &[1, 2, 3], None);
}

#[test]
fn a_log_that_ends_in_zeros_opens_in_every_mode() {
    let disk = logged(3);
    let mut log = disk.contents(LOG).unwrap();
    log.resize(5 << 20, 0);
    disk.set_contents(LOG, &log);
    opens_in_every_mode(&disk, &[1, 2, 3], None);
}

#[test]
fn a_log_that_ends_in_an_older_generation_opens_in_every_mode() {
    let disk = transactions(&[1, 1, 1, GROUP, 1]);
    let wal = open(&disk);
    wal.checkpoint(CheckpointMode::Restart).unwrap();
    let mut expected = shown(&wal).1;
    opens_in_every_mode(&disk, &expected, None);
    put(&wal, &[(2, 9)]);
    expected[1] = 9;
    opens_in_every_mode(&disk, &expected, None);
}

#[test]
fn a_log_that_ends_in_one_torn_transaction_opens_in_every_mode() {
    for torn in 1..4 {
        let disk = transactions(&[1, 3]);
        let log = disk.contents(LOG).unwrap();
        damage(&disk, torn);
        opens_in_every_mode(&disk, &[1], Some(frame(torn)));
        disk.set_contents(LOG, &log[..frame(torn) + 100]);
        opens_in_every_mode(&disk, &[1], None);
    }
}

#[test]
fn a_torn_transaction_larger_than_a_group_opens_in_every_mode() {
    let whole = transactions(&[1, GROUP + 500]);
    for torn in [1, 400, GROUP + 500] {
        let disk = whole.fork();
        damage(&disk, torn);
        opens_in_every_mode(&disk, &[1], Some(frame(torn)));
    }
}

#[test]
fn stranded_commits_that_one_group_explains_are_reported_and_refused_only_by_strict() {
    for frames in [[1, 2, 1, 1], [1, 2, GROUP - 3, 1]] {
        let disk = without_mark(transactions(&frames), frames.iter().sum());
        let (log, found) = (damage(&disk, 2), (frame(2), 2));
        let stranded = &log[frame(1)..frame(frames.iter().sum())];
        assert!(!inspect(&disk, LOG).unwrap().needs_salvage());
        reports(&disk, Normal, &[1], found, stranded);
        refuses(&disk, Strict, found);
        reports(&disk, Salvage, &[1], found, stranded);
    }
}

#[test]
fn damage_before_the_last_group_needs_salvage_however_near_the_end() {
    let disk = transactions(&[1, 2, 1]);
    let (log, found) = (damage(&disk, 2), (frame(2), 1));
    assert!(inspect(&disk, LOG).unwrap().needs_salvage());
    refuses(&disk, Normal, found);
    refuses(&disk, Strict, found);
    reports(&disk, Salvage, &[1], found, &log[frame(1)..frame(4)]);
}

#[test]
fn stranded_commits_one_frame_past_four_mebibytes_need_salvage() {
    for (frames, damaged) in [([1, 2, GROUP - 2, 1], 2), ([1, GROUP - 1, 1, 1], GROUP - 2)] {
        let disk = without_mark(transactions(&frames), frames.iter().sum());
        let (log, found) = (damage(&disk, damaged), (frame(damaged), 2));
        assert!(inspect(&disk, LOG).unwrap().needs_salvage());
        refuses(&disk, Normal, found);
        refuses(&disk, Strict, found);
        reports(&disk, Salvage, &[1], found, &log[frame(1)..frame(GROUP + 2)]);
    }
}

#[test]
fn no_burst_of_commits_tears_further_than_the_default_accepts() {
    let (disk, wal) = fresh();
    put(&wal, &[(1, 1)]);
    let killed = moments_noting(
        &disk,
        {
            let wal = wal.clone();
            move || wal.durable_lsn().get()
        },
        || {
            let _burst: Vec<_> = (0..2 * GROUP + 9).map(|_| submit(&wal, &[(1, 2)])).collect();
            wal.force_flush().unwrap()
        },
    );
    let mut most_stranded = 0;
    for (moment, acknowledged) in killed {
        // Each commit is one frame, so this tears the first one that is not synced, if it is written.
        if moment.flip_bits(LOG, frame(acknowledged as usize) as u64 + 500, 4).is_ok() {
            let report = inspect(&moment, LOG).unwrap();
            assert_eq!((report.commits(), report.needs_salvage()), (acknowledged, false));
            most_stranded = most_stranded.max(report.stranded_commits());
        }
    }
    assert!(most_stranded > 0);
}

#[test]
fn a_damaged_header_before_valid_frames_needs_salvage() {
    let whole = logged(2);
    let wal = open(&whole);
    wal.checkpoint(CheckpointMode::Truncate).unwrap();
    (3..=5).for_each(|n| assert_eq!(put(&wal, &[(1, n)]).get(), u64::from(n)));
    for byte in 0..32 {
        let disk = whole.fork();
        disk.flip_bits(LOG, byte, 1 << (byte % 8)).unwrap();
        // The first frame can be verified only against a header.
        let found = (0, inspect(&disk, LOG).unwrap().stranded_commits());
        assert!((2..=3).contains(&found.1), "byte {byte}");
        refuses(&disk, Normal, found);
        refuses(&disk, Strict, found);
        reports(&disk, Salvage, &[1, 2], found, &disk.contents(LOG).unwrap());
    }
}

#[test]
fn a_wiped_header_is_refused_at_every_page_size_however_little_is_behind_it() {
    for page_size in (9..=16).map(|shift| 1 << shift) {
        for (commits, wiped) in [(1, 0..8), (1, 24..32), (2, 0..32), (12, 0..4096)] {
            let disk = SimDisk::new(1);
            let wal = Wal::open(DB, options(&disk).page_size(page_size)).unwrap();
            (1..=commits).for_each(|n| assert_eq!(put(&wal, &[(1, n)]).get(), u64::from(n)));
            drop(wal);
            let mut log = disk.contents(LOG).unwrap();
            log[wiped.clone()].fill(0);
            disk.set_contents(LOG, &log);
            let refusal = Wal::open(DB, options(&disk).page_size(page_size));
            assert!(matches!(refusal, Err(Error::Damaged { offset: 0, .. })), "{page_size}, {wiped:?}");
        }
    }
}

#[test]
fn a_damaged_header_with_nothing_behind_it_is_refused_only_by_strict() {
    let disk = logged(2);
    open(&disk).close().unwrap();
    disk.flip_bits(LOG, 17, 1).unwrap();
    let log = disk.contents(LOG).unwrap();
    reports(&disk, Normal, &[1, 2], (0, 0), &log);
    refuses(&disk, Strict, (0, 0));
    reports(&disk, Salvage, &[1, 2], (0, 0), &log);
}

#[test]
fn a_header_that_never_reached_the_disk_opens_in_every_mode() {
    for len in [0, 32, 4096] {
        let disk = logged(0);
        disk.set_contents(LOG, &vec![0; len]);
        opens_in_every_mode(&disk, &[], None);
    }
}
