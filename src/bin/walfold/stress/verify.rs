//! Checking a database against the acknowledged commits. Nothing here writes.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};
use std::path::Path;

use serde::Serialize;

use super::acks::Acks;
use super::layout::{self, Problem};
use crate::failure::Result;
use crate::identify::no_such_file;
use crate::output::Report;
use crate::text::counted;

#[derive(Debug, Serialize)]
pub struct Verdict {
    ok: bool,
    acknowledged: u64,
    writers: u64,
    problems: Vec<Problem>,
}

pub fn run(path: &Path, acks: &Path) -> Result<Verdict> {
    let acks = Acks::read(acks)?;
    let Some(wal) = layout::look(path)? else {
        // A run can be killed before it has created anything.
        let nothing = Verdict { ok: true, acknowledged: 0, writers: 0, problems: Vec::new() };
        return if acks.count == 0 { Ok(nothing) } else { Err(no_such_file(path)) };
    };
    let snapshot = wal.snapshot();
    // Pages must be whole even where nothing was acknowledged.
    let writers: BTreeSet<u32> = (0..snapshot.page_count() / 2).chain(acks.highest.keys().copied()).collect();
    let mut problems = Vec::new();
    for &writer in &writers {
        let acknowledged = acks.highest.get(&writer).copied().unwrap_or(0);
        problems.extend(match layout::stored_counter(&snapshot, writer)? {
            Ok(stored) => (stored < acknowledged).then_some(Problem::Lost { writer, acknowledged, stored }),
            Err(problem) => Some(problem),
        });
    }
    Ok(Verdict { ok: problems.is_empty(), acknowledged: acks.count, writers: writers.len() as u64, problems })
}

impl Report for Verdict {
    fn found_damage(&self) -> bool {
        !self.ok
    }
}

impl Display for Verdict {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.problems.iter().try_for_each(|problem| writeln!(f, "{problem}"))?;
        let writers = counted(self.writers, "writer");
        match (self.problems.len(), self.acknowledged) {
            (0, 0) => writeln!(f, "ok: no page is torn, but the list has no acknowledged commit to check"),
            (0, acks) => {
                writeln!(f, "ok: {} of {writers} found, no page torn", counted(acks, "acknowledged commit"))
            }
            (wrong, _) => writeln!(f, "FAILED: lost or damaged pages for {wrong} of {writers}"),
        }
    }
}
