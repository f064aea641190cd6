use std::collections::BTreeSet;
use std::path::Path;

use super::{disk_with, durable, images, open, outcomes, sectors};
use crate::storage::sim::{SimDisk, Survival};
use crate::storage::{OpenMode, Storage};

#[test]
fn each_sector_keeps_any_one_of_its_versions() {
    let (disk, file) = disk_with(&sectors(&[1, 1, 1]));
    file.write_at(&sectors(&[2, 2]), 0).unwrap();
    file.write_at(&sectors(&[3, 3]), 0).unwrap();
    let expected = (1..=3).flat_map(|a| (1..=3).map(move |b| sectors(&[a, b, 1]))).collect();
    assert!(outcomes(&disk) == expected);
}

#[test]
fn writes_within_a_sector_keep_their_order() {
    let (disk, file) = disk_with(b"..");
    file.write_at(b"a", 0).unwrap();
    file.write_at(b"b", 1).unwrap();
    assert_eq!(outcomes(&disk), [b"..", b"a.", b"ab"].map(Vec::from).into());
}

#[test]
fn every_shape_of_damage_is_common() {
    let (disk, file) = disk_with(&sectors(&[0; 64]));
    file.write_at(&sectors(&[1; 64]), 0).unwrap();
    let shapes: Vec<_> = images(&disk)
        .map(|image| {
            let kept: Vec<u8> = image.contents("/f").unwrap().into_iter().step_by(512).collect();
            match kept.iter().sum::<u8>() {
                0 => "none",
                64 => "all",
                63 => "nearly all",
                _ if kept.iter().rev().is_sorted() => "prefix",
                _ if kept.is_sorted() => "suffix",
                _ if kept.chunks(8).all(|block| block == [block[0]; 8]) => "blocks",
                _ => "scattered",
            }
        })
        .collect();
    for shape in ["none", "all", "nearly all", "prefix", "suffix", "blocks", "scattered"] {
        let count = shapes.iter().filter(|each| **each == shape).count();
        assert!(count >= 50, "{shape}: {count} of 1000");
    }
}

#[test]
fn an_append_may_be_missing_zeroed_or_whole() {
    let (disk, file) = disk_with(b"a");
    file.write_at(b"b", 1).unwrap();
    assert_eq!(outcomes(&disk), [&b"a"[..], b"a\0", b"ab"].map(Vec::from).into());
}

#[test]
fn a_long_append_may_end_part_way() {
    let (disk, file) = disk_with(b"");
    file.write_at(&[1; 9000], 0).unwrap();
    assert_eq!(outcomes(&disk).iter().map(Vec::len).collect::<BTreeSet<_>>(), [0, 4096, 8192, 9000].into());
}

#[test]
fn data_of_a_lost_extension_never_shows() {
    let (disk, file) = disk_with(b"a");
    file.write_at(&[1; 5000], 1).unwrap();
    let short: Vec<_> = images(&disk).filter(|image| image.contents("/f").unwrap() == b"a").collect();
    assert!(!short.is_empty());
    for image in short {
        open(&image, "/f", OpenMode::ReadWrite).set_size(5001).unwrap();
        assert!(image.contents("/f").unwrap()[1..] == [0; 5000]);
    }
}

#[test]
fn a_lost_truncation_leaves_the_old_bytes_behind_the_new() {
    let (disk, file) = disk_with(&sectors(&[1, 1]));
    file.set_size(0).unwrap();
    file.write_at(&sectors(&[2]), 0).unwrap();
    assert!(outcomes(&disk) == [&[1, 1][..], &[2, 1], &[], &[0], &[2]].map(sectors).into());
}

fn listings(disk: &SimDisk) -> BTreeSet<String> {
    let list = |image: SimDisk| {
        let entry =
            |path: &Path| format!("{}={}", path.display(), image.contents(path).unwrap().escape_ascii());
        image.files().iter().map(|path| entry(path)).collect::<Vec<_>>().join(" ")
    };
    images(disk).map(list).collect()
}

