//! The pragmas that mean something else on walfold. They take effect when they are prepared.

use rusqlite::ffi::{SQLITE_BUSY, SQLITE_ERROR, SQLITE_READONLY};

use super::failure::{Failure, Outcome};
use crate::{CheckpointMode, Error, Wal};

/// What a connection has chosen for one database.
#[derive(Debug, Default)]
pub(super) struct Settings {
    /// A write transaction first waits until all that it could read is durable.
    pub(super) durable_reads: bool,
}

/// The pragma's answer, or `None` to let SQLite go on with it. Both arguments are in lower case.
pub(super) fn run(
    wal: &Wal,
    settings: &mut Settings,
    name: &str,
    value: Option<&str>,
) -> Outcome<Option<&'static str>> {
    match name {
        // SQLite answers a change that it cannot make with the mode that stays.
        "journal_mode" => Ok(Some("wal")),
        "locking_mode" if value == Some("exclusive") => Ok(Some("normal")),
        "wal_checkpoint" => checkpoint(wal, value).map(|()| None),
        "walfold_durable_reads" => {
            settings.durable_reads = match value {
                None => settings.durable_reads,
                Some("1" | "on" | "true" | "yes") => true,
                Some("0" | "off" | "false" | "no") => false,
                Some(_) => return Err(Failure::Refused(SQLITE_ERROR, "walfold_durable_reads is ON or OFF")),
            };
            Ok(Some(if settings.durable_reads { "on" } else { "off" }))
        }
        _ => Ok(None),
    }
}

/// A VFS cannot answer with three columns, so SQLite does, and "busy" has to be an error.
fn checkpoint(wal: &Wal, mode: Option<&str>) -> Outcome {
    let mode = match mode {
        Some("noop") => return Ok(()),
        Some("full" | "restart") => CheckpointMode::Restart,
        Some("truncate") => CheckpointMode::Truncate,
        _ => CheckpointMode::Passive,
    };
    match wal.checkpoint(mode) {
        Ok(result) if mode != CheckpointMode::Passive && result.held_by().is_some() => {
            Err(Failure::Refused(SQLITE_BUSY, "an open reader or tail holds the checkpoint back"))
        }
        Ok(_) => Ok(()),
        Err(Error::NotAllowed { reason }) => Err(Failure::Refused(SQLITE_READONLY, reason)),
        Err(error) => Err(error.into()),
    }
}
