//! Writer threads that start together, and stop together when time is up or one fails.

use std::sync::OnceLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use crate::failure::{Failure, Result};

/// Tells a writer whether to go on.
#[derive(Debug)]
pub struct Shift {
    start: OnceLock<Instant>,
    length: Duration,
    ended: AtomicBool,
}

impl Shift {
    pub fn is_over(&self) -> bool {
        self.ended.load(Relaxed) || self.start.wait().elapsed() >= self.length
    }

    pub fn end(&self) {
        self.ended.store(true, Relaxed);
    }
}

/// Runs `work` for each writer from 0. Returns their results, and the time until the last had ended.
pub fn run<T: Send>(
    writers: u32,
    length: Duration,
    work: impl Fn(u32, &Shift) -> Result<T> + Sync,
) -> Result<(Vec<T>, Duration)> {
    let shift = Shift { start: OnceLock::new(), length, ended: AtomicBool::new(false) };
    let write = |writer| {
        shift.start.wait();
        work(writer, &shift).inspect_err(|_| shift.end())
    };
    thread::scope(|scope| {
        let spawn = |writer| {
            thread::Builder::new().spawn_scoped(scope, move || write(writer)).map_err(|error| {
                shift.end();
                Failure::error(format!("cannot start {writers} threads: {error}"))
            })
        };
        let threads: Result<Vec<_>> = (0..writers).map(spawn).collect();
        // Also after a failure, so that the threads that did start can end.
        let start = shift.start.get_or_init(Instant::now);
        let results = threads?
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        Ok((results.collect::<Result<_>>()?, start.elapsed()))
    })
}
