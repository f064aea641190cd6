use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::{Arc, Barrier, mpsc};
use std::thread;

use super::{disk_with, durable, open, outcomes, sectors};
use crate::storage::sim::{Fault, OpKind, SimDisk, Survival};
use crate::storage::{OpenMode, Storage};

/// Holds each operation of `kind` between two waits on the barrier.
fn pause(disk: &SimDisk, kind: OpKind) -> Arc<Barrier> {
    let barrier = Arc::new(Barrier::new(2));
    let theirs = Arc::clone(&barrier);
    disk.add_hook(move |_, op| {
        if op.kind() == kind {
            theirs.wait();
            theirs.wait();
        }
        Ok(None)
    });
    barrier
}

#[test]
fn the_nth_operation_fails_once_or_from_then_on() {
    let (disk, file) = disk_with(b"....");
    disk.inject(OpKind::Write, 1..2, Fault::Error(ErrorKind::Other));
    disk.inject(OpKind::Read, 2.., Fault::Error(ErrorKind::Other));
    let done = [0, 1, 2, 3].map(|at| (file.write_at(b"x", at).is_ok(), file.read_at(&mut [0], 0).is_ok()));
    assert_eq!(done, [(true, true), (false, true), (true, false), (true, false)]);
    assert_eq!(disk.contents("/f").unwrap(), b"x.xx");
    assert_eq!([disk.count(OpKind::Write), disk.count(OpKind::Sync), disk.count(None)], [4, 0, 9]);
    disk.clear_hooks();
    assert_eq!(file.read_at(&mut [0], 0).unwrap(), 1);
}

#[test]
fn a_crash_comes_just_before_the_nth_operation() {
    for (fault, left) in [(Fault::PowerCut(Survival::Nothing), b"x.."), (Fault::Kill, b"xx.")] {
        let (disk, file) = disk_with(b"...");
        disk.inject(None, 3..4, fault);
        file.write_at(b"x", 0).unwrap();
        file.sync().unwrap();
        file.write_at(b"x", 1).unwrap();
        assert!(file.write_at(b"x", 2).is_err() && file.size().is_err());
        assert_eq!(disk.contents("/f").unwrap(), left);
    }
}

#[test]
fn short_transfers_move_only_their_first_bytes() {
    let (disk, file) = disk_with(b"....");
    disk.inject(None, .., Fault::Short(2));
    assert_eq!(file.write_at(b"abcd", 0).unwrap(), 2);
    let mut buf = [0; 3];
    assert_eq!(file.read_at(&mut buf, 1).unwrap(), 2);
    assert_eq!(&buf, b"b.\0");
}

#[test]
fn a_full_disk_writes_short_then_refuses_until_there_is_room() {
    let (disk, file) = disk_with(b"");
    disk.set_contents("/ballast", b"x");
    disk.set_capacity(Some(8192));
    assert_eq!(file.write_at(&[1; 5000], 0).unwrap(), 4096);
    assert_eq!(file.write_at(&[1], 4096).unwrap_err().kind(), ErrorKind::StorageFull);
    assert_eq!(file.write_at(&[2; 4096], 0).unwrap(), 4096);
    disk.remove(Path::new("/ballast")).unwrap();
    assert_eq!(file.write_at(&[1; 5000], 4096).unwrap(), 4096);
    file.set_size(4096).unwrap();
    assert_eq!(disk.used(), 4096);
    disk.set_capacity(None);
    assert_eq!(file.write_at(&[1; 9000], 4096).unwrap(), 9000);
}

#[test]
fn a_plainly_failed_sync_leaves_its_data_for_the_next() {
    let (disk, file) = disk_with(b"a");
    disk.inject(OpKind::Sync, 0..1, Fault::Error(ErrorKind::Other));
    file.write_at(b"b", 0).unwrap();
    assert!(file.sync().is_err());
    assert_eq!(durable(&disk), b"a");
    file.sync().unwrap();
    assert_eq!(durable(&disk), b"b");
}

#[test]
fn a_lost_sync_leaves_its_data_only_in_the_cache_until_it_is_written_again() {
    let (disk, file) = disk_with(&sectors(&[1]));
    disk.inject(OpKind::Sync, 0..1, Fault::LostSync);
    file.write_at(&sectors(&[2, 2, 2]), 0).unwrap();
    assert!(file.sync().is_err());
    assert!(outcomes(&disk) == [sectors(&[1]), sectors(&[1, 0, 0])].into());
    file.write_at(&[2], 512).unwrap();
    file.sync().unwrap();
    assert!(disk.contents("/f").unwrap() == sectors(&[2, 2, 2]));
    assert!(outcomes(&disk) == [sectors(&[1, 2, 0])].into());
}

#[test]
fn a_sync_does_not_cover_writes_made_while_it_runs() {
    let (disk, file) = disk_with(b"..");
    let barrier = pause(&disk, OpKind::Sync);
    file.write_at(b"a", 0).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| file.sync().unwrap());
        barrier.wait();
        file.write_at(b"b", 1).unwrap();
        barrier.wait();
    });
    assert_eq!(outcomes(&disk), [b"a.", b"ab"].map(Vec::from).into());
}

#[test]
fn an_operation_paused_across_a_crash_does_nothing() {
    let (disk, _file) = disk_with(b"a");
    let barrier = pause(&disk, OpKind::Remove);
    thread::scope(|scope| {
        scope.spawn(|| disk.remove(Path::new("/f")).unwrap_err());
        barrier.wait();
        disk.kill();
        disk.restart();
        barrier.wait();
    });
    assert_eq!(disk.files(), [Path::new("/f")]);
}

#[test]
fn a_hook_sees_each_operation_first_and_can_take_an_image() {
    let (disk, file) = disk_with(b"a");
    let (send, seen) = mpsc::channel();
    disk.add_hook(move |disk, op| {
        let bytes = disk.crash_image(0, Survival::Everything).contents(op.path())?;
        send.send(format!("{:?} {:?} {} {} {}", op.kind(), op.path(), op.offset(), op.length(), bytes.len()))
            .unwrap();
        Ok(None)
    });
    file.write_at(b"bc", 1).unwrap();
    disk.rename(Path::new("f"), Path::new("g")).unwrap();
    file.set_size(9).unwrap();
    let expected = [r#"Write "/f" 1 2 1"#, r#"Rename "/f" 0 0 3"#, r#"SetSize "/g" 9 0 3"#];
    assert_eq!(seen.try_iter().collect::<Vec<_>>(), expected);
}

#[test]
fn a_hook_may_fail_or_panic_and_the_disk_goes_on() {
    let (disk, file) = disk_with(b"a");
    disk.add_hook(|_, op| match op.kind() {
        OpKind::Write => panic!("in the hook"),
        OpKind::SetSize => Err(io::Error::from_raw_os_error(libc::EIO)),
        _ => Ok(None),
    });
    assert!(thread::scope(|scope| scope.spawn(|| file.write_at(b"bb", 0)).join()).is_err());
    assert_eq!(file.set_size(0).unwrap_err().raw_os_error(), Some(libc::EIO));
    assert_eq!(open(&disk, "/f", OpenMode::ReadOnly).size().unwrap(), 1);
}
