//! The second half of recovery: make the disk hold exactly what the survey accepted.

use std::io::ErrorKind;
use std::ops::Range;
use std::path::PathBuf;

use super::{Survey, read_verified};
use crate::error::Result;
use crate::format::{Header, MAX_GROUP_BYTES};
use crate::storage::{File, Storage, sibling, sync_parent};

const COPY_BYTES: usize = 256 << 10;

/// Leaves `file` as `header` and the surveyed commits, all durable, and if `cut` nothing behind them.
/// Returns where stranded bytes were saved.
pub(super) fn settle(
    storage: &dyn Storage,
    file: &File,
    survey: &Survey,
    header: &Header,
    cut: bool,
) -> Result<Option<PathBuf>> {
    let saved = survey.stranded_bytes().map(|range| save(storage, file, range)).transpose()?;

    // After a failed sync the kernel may serve bytes that it has given up writing, and a new sync
    // would not write them either. They can only be the header or the last group: write those again.
    file.write_all(&header.encode(), 0)?;
    rewrite_last_group(file, survey, header)?;
    // Before the cut: a reset's header that never arrived, over no frames, would take the LSN back.
    file.sync()?;

    // What we dropped must be gone before anything is appended. Otherwise writing a torn transaction
    // again, byte for byte, would mend the chain and revive the commits behind it.
    if cut {
        file.set_size(header.page_size.frame_offset(survey.scan.committed_frames().into()))?;
        file.sync()?;
    }
    // The log, or the database beside it, may be new, or left so by a process that was killed.
    sync_parent(storage, file.path())?;
    Ok(saved)
}

fn rewrite_last_group(file: &File, survey: &Survey, header: &Header) -> Result<()> {
    let end = u64::from(survey.scan.committed_frames());
    let last_transaction = survey.scan.commits.iter().nth_back(1).map_or(0, |commit| commit.end.into());
    let start =
        end.saturating_sub(MAX_GROUP_BYTES / header.page_size.frame_len() as u64).min(last_transaction);
    let mut offset = header.page_size.frame_offset(start);
    let last = header.page_size.frame_offset(end);
    let mut out = Vec::new();
    // Verified again, since the cache may have dropped those bytes after the scan.
    read_verified(file, header, start..end, &mut Vec::new(), |frame, image| {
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
