//! The second half of recovery: make the disk hold exactly what the survey accepted.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;

use super::{RecoveryMode, RecoveryReport, Survey, WalFileOptions, read_verified};
use crate::error::Result;
use crate::format::{Header, MAX_GROUP_BYTES};
use crate::storage::{File, Storage, sibling, sync_parent};

const COPY_BYTES: usize = 256 << 10;

/// What the log keeps of its spare room, so that it can still take the commit that frees some.
const KEPT_ROOM: u64 = 256 << 10;

/// Saves what is stranded, and makes `header` and the surveyed commits durable. What follows them is
/// still there: [`WalFile::resume`](super::WalFile::resume) cuts it.
pub(crate) fn secure(
    options: &WalFileOptions,
    file: &File,
    survey: &Survey,
    header: &Header,
) -> Result<RecoveryReport> {
    let mut report = survey.report();
    if let Some(range) = survey.stranded_bytes() {
        report.saved_to = save_if_room(options, file, survey.len, range)?;
    }
    // After a failed sync the kernel may serve bytes that it has given up writing, and a new sync
    // would not write them either. They can only be the header or the last group: write those again.
    file.write_all(&header.encode(), 0)?;
    rewrite_last_group(file, survey, header)?;
    // Before the cut: a reset's header that never arrived, over no frames, would take the LSN back.
    file.sync()?;
    Ok(report)
}

/// On a full disk the log's own spare room may do. Failing that, `Salvage` goes on without a copy.
fn save_if_room(
    options: &WalFileOptions,
    log: &File,
    len: u64,
    range: Range<u64>,
) -> Result<Option<PathBuf>> {
    let mut saved = save(&*options.storage, log, range.clone());
    let kept = range.end + KEPT_ROOM;
    if len > kept && saved.as_ref().is_err_and(|error| error.is_disk_full()) {
        log.set_size(kept)?;
        saved = save(&*options.storage, log, range);
    }
    match saved {
        Err(error) if error.is_disk_full() && options.recovery == RecoveryMode::Salvage => Ok(None),
        saved => saved.map(Some),
    }
}

fn rewrite_last_group(file: &File, survey: &Survey, header: &Header) -> Result<()> {
    let end = u64::from(survey.kept_frames());
    let last_transaction = survey.scan.commits.iter().nth_back(1).map_or(0, |commit| commit.end.into());
    let start = end
        .saturating_sub(MAX_GROUP_BYTES / header.page_size.frame_len() as u64)
        .min(last_transaction)
        .min(end);
    rewrite(file, header, start..end)
}

pub(super) fn rewrite(file: &File, header: &Header, frames: Range<u64>) -> Result<()> {
    let mut offset = header.page_size.frame_offset(frames.start);
    let last = header.page_size.frame_offset(frames.end);
    let mut out = Vec::new();
    // Verified again, since the cache may have dropped those bytes after the scan.
    read_verified(file, header, frames, &mut Vec::new(), |frame, image| {
        out.extend_from_slice(&frame.encode());
        out.extend_from_slice(image);
        if out.len() >= COPY_BYTES || offset + out.len() as u64 == last {
            file.write_all(&out, offset)?;
            offset += out.len() as u64;
            out.clear();
        }
        Ok(())
    })
}

/// Copies `range` of the log to a new file beside it.
fn save(storage: &dyn Storage, log: &File, range: Range<u64>) -> Result<PathBuf> {
    let mut number = 1u64;
    let copy = loop {
        let path = sibling(log.path(), &format!(".stranded-{number}"));
        match File::create_like(storage, &path, log.path()) {
            Err(error) if error.io_kind() == Some(ErrorKind::AlreadyExists) => number += 1,
            other => break other?,
        }
    };
    let write = || -> Result<()> {
        let mut buf = Vec::new();
        for offset in range.clone().step_by(COPY_BYTES) {
            buf.resize((range.end - offset).min(COPY_BYTES as u64) as usize, 0);
            log.read_exact(&mut buf, offset)?;
            copy.write_all(&buf, offset - range.start)?;
        }
        // The copy must outlast a power cut before the original is cut.
        copy.sync()?;
        sync_parent(storage, copy.path())
    };
    // The log is still whole, so half a copy is only in the way, above all on a full disk.
    write().inspect_err(|_| drop(storage.remove(copy.path())))?;
    Ok(copy.path().to_owned())
}
