//! How a command ends.

use std::io;
use std::path::Path;

use serde::Serialize;
use walfold::Error;

pub type Result<T, E = Failure> = std::result::Result<T, E>;

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Good = 0,
    Damage = 1,
    Error = 2,
}

/// Why a command has no report to show.
#[derive(Debug, Serialize)]
pub struct Failure {
    #[serde(rename = "error")]
    pub message: String,
    #[serde(rename = "kind")]
    pub status: Status,
    /// Present if recovery refused the log.
    #[serde(flatten)]
    refusal: Option<Refusal>,
}

#[derive(Debug, Serialize)]
struct Refusal {
    damage_offset: u64,
    stranded_commits: u64,
}

impl Failure {
    pub fn error(message: impl Into<String>) -> Failure {
        Failure { message: message.into(), status: Status::Error, refusal: None }
    }

    pub fn damage(message: impl Into<String>) -> Failure {
        Failure { status: Status::Damage, ..Failure::error(message) }
    }

    pub fn io(action: &str, path: &Path, error: &io::Error) -> Failure {
        Failure::error(format!("cannot {action} {}: {error}", path.display()))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        match error {
            // Which writer reports a failure is chance. The user needs its cause.
            Error::Poisoned { cause, .. } | Error::OutcomeUnknown { cause, .. } => (*cause).clone().into(),
            Error::Damaged { path, offset, stranded_commits, .. } => Failure {
                refusal: Some(Refusal { damage_offset: offset, stranded_commits }),
                ..Failure::damage(format!(
                    "{} is damaged at offset {offset}, with {} stranded behind. Nothing was changed. \
                     Restore a backup, or give them up with `walfold checkpoint --salvage`",
                    path.display(),
                    crate::text::counted(stranded_commits, "commit"),
                ))
            },
            Error::CorruptFrame { .. } | Error::ArchiveDamaged { .. } => Failure::damage(error.to_string()),
            _ => Failure::error(error.to_string()),
        }
    }
}
