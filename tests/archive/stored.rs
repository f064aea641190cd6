//! Version 1 of the format, as `tests/stored/archive-v1/` has it. Those files never change.

use std::fs;
use std::path::{Path, PathBuf};

use twox_hash::XxHash3_64;
use walfold::Error;
use walfold::archive::RestorePoint;

use crate::rig::{PAGE, Rig, tiny};

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored/archive-v1")
}

/// The pages that the commit `lsn` fills with its number.
fn written_by(lsn: u8) -> Vec<(u32, u8)> {
    (if lsn % 30 == 1 { 1..=8 } else { 2..=2 }).map(|page| (page, lsn)).collect()
}

/// Commits 1 to 80, with a gap from 70 to 75.
fn version_one() -> Rig {
    let (mut rig, mut file) = (Rig::new(0), vec![0; 8 * PAGE]);
    for entry in fs::read_dir(folder()).unwrap().map(Result::unwrap) {
        rig.tamper(entry.file_name().to_str().unwrap(), Some(&fs::read(entry.path()).unwrap()));
    }
    for lsn in 1..=80 {
        written_by(lsn)
            .into_iter()
            .for_each(|(page, fill)| file[(page as usize - 1) * PAGE..][..PAGE].fill(fill));
        rig.states.insert(walfold::Lsn::new(lsn.into()), file.clone());
    }
    rig
}

#[test]
fn it_restores_to_each_of_its_points_and_takes_more() {
    let rig = version_one();
    assert_eq!((rig.ranges(), rig.restore_every_point()), (vec![(1, 70), (75, 80)], 76));
    let mut heir = rig.restored(RestorePoint::Latest);
    heir.commit();
    drop(heir.start(tiny()));
    assert_eq!(heir.ranges(), [(1, 70), (75, 81)]);
}

/// Why a restore fails once the 4 bytes at `offset` of the last snapshot's first part are `field`, under a good hash.
fn forged(offset: usize, field: u32) -> Error {
    let rig = version_one();
    let (name, mut bytes) = rig.objects().into_iter().rfind(|(name, _)| name.ends_with("-0000000")).unwrap();
    bytes[offset..][..4].copy_from_slice(&field.to_be_bytes());
    let (content, hash) = bytes.split_last_chunk_mut::<8>().unwrap();
    *hash = XxHash3_64::oneshot(content).to_be_bytes();
    rig.tamper(&name, Some(&bytes));
    rig.try_restore(rig.store.clone(), RestorePoint::Latest).unwrap_err()
}

#[test]
fn a_later_version_and_a_decompression_bomb_are_refused() {
    assert!(matches!(forged(4, 2), Error::ArchiveRefused { reason, .. } if reason.contains("version 2")));
    assert!(forged(12, u32::MAX).to_string().contains("would decompress to 4294967295 bytes"));
    assert!(forged(12, 100).to_string().contains("does not decompress to its length"));
}
