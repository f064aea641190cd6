//! The pages that exclusive transactions keep reading.

use walfold::storage::sim::OpKind;
use walfold::{CheckpointMode, Error, Wal};

use crate::common::{fills, put};
use crate::rig::{DB, PAGE, get, manual, open};

#[test]
fn a_page_that_is_read_again_and_again_costs_no_io_unless_the_cache_is_off() {
    for (bytes, reads) in [(PAGE as u64, 0), (0, 10)] {
        let (disk, wal) = open(manual().page_cache_bytes(bytes));
        put(&wal, &[(1, 1)]);
        let read = || (0..10).for_each(|_| assert_eq!(get(&wal.begin_exclusive().unwrap(), 1), 1));
        read();
        wal.checkpoint(CheckpointMode::Truncate).unwrap();
        let before = disk.count(OpKind::Read);
        read();
        assert_eq!(disk.count(OpKind::Read) - before, reads);
    }
    let refused = Wal::open(DB, manual().page_cache_bytes(u64::MAX));
    assert!(matches!(refused, Err(Error::InvalidOption { option, .. }) if option == "page_cache_bytes"));
}

#[test]
fn cached_reads_equal_plain_ones_through_writes_resizes_and_checkpoints() {
    for slots in [3, 64] {
        let (_disk, wal) = open(manual().page_cache_bytes(slots * PAGE as u64));
        let mut rng = fastrand::Rng::with_seed(slots);
        put(&wal, &[(1, 1)]);
        for _ in 0..1000 {
            let (mut tx, plain) = (wal.begin_exclusive().unwrap(), fills(&wal));
            for page in (1..=plain.len() as u32).flat_map(|page| [page; 3]) {
                assert_eq!(get(&tx, page), plain[page as usize - 1]);
            }
            match rng.u8(..8) {
                0 => tx.truncate(rng.u32(1..12)).unwrap(),
                1 => drop(wal.checkpoint(CheckpointMode::Restart).unwrap()),
                _ => tx.write_page(rng.u32(1..12), &[rng.u8(1..); PAGE]).unwrap(),
            }
            if !tx.is_empty() {
                wal.commit(tx.seal().unwrap()).unwrap();
            }
        }
    }
}
