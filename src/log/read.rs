//! Reading frames back, with their checksums.

use std::ops::Range;
use std::sync::mpsc;
use std::thread;

use crate::error::{Error, Result};
use crate::format::{FRAME_HEADER_LEN, FrameCheck, FrameHeader, Header, check_chain, check_frames};
use crate::storage::File;

/// How much a scan looks at at once, on each thread. Unmapping interrupts every other thread, so
/// mapped windows are large; read ones are heap, and should stay in the CPU's cache.
const MAPPED_WINDOW_BYTES: u64 = 32 << 20;
pub(super) const READ_WINDOW_BYTES: u64 = 1 << 20;
const MAX_SCAN_THREADS: usize = 4;
const VERIFIED_READ_BYTES: usize = 256 << 10;

/// Where to read for `frames`: from the frame before them, whose checksum seeds theirs.
fn span(log: &Header, frames: &Range<u64>) -> (u64, usize) {
    let start = log.page_size.frame_offset(frames.start.saturating_sub(1));
    (start, (log.page_size.frame_offset(frames.end) - start) as usize)
}

/// Splits the bytes of a [`span`] into the frame before and the frames asked for.
fn split<'a>(log: &Header, frames: &Range<u64>, bytes: &'a [u8]) -> (Option<FrameHeader>, &'a [u8]) {
    match frames.start {
        0 => (None, bytes),
        _ => (Some(FrameHeader::decode(bytes)), &bytes[log.page_size.frame_len()..]),
    }
}

/// Shows each of the committed `frames` to `visit`, as its header and its page.
pub(crate) fn read_verified<E: From<Error>>(
    file: &File,
    log: &Header,
    frames: Range<u64>,
    buf: &mut Vec<u8>,
    mut visit: impl FnMut(&FrameHeader, &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let frame_len = log.page_size.frame_len();
    let step = VERIFIED_READ_BYTES / frame_len;
    for start in frames.clone().step_by(step) {
        let part = start..frames.end.min(start + step as u64);
        let (offset, len) = span(log, &part);
        buf.resize(len.max(buf.len()), 0);
        file.read_exact(&mut buf[..len], offset)?;
        let (before, bytes) = split(log, &part, &buf[..len]);
        for ((check, frame), number) in check_chain(log, before, bytes).zip(bytes.chunks(frame_len)).zip(part)
        {
            if !check.is_valid() {
                let offset = log.page_size.frame_offset(number);
                return Err(Error::CorruptFrame { path: file.path().to_owned(), offset }.into());
            }
            visit(&check.header, &frame[FRAME_HEADER_LEN..])?;
        }
    }
    Ok(())
}

/// Checks the first `frames` frames of the file, and shows the results to `visit` in order.
pub(super) fn scan(file: &File, log: &Header, frames: u64, visit: &mut dyn FnMut(FrameCheck)) -> Result<()> {
    let window_bytes = if file.can_map() { MAPPED_WINDOW_BYTES } else { READ_WINDOW_BYTES };
    let per_window = window_bytes / log.page_size.frame_len() as u64;
    let windows = frames.div_ceil(per_window) as usize;
    let check_window = |window: usize| -> Result<Vec<FrameCheck>> {
        let part = window as u64 * per_window..frames.min((window as u64 + 1) * per_window);
        let (offset, len) = span(log, &part);
        let mut checks = Vec::new();
        file.visit(offset, len, &mut |bytes| {
            let (before, bytes) = split(log, &part, bytes);
            checks.extend(check_frames(log, before, bytes));
        })?;
        Ok(checks)
    };
    let threads = match log.page_size.frame_offset(frames) {
        ..=MAPPED_WINDOW_BYTES => 0,
        _ => thread::available_parallelism().map_or(1, usize::from).min(MAX_SCAN_THREADS),
    };
    thread::scope(|scope| {
        let results: Vec<_> = (0..threads)
            .map(|first| {
                let (send, receive) = mpsc::sync_channel(1);
                let mut share = (first..windows).step_by(threads);
                let work = move || share.try_for_each(|window| send.send(check_window(window)).ok());
                // A thread that does not start hangs up, and its windows are checked below.
                drop(thread::Builder::new().name("walfold-scan".to_owned()).spawn_scoped(scope, work));
                receive
            })
            .collect();
        for window in 0..windows {
            let checked = results.get(window % threads.max(1)).and_then(|results| results.recv().ok());
            checked.unwrap_or_else(|| check_window(window))?.into_iter().for_each(&mut *visit);
        }
        Ok(())
    })
}
