//! A torn page is never a commit, even if what was lost adds nothing to SQLite's linear checksum.

use std::path::Path;
use std::sync::{Arc, Mutex};

use walfold::storage::sim::{OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, Wal};

use crate::common::read;
use crate::rig::*;

const PAGE_SIZE: usize = 4096;

/// Each frame lies 24 bytes further into its block, so each commit tears at another word.
const COMMITS: u64 = 24;

fn repeated(word: impl Fn(u32) -> [u8; 4]) -> Vec<u8> {
    (0..PAGE_SIZE as u32 / 4).flat_map(word).collect()
}

fn float(value: f32) -> Vec<u8> {
    repeated(|_| value.to_le_bytes())
}

fn open_large(disk: &SimDisk) -> Wal {
    Wal::open(DATABASE, options(disk).page_size(PAGE_SIZE)).unwrap()
}

fn commit(wal: &Wal, image: &[u8]) {
    let mut tx = wal.begin().unwrap();
    tx.write_page(1, image).unwrap();
    wal.commit(tx.seal().unwrap()).unwrap();
}

/// What a power cut at this moment leaves if one piece of the log alone never arrives: a 4 KiB block,
/// or the three sectors at which a sum of floats comes round.
fn tears(disk: &SimDisk) -> Vec<SimDisk> {
    let written = disk.contents(LOG).unwrap();
    let mut durable = disk.crash_image(0, Survival::Nothing).contents(LOG).unwrap();
    durable.resize(written.len(), 0);
    let pieces =
        [4096, 1536].into_iter().flat_map(|len| (0..written.len()).step_by(len).map(move |at| (at, len)));
    let lost = pieces.map(|(at, len)| at..written.len().min(at + len));
    let tear = |lost: std::ops::Range<usize>| {
        let image = disk.crash_image(0, Survival::Everything);
        image.set_contents(
            LOG,
            &[&written[..lost.start], &durable[lost.clone()], &written[lost.end..]].concat(),
        );
        image
    };
    lost.filter(|lost| written[lost.clone()] != durable[lost.clone()]).map(tear).collect()
}

/// Commits `image` again and again, and tears each commit in every way.
#[track_caller]
fn assert_whole_or_absent(disk: &SimDisk, wal: &Wal, image: &[u8]) {
    let torn = Arc::new(Mutex::new(Vec::new()));
    let kept = Arc::clone(&torn);
    disk.add_hook(move |disk, op| {
        if op.kind() == OpKind::Sync && op.path() == Path::new(LOG) {
            kept.lock().unwrap().extend(tears(disk));
        }
        Ok(None)
    });
    for _ in 0..COMMITS {
        let (lsn, before) = (wal.durable_lsn().get(), read(wal, &wal.snapshot(), 1));
        commit(wal, image);
        let torn = std::mem::take(&mut *torn.lock().unwrap());
        for recovered in torn.iter().map(open_large) {
            let (shown, page) = (recovered.durable_lsn().get(), read(&recovered, &recovered.snapshot(), 1));
            assert!(
                shown == lsn && page == before || shown == lsn + 1 && page == image,
                "commit {shown} is torn"
            );
        }
    }
    disk.clear_hooks();
}

fn started() -> (SimDisk, Wal) {
    let disk = SimDisk::new(0);
    let wal = open_large(&disk);
    commit(&wal, &repeated(|n| n.wrapping_mul(0x9e37_79b9).to_le_bytes()));
    (disk, wal)
}

#[test]
fn a_page_of_one_float_is_whole_or_absent() {
    for value in [2.0, -2.0, -0.0, 1.0] {
        let (disk, wal) = started();
        assert_whole_or_absent(&disk, &wal, &float(value));
    }
}

#[test]
fn a_page_of_small_floats_counters_or_one_byte_is_whole_or_absent() {
    for image in [
        repeated(|n| ((n % 3) as f32 * 2.0).to_le_bytes()),
        repeated(|n| (n * 64).to_be_bytes()),
        repeated(u32::to_be_bytes),
        repeated(u32::to_le_bytes),
        vec![0x80; PAGE_SIZE],
        vec![0; PAGE_SIZE],
    ] {
        let (disk, wal) = started();
        assert_whole_or_absent(&disk, &wal, &image);
    }
}

#[test]
fn a_regular_page_over_a_similar_one_of_an_older_generation_is_whole_or_absent() {
    for (older, newer) in [(2.0, -2.0), (0.0, 2.0), (2.0, 0.0), (1.0, -1.0)] {
        let (disk, wal) = started();
        (0..COMMITS).for_each(|_| commit(&wal, &float(older)));
        wal.checkpoint(CheckpointMode::Restart).unwrap();
        assert_whole_or_absent(&disk, &wal, &float(newer));
    }
}

#[test]
fn a_regular_page_in_a_log_that_was_just_cut_or_reopened_is_whole_or_absent() {
    let (disk, wal) = started();
    wal.checkpoint(CheckpointMode::Truncate).unwrap();
    assert_whole_or_absent(&disk, &wal, &float(2.0));
    end(&disk, wal, Ending::PowerCut);
    assert_whole_or_absent(&disk, &open_large(&disk), &float(-2.0));
}
