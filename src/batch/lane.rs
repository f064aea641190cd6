//! Staging lanes: each thread's pool of buffers, so that a steady committer allocates no pages.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::format::PageSums;
use crate::sync::plain::Mutex;

/// What a lane keeps at most while idle.
const LANE_BYTES: usize = 2 << 20;

#[derive(Debug, Default)]
pub(super) struct Buffers {
    pub(super) numbers: Vec<u32>,
    pub(super) sums: Vec<PageSums>,
    pub(super) chunks: Vec<Vec<u8>>,
}

impl Buffers {
    fn capacity(&self) -> usize {
        self.chunks.iter().map(Vec::capacity).sum()
    }
}

#[derive(Debug)]
pub(super) struct Lane {
    pub(super) id: u64,
    /// Spare buffers and their total capacity. Locked, since the flusher is who gives them back.
    /// Nobody waits for the lock: after a `fork`, its holder may be gone.
    spare: Mutex<(Vec<Buffers>, usize)>,
}

impl Lane {
    pub(super) fn current() -> Arc<Lane> {
        thread_local!(static LANE: Arc<Lane> = Lane::new());
        // A thread-local's destructor may commit after ours is gone.
        LANE.try_with(Arc::clone).unwrap_or_else(|_| Lane::new())
    }

    fn new() -> Arc<Lane> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Arc::new(Lane { id: NEXT.fetch_add(1, Ordering::Relaxed), spare: Mutex::default() })
    }

    pub(super) fn take(&self) -> Buffers {
        let Some(mut spare) = self.spare.try_lock() else { return Buffers::default() };
        let buffers = spare.0.pop().unwrap_or_default();
        spare.1 -= buffers.capacity();
        buffers
    }

    pub(super) fn give_back(&self, mut buffers: Buffers) {
        let [chunk] = &mut buffers.chunks[..] else { return };
        chunk.clear();
        buffers.numbers.clear();
        buffers.sums.clear();
        let Some(mut spare) = self.spare.try_lock() else { return };
        if spare.1 + buffers.capacity() <= LANE_BYTES {
            spare.1 += buffers.capacity();
            spare.0.push(buffers);
        }
    }
}
