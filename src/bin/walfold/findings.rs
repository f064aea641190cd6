//! A recovery report, as `inspect` and `checkpoint` print it.

use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde::Serialize;
use walfold::{Lsn, RecoveryReport};

use crate::text::{count, field, size};

/// Paths are text here, since JSON cannot hold one that is not UTF-8.
#[derive(Debug, Serialize)]
pub struct Findings {
    pub database: Option<String>,
    pub log: Option<String>,
    file_bytes: u64,
    pub page_size: Option<usize>,
    valid_frames: u64,
    pub committed_frames: u64,
    pub commits: u64,
    page_count: Option<u32>,
    last_lsn: Option<Lsn>,
    database_id: Option<u32>,
    pub stranded_commits: u64,
    pub damage_offset: Option<u64>,
    pub needs_salvage: bool,
    pub saved_to: Option<String>,
}

impl Findings {
    pub fn new(database: Option<&Path>, log: Option<&Path>, report: &RecoveryReport) -> Findings {
        let text = |path: &Path| path.display().to_string();
        Findings {
            database: database.map(text),
            log: log.map(text),
            file_bytes: report.file_bytes(),
            page_size: report.page_size(),
            valid_frames: report.valid_frames(),
            committed_frames: report.committed_frames(),
            commits: report.commits(),
            page_count: report.page_count(),
            last_lsn: report.last_lsn(),
            database_id: report.database_id(),
            stranded_commits: report.stranded_commits(),
            damage_offset: report.damage_offset(),
            needs_salvage: report.needs_salvage(),
            saved_to: report.saved_to().map(text),
        }
    }

    /// Whether recovery gives up more than one torn transaction, or refuses.
    pub fn shows_loss(&self) -> bool {
        self.stranded_commits > 0 || self.needs_salvage
    }
}

impl Display for Findings {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        field(f, "database", self.database.as_deref().unwrap_or("not found"))?;
        let Some(log) = &self.log else { return field(f, "log", "none") };
        field(f, "log", format_args!("{log} ({})", size(self.file_bytes)))?;
        field(f, "page size", self.page_size.map_or("unknown".into(), |bytes| bytes.to_string()))?;
        field(f, "valid frames", count(self.valid_frames))?;
        field(f, "committed frames", count(self.committed_frames))?;
        field(f, "commits", count(self.commits))?;
        field(f, "page count", self.page_count.map_or("none".into(), |pages| count(pages.into())))?;
        field(f, "stranded commits", count(self.stranded_commits))?;
        match self.damage_offset {
            Some(0) => field(f, "damage", "at offset 0, in the header")?,
            Some(offset) if self.shows_loss() => field(f, "damage", format_args!("at offset {offset}"))?,
            // A rollback in SQLite leaves such an end too.
            Some(offset) => field(f, "valid up to", format_args!("offset {offset}"))?,
            None => {}
        }
        self.saved_to.iter().try_for_each(|path| field(f, "saved to", path))
    }
}
