//! The limit: one thread that overwrites N frames and syncs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::drive::{Round, Sample, drive};
use crate::pages::{PAGE, image};

pub const FRAME: u64 = 24 + PAGE as u64;
pub const FILE_BYTES: u64 = 64 << 20;

/// A file whose blocks are all written and synced.
pub fn filled(path: &Path, len: u64) -> Result<File> {
    let file = File::options().read(true).write(true).create_new(true).open(path)?;
    let block = vec![1; 64 << 10];
    (0..len).step_by(block.len()).try_for_each(|offset| file.write_all_at(&block, offset))?;
    file.sync_all()?;
    Ok(file)
}

/// Waits, for a minute at most, until syncs have been prompt for some seconds. A virtual disk can stall long
/// after it has been given gigabytes.
pub fn settle(dir: &Path) -> Result<()> {
    let (file, started) = (filled(&dir.join("probe"), 1)?, Instant::now());
    let mut stalled = started;
    while stalled.elapsed() < Duration::from_secs(5) && started.elapsed() < Duration::from_secs(60) {
        let before = Instant::now();
        file.write_all_at(image(0), 0).and_then(|()| file.sync_data())?;
        if before.elapsed() > Duration::from_millis(40) {
            stalled = Instant::now();
        }
    }
    Ok(())
}

/// The better of buffered and direct I/O, each for half of the round.
pub fn run(round: Round<'_>, frames: u32) -> Result<Sample> {
    let round = Round { warm_up: round.warm_up / 2, measured: round.measured / 2, ..round };
    let mut best = overwrite(round, &filled(&round.dir.join("buffered"), FILE_BYTES)?, frames, 1)?;
    #[cfg(target_os = "linux")]
    {
        use std::os::unix::fs::OpenOptionsExt;
        let path = round.dir.join("direct");
        drop(filled(&path, FILE_BYTES)?);
        // Not every file system has direct I/O.
        if let Ok(file) = File::options().write(true).custom_flags(libc::O_DIRECT).open(path) {
            let direct = overwrite(round, &file, frames, PAGE as u64)?;
            best = if direct.per_second > best.per_second { direct } else { best };
        }
    }
    Ok(best)
}

fn overwrite(round: Round<'_>, file: &File, frames: u32, align: u64) -> Result<Sample> {
    let len = u64::from(frames) * FRAME;
    let bytes: Vec<u8> = (0..frames + frames / 128 + 4).flat_map(image).copied().collect();
    let aligned = &bytes[bytes.as_ptr().align_offset(PAGE)..];
    let sample = drive(round, &mut [0], |offset| {
        if *offset + len + align > FILE_BYTES {
            *offset = 0;
        }
        let (start, end) = (*offset / align * align, (*offset + len).next_multiple_of(align));
        file.write_all_at(&aligned[..(end - start) as usize], start)?;
        *offset += len;
        Ok(file.sync_data()?)
    })?;
    Ok(Sample { per_second: sample.per_second * f64::from(frames), ..sample })
}
