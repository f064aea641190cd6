//! Whether this database may go on in this archive.
//!
//! | the archive's newest state | the archiver |
//! |---|---|
//! | there is none | takes a snapshot |
//! | is the database's, or leads to it by the commits in the log | resumes |
//! | is in the database's past, by its ticket or its identity | takes a snapshot, after a gap |
//! | is another database's, or a future that this one has left | refuses, unless it is to take over |

use super::reader::Footing;
use super::resume::{Resumption, resume};
use super::scribe::{self, Scribe};
use super::shared::{Shared, Step, random};
use crate::archive::format::Entry;
use crate::archive::read::Chain;
use crate::archive::refused;
use crate::archive::ticket::Ticket;
use crate::{Result, Wal};

/// Where to read on from, and the entry that must come first, if any.
pub(super) fn admit(shared: &Shared, wal: &Wal) -> Result<(Footing, Option<Step>)> {
    shared.store.sign_in(shared.run)?;
    let Some(mut chain) = Chain::open(&shared.store)? else {
        let head = Entry { archive: random()?, floor: 1, ..Entry::default() };
        take_place(
            shared,
            wal,
            Scribe { head, ..Scribe::default() },
            Ticket { runs: [0, 0, shared.run], ..Ticket::default() },
        )?;
        return Ok((Footing::now(wal)?, Some(Step::Gap)));
    };
    chain.check_whole()?;
    let (head, last) = (chain.head.entry, chain.last_span()?.map(|link| link.entry));
    let ticket = Ticket::read(wal.path(), head.archive);
    let wrote_it = ticket.is_some_and(|ticket| ticket.runs.contains(&head.run));
    let had_it = ticket
        .zip(last)
        .is_some_and(|(ticket, last)| ticket.states.iter().any(|(_, sum)| *sum == last.whole_sum()));

    let found = if head.is_restorable() { resume(&mut chain, wal, had_it)? } else { Resumption::Unknown };
    let start = match found {
        Resumption::At(footing) => {
            let step = (footing.at.lsn != head.point.lsn).then_some(Step::Renumber);
            (*footing, step)
        }
        found => {
            let now = Footing::now(wal)?;
            let is_namesake = now.database_id == head.database_id;
            let has_left =
                matches!(found, Resumption::Diverged) || is_namesake && now.at.lsn < head.point.lsn;
            // An archive that restores nothing has nothing to lose.
            let is_ours =
                last.is_none() || !has_left && (wrote_it || had_it || ticket.is_none() && is_namesake);
            if !is_ours && !shared.options.take_over {
                return Err(refused(format!(
                    "its newest state, at LSN {}, is not in the past of {}. Restore that state, or use another URL, or begin \
                     a new history in it with `take_over` (--take-over)",
                    head.point.lsn,
                    wal.path().display()
                )));
            }
            (now, Some(Step::Gap))
        }
    };
    // An upload of the last run may still be on its way.
    let runs = [if wrote_it { head.run } else { 0 }, ticket.map_or(0, |ticket| ticket.runs[2]), shared.run];
    let states = [last.map_or((0, 0), |last| (last.slot, last.whole_sum())); 2];
    take_place(
        shared,
        wal,
        Scribe { head, hash: chain.head.hash, last_lsn: last.map(|last| last.point.lsn) },
        Ticket { runs, states },
    )?;
    Ok(start)
}

fn take_place(shared: &Shared, wal: &Wal, scribe: Scribe, ticket: Ticket) -> Result<()> {
    // Without it, the worst is a refusal at a later start. A database on another storage has none.
    if wal.path().exists() {
        ticket
            .write(wal.path(), wal.path(), scribe.head.archive)
            .unwrap_or_else(|error| shared.store.note_failure(&error));
    }
    shared.change(|state| state.head = scribe.head);
    *scribe::lock(shared)? = scribe;
    Ok(())
}
