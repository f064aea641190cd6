//! The pages of a stress database: a mark on page 1, then a pair of equal pages for each writer.

use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde::Serialize;
use walfold::storage::OsStorage;
use walfold::{Error, Options, Snapshot, Wal};

use crate::failure::{Failure, Result};
use crate::identify::{Content, content, log_of};

pub const PAGE_SIZE: usize = 4096;
/// Page 1 is this, then zeros.
pub const MARK: &[u8] = b"walfold stress database 1\n";

pub type Page = [u8; PAGE_SIZE];

pub fn first_page() -> Page {
    let mut page = [0; PAGE_SIZE];
    page[..MARK.len()].copy_from_slice(MARK);
    page
}

pub fn filled_with(counter: u64) -> Page {
    let mut page = [0; PAGE_SIZE];
    page.as_chunks_mut().0.fill(counter.to_le_bytes());
    page
}

/// A writer beyond the last possible page saturates, and so has pages that do not exist.
pub fn pages_of(writer: u32) -> [u32; 2] {
    [2, 3].map(|first| writer.saturating_mul(2).saturating_add(first))
}

/// A way in which a writer's pages are wrong.
#[derive(Clone, Copy, Debug, Serialize)]
#[serde(tag = "problem", rename_all = "snake_case")]
pub enum Problem {
    Lost { writer: u32, acknowledged: u64, stored: u64 },
    Torn { writer: u32, counters: [u64; 2] },
    Mixed { writer: u32, page: u32 },
}

impl Display for Problem {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match *self {
            Problem::Lost { writer, acknowledged, stored } => {
                write!(f, "lost: writer {writer} had {acknowledged} acknowledged, but {stored} is stored")
            }
            Problem::Torn { writer, counters: [a, b] } => {
                let [first, second] = pages_of(writer);
                write!(f, "torn: writer {writer} has {a} on page {first}, but {b} on page {second}")
            }
            Problem::Mixed { writer, page } => {
                write!(f, "mixed: page {page} of writer {writer} holds more than one counter")
            }
        }
    }
}

/// The writer's counter, 0 before its first commit, or else what is wrong with its pages.
pub fn stored_counter(snapshot: &Snapshot, writer: u32) -> Result<Result<u64, Problem>> {
    let mut counters = [0; 2];
    for (counter, page) in counters.iter_mut().zip(pages_of(writer)) {
        let mut image = [0; PAGE_SIZE];
        if page <= snapshot.page_count() {
            snapshot.read_page(page, &mut image)?;
        }
        *counter = u64::from_le_bytes(image.as_chunks().0[0]);
        if image != filled_with(*counter) {
            return Ok(Err(Problem::Mixed { writer, page }));
        }
    }
    Ok(if counters[0] == counters[1] { Ok(counters[0]) } else { Err(Problem::Torn { writer, counters }) })
}

/// Opens the database read-only, if there is one, and refuses files that are not ours.
pub fn look(path: &Path) -> Result<Option<Wal>> {
    let content = content(path)?;
    let wal = match content {
        Content::Missing => None,
        Content::Log | Content::Unknown if !log_of(path)?.exists() => return Err(foreign(path)),
        _ => match Wal::open(path, Options::default().read_only(true)) {
            Err(Error::Incompatible { .. }) if matches!(content, Content::Log | Content::Unknown) => {
                return Err(foreign(path));
            }
            opened => Some(opened?),
        },
    };
    match &wal {
        Some(wal) if is_marked(wal, path)? => {}
        _ => refuse_used_log(&log_of(path)?, wal.is_some())?,
    }
    Ok(wal)
}

/// Whether page 1 has the mark. `false` is a database without pages, which a crash before the
/// first commit leaves; any other is an error.
pub fn is_marked(wal: &Wal, path: &Path) -> Result<bool> {
    let snapshot = wal.snapshot();
    if snapshot.page_count() == 0 {
        return Ok(false);
    }
    let mut page = vec![0; wal.page_size()];
    snapshot.read_page(1, &mut page)?;
    if page == first_page() { Ok(true) } else { Err(foreign(path)) }
}

/// Starting afresh replaces whatever has the log's name, so that must hold nothing.
fn refuse_used_log(log: &Path, has_database: bool) -> Result<()> {
    if content(log)? == Content::Missing {
        return Ok(());
    }
    let report = walfold::inspect(&OsStorage::new(), log)?;
    if report.damage_offset() == Some(0) {
        return Err(foreign(log));
    }
    if !has_database && report.commits() + report.stranded_commits() > 0 {
        let log = log.display();
        return Err(Failure::error(format!(
            "{log} holds commits, but its database is missing; move it away"
        )));
    }
    Ok(())
}

fn foreign(path: &Path) -> Failure {
    Failure::error(format!("{} was not made by `walfold stress`, so it is left alone", path.display()))
}
