//! Telling a log from a database, by content and neighbours. Nothing here writes.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use walfold::storage::{OpenMode, OsStorage, Storage};

use crate::failure::{Failure, Result};
use crate::stress;

/// The files behind a path that the user gave. `None` is a file that is not there.
#[derive(Debug)]
pub enum Subject {
    Log { log: PathBuf, database: Option<PathBuf> },
    Database { database: PathBuf, log: Option<PathBuf> },
}

/// What a file's first bytes say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Missing,
    /// No bytes, or zeros where a header would be.
    Blank,
    Log,
    /// SQLite's or that of `stress`. Other engines' databases are `Unknown`.
    Database,
    Unknown,
}

pub fn content(path: &Path) -> Result<Content> {
    let mut start = [0; 32];
    let file = OsStorage::new().open(path, OpenMode::ReadOnly);
    match file.and_then(|file| file.read_at(&mut start, 0)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Content::Missing),
        Err(error) => Err(Failure::io("read", path, &error)),
        Ok(_) => Ok(match start {
            [0x37, 0x7f, 0x06, 0x82 | 0x83, ..] => Content::Log,
            _ if start.starts_with(b"SQLite format 3\0") || start.starts_with(stress::MARK) => {
                Content::Database
            }
            _ if start == [0; 32] => Content::Blank,
            _ => Content::Unknown,
        }),
    }
}

/// Where the log of `database` belongs: beside the file itself, not beside a link to it.
pub fn log_of(database: &Path) -> Result<PathBuf> {
    let resolved = OsStorage::new().resolve(database).map_err(|e| Failure::io("open", database, &e))?;
    let mut name = if database.is_symlink() { resolved } else { database.to_owned() }.into_os_string();
    name.push("-wal");
    Ok(name.into())
}

/// The database that a log of this name belongs to.
fn database_of(log: &Path) -> Option<PathBuf> {
    Some(log.with_file_name(log.file_name()?.to_str()?.strip_suffix("-wal")?))
}

pub fn no_such_file(path: &Path) -> Failure {
    Failure::io("open", path, &io::Error::new(ErrorKind::NotFound, "no such file"))
}

pub fn identify(path: &Path) -> Result<Subject> {
    let content = content(path)?;
    let own_log = log_of(path)?;
    let has_log = own_log.exists();
    let own_database = database_of(path);
    let as_log =
        || Subject::Log { log: path.to_owned(), database: own_database.clone().filter(|db| db.is_file()) };
    let as_database =
        || Subject::Database { database: path.to_owned(), log: has_log.then(|| own_log.clone()) };
    Ok(match content {
        Content::Missing if has_log => Subject::Log { log: own_log, database: None },
        Content::Missing => return Err(no_such_file(path)),
        Content::Log => as_log(),
        Content::Database => as_database(),
        _ if has_log => as_database(),
        // A log whose header is gone: its place or its frames give it away.
        _ if own_database.as_deref().is_some_and(|db| content == Content::Blank || db.is_file()) => as_log(),
        _ => match walfold::inspect(&OsStorage::new(), path)? {
            report if report.page_size().is_some() => as_log(),
            report if report.file_bytes() == 0 => as_database(),
            _ => {
                return Err(Failure::error(format!(
                    "{} is neither a log nor a known database, and there is no {} beside it",
                    path.display(),
                    own_log.display()
                )));
            }
        },
    })
}

/// The log of `database`, which must exist and be no log itself.
pub fn log_of_database(database: &Path) -> Result<Option<PathBuf>> {
    let (found, named) = (identify(database)?, database.display());
    Err(match found {
        Subject::Database { log, .. } => return Ok(log),
        Subject::Log { log, .. } if log != database => {
            let missing = no_such_file(database).message;
            Failure::error(format!("{missing}; put it back beside its log, {}", log.display()))
        }
        Subject::Log { database: Some(database), .. } => {
            Failure::error(format!("{named} is a log; name its database, {}", database.display()))
        }
        Subject::Log { .. } => {
            Failure::error(format!("{named} is a log; put it beside its database as DB-wal, and name DB"))
        }
    })
}
