//! Mapping part of a file for a scan.
#![allow(unsafe_code)]

use std::fs::File;

/// Shows the range to `visit`, or returns `false` if it cannot be mapped and read in full.
#[cfg(target_os = "linux")]
pub(super) fn visit(file: &File, offset: u64, len: usize, visit: &mut dyn FnMut(&[u8])) -> bool {
    let mapped = super::descriptor::between_forks(|| {
        // SAFETY: the mapping is read-only and ends with this call. Callers hold the file's lock, so
        // no walfold or SQLite changes or cuts the file meanwhile.
        let map = unsafe { memmap2::MmapOptions::new().offset(offset).len(len).map(file) }?;
        // In a child it would keep the file's description, and so its lock, alive.
        map.advise(memmap2::Advice::DontFork).map(|()| map)
    });
    // Populating turns an unreadable block into an error here, instead of a SIGBUS in `visit`.
    match mapped {
        Ok(map) if map.advise(memmap2::Advice::PopulateRead).is_ok() => {
            visit(&map);
            true
        }
        _ => false,
    }
}

/// Without `MADV_POPULATE_READ` a bad block would kill the process, so other systems read.
#[cfg(not(target_os = "linux"))]
pub(super) fn visit(_: &File, _: u64, _: usize, _: &mut dyn FnMut(&[u8])) -> bool {
    false
}
