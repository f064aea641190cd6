//! Copying the newest frame of each page from the log to the database.

use std::cmp::Reverse;

use super::handle::Shared;
use crate::error::{Error, Result};
use crate::format::CommitMark;
use crate::log::read_verified;
use crate::lsn::Lsn;

/// Neighbouring pages are written together, up to this much.
const WRITE_BYTES: usize = 64 << 10;

impl Shared {
    /// Brings the database to its state at `target`, which is durable, and syncs it. The caller
    /// makes sure that no reader needs an older page from it. Returns the pages written.
    pub(super) fn copy_up_to(&self, target: Lsn) -> Result<u64> {
        self.coordinator.check_unpoisoned()?;
        let state = self.store.state.lock();
        if target <= state.copied {
            return Ok(0);
        }
        let (header, start, end) =
            (state.index.header, state.index.at(state.copied).end, state.index.at(target));
        let pages = state.index.pages()[start as usize..end.end as usize].to_vec();
        let shrinks = state.index.shrinks(start, end.end).to_vec();
        drop(state);

        let (database, log, page_size) = (&self.store.database, self.store.log()?, header.page_size);
        // Cutting first leaves zeros where the database has grown again without a write.
        if let Some(low) = shrinks.iter().map(|shrink| page_size.times(shrink.page_count)).min()
            && low < database.size()?
        {
            database.set_size(low)?;
        }
        let newest = newest_frames(&pages, start, &shrinks);
        let (mut run, mut buf) = (Vec::new(), Vec::new());
        for neighbours in
            newest.chunk_by(|a, b| a.0 + 1 == b.0).flat_map(|run| run.chunks(WRITE_BYTES / page_size.bytes()))
        {
            run.clear();
            for frames in neighbours.chunk_by(|a, b| a.1.0 + 1 == b.1.0) {
                let first = u64::from(frames[0].1.0);
                let mut expected = frames.iter().zip(first..);
                read_verified(log, &header, first..first + frames.len() as u64, &mut buf, |found, image| {
                    if let Some((_, frame)) = expected.next().filter(|((page, _), _)| *page != found.page) {
                        return Err(Error::CorruptFrame {
                            path: log.path().to_owned(),
                            offset: page_size.frame_offset(frame),
                        });
                    }
                    run.extend_from_slice(image);
                    Ok(())
                })?;
            }
            database.write_all(&run, page_size.times(neighbours[0].0 - 1))?;
        }
        if database.size()? != page_size.times(end.page_count) {
            database.set_size(page_size.times(end.page_count))?;
        }
        // The log may forget these frames only once the database has them for good.
        database.sync()?;

        let mut state = self.store.state.lock();
        state.copied = target;
        self.store.publish_sizes(&state);
        Ok(newest.len() as u64)
    }
}

/// Each page's last frame that no later shrink cuts off, by page. `pages` starts at frame `start`.
fn newest_frames(pages: &[u32], start: u32, mut shrinks: &[CommitMark]) -> Vec<(u32, Reverse<u32>)> {
    let mut newest = Vec::with_capacity(pages.len());
    let mut low = u32::MAX;
    for (page, frame) in pages.iter().zip(start..start + pages.len() as u32).rev() {
        while let Some(shrink) = shrinks.last().filter(|shrink| shrink.end > frame) {
            low = low.min(shrink.page_count);
            shrinks = &shrinks[..shrinks.len() - 1];
        }
        if *page <= low {
            newest.push((*page, Reverse(frame)));
        }
    }
    newest.sort_unstable();
    newest.dedup_by_key(|(page, _)| *page);
    newest
}
