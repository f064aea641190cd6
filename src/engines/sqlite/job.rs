//! One closure of `Database::write` on its way to whoever runs it, and its outcome on the way back.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;

use rusqlite::Connection;

use crate::Lsn;

/// Returns whether its transaction is to be committed.
pub(super) type Work<'a> = Box<dyn FnOnce(&Connection) -> bool + Send + 'a>;

/// What the closure gave, if it ran.
pub(super) type Answer<T, E> = Option<thread::Result<Result<T, E>>>;

#[derive(Debug)]
pub(super) struct Verdict {
    /// What the closure saw and did stands once this is durable.
    pub(super) group: rusqlite::Result<Lsn>,
    /// Of its own transaction.
    pub(super) own: rusqlite::Result<()>,
}

/// Has `work` leave its answer with `keep`.
pub(super) fn wrap<'a, T, E>(
    work: impl FnOnce(&Connection) -> Result<T, E> + Send + 'a,
    keep: impl FnOnce(Answer<T, E>) + Send + 'a,
) -> Work<'a> {
    Box::new(move |connection| {
        let answer = catch_unwind(AssertUnwindSafe(|| work(connection)));
        let commits = matches!(answer, Ok(Ok(_)));
        // If the caller has gone, this drops the answer.
        drop(catch_unwind(AssertUnwindSafe(|| keep(Some(answer)))));
        commits
    })
}

/// The caller's result, where `durable` says whether the closure's group is. An error of the closure's own may
/// rest on what the others did, so it counts only if that is.
pub(super) fn conclude<T, E: From<rusqlite::Error>>(
    answer: Answer<T, E>,
    own: rusqlite::Result<()>,
    durable: rusqlite::Result<()>,
) -> Result<T, E> {
    let answer = answer.map(|answer| answer.unwrap_or_else(|panic| resume_unwind(panic)));
    durable?;
    match (answer, own) {
        (Some(Err(error)), _) => Err(error),
        (_, Err(error)) => Err(error.into()),
        (answer, Ok(())) => answer.unwrap_or_else(|| Err(rusqlite::Error::UnwindingPanic.into())),
    }
}
