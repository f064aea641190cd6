//! `walfold checkpoint`: recover, and fold the log into the database.

use std::fmt::{self, Display, Formatter};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;
use walfold::storage::OsStorage;
use walfold::{CheckpointMode, Error, Options, RecoveryMode, RecoveryReport, Wal};

use crate::args::Checkpoint;
use crate::failure::{Failure, Result};
use crate::findings::Findings;
use crate::identify::{Content, content, log_of_database};
use crate::output::Report;
use crate::text::counted;

/// How long it waits for other processes to get out of its way.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Debug, Serialize)]
pub struct Folded {
    #[serde(flatten)]
    findings: Findings,
}

pub fn run(args: &Checkpoint) -> Result<Folded> {
    let database = &args.db;
    let log = log_of_database(database)?;
    let folded =
        |report: &RecoveryReport| Folded { findings: Findings::new(Some(database), log.as_deref(), report) };

    // Opening for writing creates a log, and records a page size that may be a guess. So without
    // anything to fold, only look, which still finds a lock or a hot journal.
    let is_known = content(database)? == Content::Database;
    let Some(log) = &log else {
        if is_known {
            Wal::open(database, Options::default().read_only(true))?;
        }
        return Ok(folded(&RecoveryReport::default()));
    };
    if !is_known && content(log)? != Content::Log {
        let report = walfold::inspect(&OsStorage::new(), log)?;
        if report.page_size().is_none() {
            return Ok(folded(&report));
        }
    }

    let mode = if args.salvage { RecoveryMode::Salvage } else { RecoveryMode::Normal };
    let wal = match Wal::open(database, Options::default().recovery(mode)) {
        Err(Error::Locked { .. }) => return fold_shared(database, log),
        opened => opened?,
    };
    let folded = folded(wal.recovery_report());
    wal.close().map_err(|error| {
        let mut failure = Failure::from(error);
        // Recovery has cut the log by now, so a second try would not tell of this.
        if let Some(loss) = folded.loss() {
            failure.message += &format!(". Before that: {loss}");
        }
        failure
    })?;
    Ok(folded)
}

/// For a database that other processes have open. Its log is sound, or they could not be using it.
fn fold_shared(database: &Path, log: &Path) -> Result<Folded> {
    let options = Options::default().multi_process(true).reader_patience(PATIENCE);
    let (wal, started) = (Wal::open(database, options)?, Instant::now());
    let report = walfold::inspect(&OsStorage::new(), log)?;
    while let Some(held_by) = wal.checkpoint(CheckpointMode::Truncate)?.held_by() {
        if started.elapsed() >= PATIENCE {
            return Err(Failure::error(format!(
                "another process is using {} at LSN {held_by}; the log is folded up to there, and not cut",
                database.display()
            )));
        }
        thread::sleep(PATIENCE / 100);
    }
    wal.close()?;
    Ok(Folded { findings: Findings::new(Some(database), Some(log), &report) })
}

impl Folded {
    fn loss(&self) -> Option<String> {
        let saved = self.findings.saved_to.as_ref().map(|path| format!("The bytes are in {path}"));
        let saved = saved.unwrap_or_else(|| "The disk had no room for a copy".to_owned());
        let stranded = counted(self.findings.stranded_commits, "stranded commit");
        self.findings
            .shows_loss()
            .then(|| format!("LOST the damaged part of the log and {stranded}. {saved}"))
    }
}

impl Report for Folded {
    fn found_damage(&self) -> bool {
        self.findings.shows_loss()
    }
}

impl Display for Folded {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.findings)?;
        match self.findings.commits {
            0 => writeln!(f, "There was no commit to fold into the database."),
            commits => writeln!(f, "Folded {} into the database.", counted(commits, "commit")),
        }?;
        self.loss().iter().try_for_each(|loss| writeln!(f, "{loss}"))
    }
}
