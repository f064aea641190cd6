//! `walfold inspect`: what a log holds.

mod frames;

use std::fmt::{self, Display, Formatter};

use serde::Serialize;
use walfold::RecoveryReport;
use walfold::storage::OsStorage;

use crate::args::Inspect;
use crate::failure::Result;
use crate::findings::Findings;
use crate::identify::{Subject, identify};
use crate::output::Report;
use crate::text::counted;
use frames::Listing;

#[derive(Debug, Serialize)]
pub struct Inspection {
    #[serde(flatten)]
    findings: Findings,
    #[serde(skip_serializing_if = "Option::is_none")]
    frames: Option<Listing>,
}

pub fn run(args: &Inspect) -> Result<Inspection> {
    let (database, log) = match identify(&args.path)? {
        Subject::Log { log, database } => (database, Some(log)),
        Subject::Database { database, log } => (Some(database), log),
    };
    let mut frames = args.frames.then(Listing::default);
    let report = match &log {
        Some(log) => walfold::inspect_frames(&OsStorage::new(), log, |frame| {
            frames.iter_mut().for_each(|listing| listing.push(frame));
        })?,
        None => RecoveryReport::default(),
    };
    let findings = Findings::new(database.as_deref(), log.as_deref(), &report);
    Ok(Inspection { frames: frames.map(|listing| listing.placed_by(&findings)), findings })
}

impl Report for Inspection {
    fn found_damage(&self) -> bool {
        self.findings.shows_loss()
    }
}

impl Display for Inspection {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.frames.iter().try_for_each(|listing| listing.fmt(f))?;
        writeln!(f, "{}", self.findings)?;
        let stranded = counted(self.findings.stranded_commits, "stranded commit");
        match self.findings {
            Findings { log: None, .. } => {
                writeln!(f, "This database has no log, so there is nothing to recover.")
            }
            Findings { needs_salvage: true, .. } => writeln!(
                f,
                "DAMAGED, and more than one torn group: recovery refuses this log.\n\
                 Restore a backup, or give up {stranded} with `walfold checkpoint --salvage`."
            ),
            Findings { stranded_commits: 1.., .. } => writeln!(
                f,
                "DAMAGED: recovery drops {stranded}, and saves the bytes beside the log.\n\
                 After a power cut these were never acknowledged. Without one, suspect the disk."
            ),
            Findings { damage_offset: Some(0), .. } => {
                writeln!(f, "The log has no valid header and no valid frame. Recovery sets it aside.")
            }
            Findings { damage_offset: Some(_), .. } => {
                writeln!(f, "No commit is stranded. The log ends in a torn or rolled-back transaction.")
            }
            _ => writeln!(f, "No damage found."),
        }
    }
}
