//! Recovery's heap, on real files, whose mapped pages are the kernel's and not ours.

use std::fs;
use std::time::{Duration, Instant};

use walfold::{
    FrameSubmission, Options, TransactionFrameBatch, Wal, WalFile, WalFileOptions, write_consolidated_frames,
};

use crate::common::read;
use crate::meter::{MIB, Meter, Usage};

const PAGE: usize = 4096;
const FRAME: usize = 24 + PAGE;

/// What recovery may use whatever the log's size: the results of the windows that up to four
/// threads are scanning, or the buffers through which the last group is written again.
const FIXED_BUFFERS: usize = 3 * MIB / 2;

/// The page of the n-th frame.
type Spread = fn(u32) -> u32;

const SPREADS: [(&str, Spread); 3] = [
    ("distinct pages", |n| n + 1),
    ("each page twice", |n| n / 2 + 1),
    ("1,024 hot pages", |n| n % 1024 + 1),
];

/// Opens a log of `frames` commits of one page, which is the most that an index can have to hold.
fn recover(meter: &Meter, frames: u32, spread: Spread) -> (Usage, Duration) {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("app.db");
    fs::write(&path, [0; PAGE]).unwrap();
    let mut log = WalFile::open(dir.path().join("app.db-wal"), WalFileOptions::default()).unwrap();
    let image = |n: u32| n.to_le_bytes().repeat(PAGE / 4);
    let batch = |n| TransactionFrameBatch::seal(PAGE, frames, [FrameSubmission::new(spread(n), &image(n))]);
    for first in (0..frames).step_by(1000) {
        let group: Vec<_> = (first..frames.min(first + 1000)).map(|n| batch(n).unwrap()).collect();
        write_consolidated_frames(&mut log, &group).unwrap();
    }
    drop(log);

    let started = Instant::now();
    let (wal, usage) = meter.measure(|| Wal::open(&path, Options::default()).unwrap());
    let time = started.elapsed();
    assert_eq!(wal.recovery_report().commits(), u64::from(frames));
    assert!(read(&wal, &wal.snapshot(), spread(frames - 1)) == image(frames - 1));
    (usage, time)
}

#[test]
fn recovery_takes_under_one_percent_of_the_log_beside_its_fixed_buffers() {
    let meter = Meter::take();
    // The first opening also sets up the process's metrics.
    let [_, empty] = [(); 2].map(|()| recover(&meter, 1, |_| 1).0.kept);
    // Just past a power of two, where whatever grows by doubling is at its emptiest.
    let frames = (1 << 14) + 64;
    let budget = frames as usize * FRAME / 100;
    for (name, spread) in SPREADS {
        let (usage, _) = recover(&meter, frames, spread);
        println!("{name}: {usage:?}; {empty} for an empty log; 1% is {budget}");
        assert!(usage.kept - empty < budget, "{name}: the index");
        assert!(usage.peak - empty < budget + FIXED_BUFFERS, "{name}: the peak");
    }
}

#[test]
#[ignore = "writes logs of WALFOLD_LOG_GB gigabytes (default 1) under TMPDIR; run with --release and --nocapture"]
fn recovery_of_a_huge_log_takes_under_one_percent_of_it() {
    let meter = Meter::take();
    let gigabytes: f64 = std::env::var("WALFOLD_LOG_GB").map_or(1.0, |text| text.parse().expect("a number"));
    let frames = (gigabytes * 1e9) as usize / FRAME;
    let shares = SPREADS.map(|(name, spread)| {
        let (Usage { peak, .. }, time) = recover(&meter, frames.try_into().unwrap(), spread);
        let percent = peak as f64 * 100.0 / (frames * FRAME) as f64;
        println!("{gigabytes} GB, {name}: opened in {time:.3?}, peak heap {peak} bytes ({percent:.2}%)");
        percent
    });
    assert!(shares.iter().all(|percent| *percent < 1.0));
}
