//! Whether this database may go on in this archive.
//!
//! | the archive's newest state | the archiver |
//! |---|---|
//! | there is none | takes a snapshot |
//! | is the database's, or leads to it by the commits in the log | resumes |
//! | is in the database's past, by its ticket | takes a snapshot, after a gap |
//! | is another database's, or a future that this one has left | refuses, unless it is to take over |

use super::reader::Footing;
use super::resume::{Kinship, Resumption, resume};
use super::scribe::{self, Scribe};
use super::shared::{Shared, Step, random};
use crate::archive::format::Entry;
use crate::archive::read::Chain;
use crate::archive::refused;
use crate::archive::ticket::Ticket;
use crate::{Error, Result, Wal};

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
    let head = chain.head.entry;
    let ticket = Ticket::read(wal.path(), head.archive);
    let wrote_it = ticket.is_some_and(|ticket| ticket.runs.contains(&head.run));
    let last = match chain.last_span() {
        Err(Error::ArchiveDamaged { .. }) if wrote_it || shared.options.take_over => None,
        last => last?.map(|link| link.entry),
    };
    let is_restored = ticket.as_ref().is_some_and(Ticket::is_restored);
    // For an archiver's ticket, any later entry is a successor's.
    let had_it = ticket.zip(last).is_some_and(|(ticket, last)| {
        let is_last =
            |(slot, sum): &(u64, u64)| *sum == last.whole_sum() && (is_restored || *slot == last.slot);
        ticket.states.iter().any(is_last)
    });
    let kinship = match (had_it, wrote_it) {
        (true, _) if is_restored => Kinship::Heir,
        (false, false) => Kinship::None,
        _ => Kinship::Owner,
    };
    let is_replaced = ticket.is_some() && !wrote_it && !had_it && !shared.options.take_over;

    let found = match (head.is_restorable() && !is_replaced).then(|| resume(shared, &mut chain, wal, kinship))
    {
        Some(Err(damage @ Error::ArchiveDamaged { .. })) => {
            shared.store.note_failure(&damage);
            Resumption::Unknown
        }
        found => found.unwrap_or(Ok(Resumption::Unknown))?,
    };
    let start = match found {
        Resumption::At(footing) => {
            // An empty entry keeps the lost machine out, should that come back before our first commit.
            // It also notes a new identity.
            let claim = (is_restored || footing.database_id != head.database_id && wrote_it)
                .then_some(Step::Commits(0));
            let step = (footing.at.lsn != head.point.lsn).then_some(Step::Renumber).or(claim);
            (*footing, step)
        }
        found => {
            let now = Footing::now(wal)?;
            let is_namesake = now.database_id == head.database_id;
            let has_left = matches!(found, Resumption::Diverged)
                || is_namesake && now.at.lsn < head.point.lsn
                || now.at.page_count == 0 && head.point.page_count > 0;
            let is_same_file = wrote_it || had_it || is_namesake && !has_tickets(wal);
            // An archive that restores nothing has nothing to lose.
            if head.restorable > 0 && (has_left || !is_same_file) && !shared.options.take_over {
                let (lsn, database) = (head.point.lsn, wal.path().display());
                return Err(refused(format!(
                    "its newest state, at LSN {lsn}, is another writer's, or not in the past of {database}. Restore \
                     that state, or use another URL, or begin a new history with `take_over` (--take-over)"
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

/// A database on another storage has only its identity.
fn has_tickets(wal: &Wal) -> bool {
    wal.path().exists()
}

fn take_place(shared: &Shared, wal: &Wal, scribe: Scribe, ticket: Ticket) -> Result<()> {
    // Without it, the worst is a refusal at a later start.
    if has_tickets(wal) {
        ticket
            .write(wal.path(), wal.path(), scribe.head.archive)
            .unwrap_or_else(|error| shared.store.note_failure(&error));
    }
    shared.change(|state| state.head = scribe.head);
    *scribe::lock(shared)? = scribe;
    Ok(())
}
