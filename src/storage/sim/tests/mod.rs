mod crashes;
mod faults;
mod files;

use std::collections::BTreeSet;
use std::path::Path;

use super::{SimDisk, Survival};
use crate::storage::{OpenMode, Storage, StorageFile};

/// A disk whose file `/f` durably holds `bytes`, and that file.
fn disk_with(bytes: &[u8]) -> (SimDisk, Box<dyn StorageFile>) {
    let disk = SimDisk::new(1);
    disk.set_contents("/f", bytes);
    let file = open(&disk, "/f", OpenMode::ReadWrite);
    (disk, file)
}

fn open(disk: &SimDisk, path: &str, mode: OpenMode) -> Box<dyn StorageFile> {
    disk.open(Path::new(path), mode).unwrap()
}

fn images(disk: &SimDisk) -> impl Iterator<Item = SimDisk> {
    (0..1000).map(|seed| disk.crash_image(seed, Survival::Random))
}

/// All that power cuts make of `/f`.
fn outcomes(disk: &SimDisk) -> BTreeSet<Vec<u8>> {
    images(disk).map(|image| image.contents("/f").unwrap()).collect()
}

fn durable(disk: &SimDisk) -> Vec<u8> {
    disk.crash_image(0, Survival::Nothing).contents("/f").unwrap()
}

/// One sector filled with each of `fills`.
fn sectors(fills: &[u8]) -> Vec<u8> {
    fills.iter().flat_map(|fill| [*fill; 512]).collect()
}
