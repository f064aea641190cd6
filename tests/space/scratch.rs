//! A reader whose old pages cannot be saved costs at most the checkpoint.

use std::io::ErrorKind;

use walfold::Wal;
use walfold::storage::sim::{Fault, OpKind, SimDisk};

use crate::common::eventually;
use crate::rig::*;

#[test]
fn a_scratch_file_that_cannot_be_made_does_not_stop_commits() {
    let disk = SimDisk::new(0);
    let wal = Wal::open(DB, on(&disk).checkpoint_bytes(1 << 20)).unwrap();
    wal.commit(bare_batch(8300, 1)).unwrap();
    eventually("the first checkpoint", || wal.metrics().snapshot().checkpoints() > 0);
    disk.add_hook(|_, op| {
        let is_scratch = op.kind() == OpKind::Open && op.path().to_string_lossy().ends_with("-scratch");
        Ok(is_scratch.then_some(Fault::Error(ErrorKind::PermissionDenied)))
    });
    let _reader = wal.snapshot();
    wal.commit(bare_batch(8300, 2)).unwrap();
    wal.commit(bare_batch(1, 3)).unwrap();
}
