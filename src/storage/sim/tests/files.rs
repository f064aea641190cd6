use std::io::ErrorKind;
use std::path::Path;

use super::{disk_with, durable, open, outcomes};
use crate::storage::sim::{SimDisk, Survival};
use crate::storage::{OpenMode, OsStorage, Storage};

#[test]
fn random_operations_agree_with_a_real_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("f");
    let real = OsStorage.open(&path, OpenMode::Create).unwrap();
    let (disk, file) = disk_with(b"");
    let mut synced = Vec::new();
    let mut rng = fastrand::Rng::with_seed(5);
    for step in 0..2000 {
        let (offset, len) =
            (rng.u64(..40) * 512 + rng.u64(..3) * 255, rng.usize(..20) * 512 + rng.usize(..2));
        match rng.u8(..8) {
            0 => [&real, &file].iter().for_each(|each| each.set_size(offset).unwrap()),
            1 => {
                file.sync().unwrap();
                synced = std::fs::read(&path).unwrap();
            }
            2 | 3 => {
                let (mut ours, mut theirs) = (vec![9; len], vec![9; len]);
                assert_eq!(
                    file.read_at(&mut ours, offset).unwrap(),
                    real.read_at(&mut theirs, offset).unwrap()
                );
                assert!(ours == theirs, "step {step}");
            }
            _ => {
                let mut bytes = vec![0; len];
                rng.fill(&mut bytes);
                assert_eq!(file.write_at(&bytes, offset).unwrap(), real.write_at(&bytes, offset).unwrap());
            }
        }
        let everything = disk.crash_image(0, Survival::Everything).contents("/f").unwrap();
        assert!(everything == std::fs::read(&path).unwrap() && durable(&disk) == synced, "step {step}");
    }
}

#[test]
fn locks_behave_as_on_real_files() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("f");
    for storage in [&SimDisk::new(0) as &dyn Storage, &OsStorage] {
        let [writer, rival] = [(); 2].map(|()| storage.open(&path, OpenMode::Create).unwrap());
        let [reader, peer] = [(); 2].map(|()| storage.open(&path, OpenMode::ReadOnly).unwrap());
        assert!(writer.try_lock().unwrap() && writer.try_lock().unwrap());
        rival.unlock();
        assert!(!rival.try_lock().unwrap() && !reader.try_lock().unwrap());
        writer.unlock();
        assert!(reader.try_lock().unwrap() && peer.try_lock().unwrap());
        drop(reader);
        assert!(!writer.try_lock().unwrap());
        drop(peer);
        assert!(writer.try_lock().unwrap());
    }
}

#[test]
fn files_are_sparse_and_absurd_offsets_are_errors() {
    let (disk, file) = disk_with(b"");
    file.write_at(b"far", 5 << 30).unwrap();
    file.sync().unwrap();
    let mut buf = [9; 5];
    let image = disk.crash_image(0, Survival::Random);
    assert_eq!(open(&image, "/f", OpenMode::ReadOnly).read_at(&mut buf, (5 << 30) - 1).unwrap(), 4);
    assert_eq!((&buf[..4], disk.used()), (&b"\0far"[..], 4096));
    assert_eq!(file.read_at(&mut buf, u64::MAX).unwrap(), 0);
    assert_eq!(file.write_at(b"x", u64::MAX).unwrap_err().kind(), ErrorKind::FileTooLarge);
    assert_eq!(file.set_size(u64::MAX).unwrap_err().kind(), ErrorKind::FileTooLarge);
    file.set_size(1 << 62).unwrap();
    assert_eq!(disk.contents("/f").unwrap_err().kind(), ErrorKind::OutOfMemory);
}

#[test]
fn opening_respects_the_mode_and_the_permission() {
    let (disk, _file) = disk_with(b"a");
    let refusal = |path, mode| disk.open(Path::new(path), mode).unwrap_err().kind();
    assert_eq!(refusal("/g", OpenMode::ReadWrite), ErrorKind::NotFound);
    assert_eq!(refusal("/f", OpenMode::CreateNew), ErrorKind::AlreadyExists);
    assert_eq!(refusal("/", OpenMode::Create), ErrorKind::IsADirectory);
    disk.set_read_only("/f", true).unwrap();
    assert_eq!(refusal("/f", OpenMode::Create), ErrorKind::PermissionDenied);
    let reader = open(&disk, "/f", OpenMode::ReadOnly);
    assert!(reader.write_at(b"b", 0).is_err() && reader.set_size(0).is_err());
    assert_eq!(disk.contents("/f").unwrap(), b"a");
}

#[test]
fn a_removed_file_lives_until_it_is_closed() {
    let (disk, file) = disk_with(b"a");
    disk.remove(Path::new("/f")).unwrap();
    disk.sync_dir(Path::new("/")).unwrap();
    assert_eq!((file.size().unwrap(), disk.used(), disk.files().len()), (1, 4096, 0));
    drop(file);
    assert_eq!(disk.used(), 0);
}

#[test]
fn aliases_resolve_to_one_name() {
    for alias in ["d/f", "./d//f", "/../d/e/../f"] {
        assert_eq!(SimDisk::new(0).resolve(Path::new(alias)).unwrap(), Path::new("/d/f"));
    }
}

#[test]
fn flipped_bits_outlive_syncs_and_power_cuts() {
    let (disk, file) = disk_with(&[0, 0]);
    file.write_at(&[7], 1).unwrap();
    disk.flip_bits("/f", 0, 0x81).unwrap();
    assert_eq!(outcomes(&disk), [vec![0x81, 0], vec![0x81, 7]].into());
    assert_eq!(disk.flip_bits("/f", 2, 1).unwrap_err().kind(), ErrorKind::InvalidInput);
    file.set_size(1000).unwrap();
    disk.flip_bits("/f", 999, 4).unwrap();
    file.sync().unwrap();
    let bytes = durable(&disk);
    assert!((bytes[0], bytes[999]) == (0x81, 4) && bytes == disk.contents("/f").unwrap());
}