#[test]
fn a_name_is_durable_only_once_its_own_directory_is_synced() {
    let disk = SimDisk::new(0);
    disk.set_contents("/d/old", b"1");
    disk.remove(Path::new("/d/old")).unwrap();
    open(&disk, "/d/new", OpenMode::Create).sync().unwrap();
    disk.sync_dir(Path::new("/")).unwrap();
    assert_eq!(listings(&disk), ["", "/d/new=", "/d/old=1", "/d/new= /d/old=1"].map(String::from).into());
    disk.sync_dir(Path::new("/d")).unwrap();
    assert_eq!(listings(&disk), ["/d/new=".to_owned()].into());
}

#[test]
fn a_rename_is_atomic_and_reusing_the_name_loses_no_file() {
    let disk = SimDisk::new(0);
    disk.set_contents("/a", b"1");
    disk.set_contents("/b", b"2");
    disk.rename(Path::new("/a"), Path::new("/b")).unwrap();
    open(&disk, "/a", OpenMode::CreateNew);
    assert_eq!(listings(&disk), ["/a=1 /b=2", "/b=1", "/a= /b=1"].map(String::from).into());
}

#[test]
fn a_crash_ends_open_files_and_their_locks() {
    let crashes: [fn(&SimDisk); 2] = [SimDisk::kill, |disk| disk.cut_power(Survival::Random)];
    for crash in crashes {
        let (disk, old) = disk_with(b"a");
        assert!(old.try_lock().unwrap());
        crash(&disk);
        assert!(disk.remove(Path::new("/f")).is_err());
        disk.restart();
        let new = open(&disk, "/f", OpenMode::ReadWrite);
        assert!(new.try_lock().unwrap());
        assert!(old.read_at(&mut [0], 0).is_err() && old.write_at(b"b", 0).is_err() && old.sync().is_err());
        assert!(old.size().is_err() && old.set_size(0).is_err() && old.try_lock().is_err());
        drop(old);
        assert!(!open(&disk, "/f", OpenMode::ReadWrite).try_lock().unwrap());
        assert_eq!(disk.contents("/f").unwrap(), b"a");
    }
}

#[test]
fn a_kill_keeps_the_cache_and_makes_nothing_durable() {
    let (disk, file) = disk_with(b"a");
    file.write_at(b"b", 0).unwrap();
    disk.kill();
    disk.restart();
    assert_eq!((disk.contents("/f").unwrap(), durable(&disk)), (b"b".into(), b"a".into()));
    open(&disk, "/f", OpenMode::ReadWrite).sync().unwrap();
    assert_eq!(durable(&disk), b"b");
}

#[test]
fn forks_and_images_are_independent() {
    let (disk, file) = disk_with(b"a");
    file.write_at(b"b", 0).unwrap();
    let (fork, image) = (disk.fork(), disk.crash_image(0, Survival::Everything));
    file.write_at(b"c", 0).unwrap();
    open(&image, "/f", OpenMode::ReadWrite).write_at(b"d", 0).unwrap();
    let views = [&disk, &fork, &image].map(|disk| [disk.contents("/f").unwrap(), durable(disk)].concat());
    assert_eq!(views, [b"ca", b"ba", b"db"]);
}

#[test]
fn the_seed_alone_decides_a_power_cut() {
    let cut = |seed, images| {
        let disk = SimDisk::new(seed);
        disk.set_contents("/f", b"");
        open(&disk, "/f", OpenMode::ReadWrite).write_at(&[1; 20_000], 0).unwrap();
        (0..images).for_each(|seed| drop(disk.crash_image(seed, Survival::Random)));
        disk.cut_power(Survival::Random);
        disk.contents("/f").unwrap()
    };
    assert!((0..50).all(|seed| cut(seed, 0) == cut(seed, 2)));
    assert!((0..50).map(|seed| cut(seed, 0)).collect::<BTreeSet<_>>().len() > 10);
}
