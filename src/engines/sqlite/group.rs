//! [`Group`]: the closures that one leader runs, and the commit that they share.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::connect::io_failure;
use super::job::{Verdict, Work};
use super::runner::Runner;
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::file::{File, Submitted};
use crate::engines::vfs::shared::Shared;

pub(super) struct Group<'a> {
    shared: &'a Arc<Shared>,
    runner: Option<Runner>,
    /// The outcome of each transaction that is not submitted yet.
    staged: Vec<rusqlite::Result<()>>,
    verdicts: Vec<Verdict>,
    last: Submitted,
    /// Why it did not get the turn. Each closure would wait as long again.
    refusal: Option<Failure>,
}

impl<'a> Group<'a> {
    pub(super) fn new(shared: &'a Arc<Shared>, runner: Option<Runner>) -> Group<'a> {
        Group {
            shared,
            runner,
            staged: Vec::new(),
            verdicts: Vec::new(),
            last: Submitted::default(),
            refusal: None,
        }
    }

    /// Runs `work` or drops it, and never unwinds.
    pub(super) fn run(&mut self, work: Work<'_>) {
        let runner = match self.begin() {
            Ok(runner) => runner,
            Err(error) => {
                drop(catch_unwind(AssertUnwindSafe(|| drop(work))));
                return self.verdicts.push(Verdict { group: Err(error), own: Ok(()) });
            }
        };
        let own = catch_unwind(AssertUnwindSafe(|| runner.transact(work)));
        let (split, has_room) = runner.with_file(|file| Ok(file.merged_so_far())).unwrap_or_default();
        let goes_on = has_room && runner.is_usable();
        split.into_iter().for_each(|split| self.settle(Ok(split)));
        self.staged.push(own.unwrap_or(Err(rusqlite::Error::UnwindingPanic)));
        if !goes_on {
            self.submit();
        }
    }

    /// Gives the connection back, with a verdict for each closure in order, and the last commit that they rest on.
    pub(super) fn finish(mut self) -> (Option<Runner>, Vec<Verdict>, Submitted) {
        self.submit();
        (self.runner, self.verdicts, self.last)
    }

    fn begin(&mut self) -> rusqlite::Result<&Runner> {
        let runner = match &mut self.runner {
            Some(runner) => runner,
            none => none.insert(Runner::open(self.shared)?),
        };
        if self.staged.is_empty() && self.refusal.is_none() {
            self.refusal = runner.with_file(File::begin_merging).err();
        }
        self.refusal.clone().map_or(Ok(runner), |refusal| Err(io_failure(refusal)))
    }

    fn submit(&mut self) {
        if let Some(runner) = self.runner.as_ref().filter(|_| !self.staged.is_empty()) {
            self.settle(runner.with_file(File::end_merging).inspect_err(|_| runner.forget_schema()));
            self.runner.take_if(|runner| !runner.is_usable());
        }
    }

    fn settle(&mut self, submitted: Outcome<Submitted>) {
        let lsn = submitted.map(|Submitted { lsn, ticket }| {
            self.last = Submitted { lsn, ticket: ticket.or(self.last.ticket.take()) };
            lsn
        });
        let verdict = |own| Verdict { group: lsn.clone().map_err(io_failure), own };
        self.verdicts.extend(self.staged.drain(..).map(verdict));
    }
}
