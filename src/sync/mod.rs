//! The locks, threads, clock and wait queue under the coordination code, so that loom can stand in.
//!
//! The locks are the standard library's, which share nothing with each other. A library that parks
//! threads in one table for the process would leave that table broken in the child of a `fork`.

mod block;
#[cfg(all(test, walfold_loom))]
pub(crate) mod model;
pub(crate) mod plain;
mod queue;
#[cfg(not(all(test, walfold_loom)))]
mod real;

pub(crate) use block::{block_on, block_on_eagerly, spin_until, yield_until};
#[cfg(all(test, walfold_loom))]
pub(crate) use model::*;
pub(crate) use queue::{Key, WaitQueue, wake_all};
#[cfg(not(all(test, walfold_loom)))]
pub(crate) use real::*;

/// Joins a background thread, unless this is it: a waker can own a log, and so drop it there. A panic
/// of that thread has been reported as the log's poison.
pub(crate) fn join_other(thread: Option<thread::JoinHandle<()>>) {
    if let Some(thread) = thread.filter(|thread| thread.thread().id() != thread::current().id()) {
        drop(thread.join());
    }
}
