//! [`Store`]: an object store as plain threads use it, with the runtime that it needs.
//!
//! | file | its job |
//! |---|---|
//! | `requests` | each request, with its tries and its time limit |
//! | `folder` | syncing a store that is a local folder |
//! | `secrets` | keeping credentials out of messages |
//! | `url`, `cloud` | the store that a URL names |

#[cfg(feature = "cloud")]
mod cloud;
mod folder;
mod requests;
mod secrets;
mod url;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, process};

use bytes::Bytes;
use object_store::ObjectStore;
use requests::Requests;
pub(super) use requests::{Health, Listing};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::JoinHandle;
pub use url::open_url;

use super::format::Name;
use crate::sync::plain::Mutex;
use crate::{Error, Result};

/// Runs `future` on this thread, which may be inside the caller's own runtime. `None` at `deadline`.
pub(super) fn block_on<T>(future: impl Future<Output = T>, deadline: Option<Instant>) -> Option<T> {
    // That runtime's budget for its task would otherwise run out, and never be renewed.
    crate::sync::block_on(tokio::task::unconstrained(future), deadline)
}

/// A request under way. Dropping it gives that up.
#[derive(Debug)]
#[must_use]
pub(super) struct Pending<T>(Option<JoinHandle<Result<T>>>);

impl<T> Pending<T> {
    /// Fails with [`Error::Closed`] once the store has been stopped.
    pub(super) fn wait(self) -> Result<T> {
        self.wait_until(None)
    }

    pub(super) fn wait_until(mut self, deadline: Option<Instant>) -> Result<T> {
        match block_on(self.0.as_mut().ok_or(Error::Inherited)?, deadline) {
            Some(Ok(result)) => result,
            Some(Err(error)) if error.is_cancelled() => Err(Error::Closed),
            Some(Err(_)) => Err(Error::Store { request: "answer".into(), reason: "it panicked".into() }),
            None => Err(Error::Timeout { waiting_for: "the archive's store" }),
        }
    }
}

impl<T> Drop for Pending<T> {
    fn drop(&mut self) {
        self.0.iter().for_each(JoinHandle::abort);
    }
}

#[derive(Debug)]
pub(super) struct Store {
    requests: Arc<Requests>,
    handle: Handle,
    runtime: Mutex<Option<Runtime>>,
    process: u32,
}

impl Store {
    pub(super) fn new(store: impl ObjectStore) -> Result<Store> {
        let mut builder = Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(2)
            .max_blocking_threads(4)
            .thread_name("walfold-store")
            .enable_all()
            .build();
        let runtime = runtime.map_err(|e| Error::io("start", Path::new("the archive's runtime"), e))?;
        let (requests, handle) = (Arc::new(Requests::new(Box::new(store))), runtime.handle().clone());
        Ok(Store { requests, handle, runtime: Mutex::new(Some(runtime)), process: process::id() })
    }

    /// The child of a `fork` has none of its threads.
    pub(super) fn check_process(&self) -> Result<()> {
        if self.process == process::id() { Ok(()) } else { Err(Error::Inherited) }
    }

    fn spawn<T, F>(&self, request: impl FnOnce(Arc<Requests>) -> F) -> Pending<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        Pending(self.check_process().ok().map(|()| self.handle.spawn(request(Arc::clone(&self.requests)))))
    }

    /// Gets an object that must be there, and decodes it beside the caller.
    pub(super) fn fetch<T: Send + 'static>(
        &self,
        name: Name,
        decode: impl FnOnce(Bytes) -> Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.spawn(|requests| async move {
            decode(requests.get(name).await?.ok_or_else(|| name.damaged("is missing"))?)
        })
    }

    pub(super) fn has(&self, name: Name) -> Result<bool> {
        self.spawn(|requests| async move { requests.has(name).await }).wait()
    }

    pub(super) fn list(&self) -> Result<Listing> {
        self.spawn(|requests| async move { requests.list().await }).wait()
    }

    /// Whether `name` now durably holds `bytes`, and not something else that was there first.
    pub(super) fn create(&self, name: Name, bytes: Bytes) -> Pending<bool> {
        self.spawn(|requests| async move { requests.create(name, bytes).await })
    }

    pub(super) fn delete(&self, names: Vec<Name>) -> Pending<()> {
        self.spawn(|requests| async move { requests.delete(&names).await })
    }

    /// Creates the mark of `run`, and with it finds out what kind of store this is. Call it before any other write.
    pub(super) fn sign_in(&self, run: u64) -> Result<()> {
        self.spawn(|requests| async move { requests.sign_in(run).await }).wait()
    }

    /// Removes what killed archivers have left where no listing shows it.
    pub(super) fn remove_hidden_leftovers(&self) {
        self.requests.folder.get().into_iter().for_each(folder::Folder::remove_leftovers);
    }

    pub(super) fn health(&self) -> Health {
        self.requests.health.lock().clone()
    }

    pub(super) fn note_failure(&self, error: &Error) {
        self.requests.health.lock().note_failure(error);
    }

    /// Ends every request, and fails all later ones.
    pub(super) fn stop(&self) {
        let Some(runtime) = self.runtime.lock().take() else { return };
        if self.check_process().is_err() {
            return mem::forget(runtime);
        }
        if Handle::try_current().is_err() {
            return runtime.shutdown_timeout(Duration::from_secs(1));
        }
        // Inside another runtime, waiting for this one would panic.
        runtime.shutdown_background();
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.stop();
    }
}
