//! Steps that build transactions, and send them down each commit path.

use fastrand::Rng;
use futures_lite::future::block_on;
use walfold::{CommitOutcome, Durability, Error, Lsn, Result, Transaction, TransactionFrameBatch, Wal};

use super::full_disk::is_refusal;
use super::setup::MAX_GROUP_BYTES;
use super::state::State;
use super::world::World;

/// The ways to submit. The first [`QUEUEING`] leave the commit in the queue.
const ROUTES: u8 = 10;
const QUEUEING: u8 = 4;

impl World {
    pub fn commit(&mut self, rng: &mut Rng) -> Result<()> {
        let (batch, next) = self.build(rng)?;
        self.send_by_any_route(batch, next, rng)
    }

    pub fn send_by_any_route(
        &mut self,
        batch: TransactionFrameBatch,
        next: State,
        rng: &mut Rng,
    ) -> Result<()> {
        self.send(batch, next, rng.u8(..ROUTES))
    }

    /// Adds a commit to the group that is filling.
    pub fn enqueue(&mut self, rng: &mut Rng) -> Result<()> {
        let (batch, next) = self.build(rng)?;
        self.send(batch, next, rng.u8(..QUEUEING))
    }

    pub fn flush(&mut self, rng: &mut Rng) -> Result<()> {
        let (wal, last) = (self.leader.wal(), Lsn::new(self.last().lsn));
        if last.get() > wal.durable_lsn().get() + 1 {
            self.note("group of several commits");
        }
        match rng.u8(..5) {
            0 => assert_eq!(wal.force_flush()?, last),
            1 => assert_eq!(block_on(wal.force_flush_async())?, last),
            2 => block_on(wal.wait_for_lsn_async(last))?,
            3 => wal.wait_for_lsn(last)?,
            _ => {
                while let Some(ticket) = self.leader.tickets.pop() {
                    let receipt = if rng.bool() { ticket.wait() } else { block_on(ticket) }?;
                    self.promise(receipt.lsn());
                }
                wal.wait_for_lsn(last)?;
            }
        }
        self.promise(last);
        Ok(())
    }

    /// Two transactions write one page. The loser must leave no trace.
    pub fn lose_a_conflict(&mut self, rng: &mut Rng) -> Result<()> {
        let (wal, page) = (self.leader.wal(), rng.u32(1..=self.setup.max_pages));
        let mut write = || -> Result<_> {
            let (mut tx, mut next) = (wal.begin()?, self.last().successor());
            tx.write_page(page, next.scribble(page, rng))?;
            Ok((tx.seal()?, next))
        };
        let ((loser, _), (winner, next)) = (write()?, write()?);
        self.dropped.clear();
        self.send(winner, next, rng.u8(..ROUTES))?;
        match wal.submit(loser).expect_err("both writers of a page have committed") {
            error if error.is_conflict() => Ok(()),
            error => Err(error),
        }
    }

    fn build(&mut self, rng: &mut Rng) -> Result<(TransactionFrameBatch, State)> {
        if let Some(next) = self.dropped.pop_front().filter(|_| rng.u8(..4) > 0) {
            return Ok((next.redo.clone().unwrap(), next));
        }
        self.dropped.clear();
        let (wal, mut next) = (self.leader.wal(), self.last().successor());
        let mut tx = match rng.u8(..4) {
            0 => return Ok((self.build_blind(&mut next, rng), next)),
            1 => wal.begin_exclusive()?,
            _ => wal.begin()?,
        };
        assert_eq!(tx.lsn().get(), self.last().lsn, "a writer builds on all that is submitted");
        while tx.is_empty() {
            self.edit(&mut tx, &mut next, rng)?;
        }
        let (page, mut image) = (rng.u32(1..=next.page_count()), vec![0xee; next.page_size]);
        tx.read_page(page, &mut image)?;
        assert!(image == next.page(page), "a transaction reads a wrong page {page}");
        Ok((tx.seal()?, next))
    }

    fn build_blind(&self, next: &mut State, rng: &mut Rng) -> TransactionFrameBatch {
        if next.page_count() == 0 || rng.u8(..3) == 0 {
            next.resize(rng.u32(1..=self.setup.max_pages));
        }
        let pages = self.choose_pages(next.page_count(), rng);
        pages.iter().for_each(|page| _ = next.scribble(*page, rng));
        next.batch_of(pages)
    }

    fn edit(&self, tx: &mut Transaction, next: &mut State, rng: &mut Rng) -> Result<()> {
        let shape: &[_] = match rng.u8(..10) {
            0 => &[Edit::Resize],
            1 => &[Edit::Resize, Edit::Resize],
            2 => &[Edit::Resize, Edit::Write],
            3 => &[Edit::Write, Edit::Resize],
            _ => &[Edit::Write],
        };
        for edit in shape {
            match edit {
                Edit::Resize => {
                    next.resize(rng.u32(1..=self.setup.max_pages));
                    tx.truncate(next.page_count())?;
                }
                Edit::Write => {
                    for page in self.choose_pages(self.setup.max_pages, rng) {
                        tx.write_page(page, next.scribble(page, rng))?;
                    }
                }
            }
        }
        Ok(())
    }

    fn choose_pages(&self, highest: u32, rng: &mut Rng) -> Vec<u32> {
        let mut pages: Vec<u32> = (1..=highest).collect();
        rng.shuffle(&mut pages);
        pages.truncate(rng.u32(1..=self.setup.max_writes) as usize);
        pages
    }

    fn send(&mut self, batch: TransactionFrameBatch, mut next: State, route: u8) -> Result<()> {
        let (wal, lsn) = (self.leader.wal(), Lsn::new(next.lsn));
        let bytes = self.setup.log_bytes(batch.frames().len());
        let starts_checkpoint = self.prepare_for_automatic_checkpoint(bytes);
        next.redo = Some(next.batch_of(batch.frames().map(|frame| frame.page_number())));
        if next.is_regular {
            self.note(if self.has_older_frames {
                "regular page over an older generation"
            } else {
                "regular page"
            });
        }
        self.history.push(next);
        self.leader.submitted = lsn.get();

        if self.leader.queued_bytes + bytes > MAX_GROUP_BYTES {
            self.note("more than one group can hold");
        }

        // `try_submit` would refuse to wait for that checkpoint, and a snapshot would stall it.
        let route = if starts_checkpoint && matches!(route, 0 | 8) { route + 1 } else { route };
        let is_durable = self.submit(&wal, batch, lsn, route).inspect_err(|error| {
            // It has used no LSN, so no crash may show it.
            if is_refusal(error) || matches!(error, Error::Io { .. }) {
                self.history.pop();
                self.dropped.clear();
                self.leader.submitted -= 1;
            }
        })?;
        self.leader.queued(bytes)?;
        if starts_checkpoint {
            self.await_automatic_checkpoint()?;
        }
        self.promise(if is_durable { lsn } else { wal.durable_lsn() });
        Ok(())
    }

    /// Returns whether the commit has been acknowledged.
    fn submit(&mut self, wal: &Wal, batch: TransactionFrameBatch, lsn: Lsn, route: u8) -> Result<bool> {
        let with = |batch, durability| match wal.commit_with(batch, durability)? {
            CommitOutcome::Durable(receipt) if durability != Durability::Deferred => Ok(receipt.lsn()),
            CommitOutcome::Deferred(lsn) if durability == Durability::Deferred => Ok(lsn),
            outcome => panic!("{outcome:?} for a commit that is {durability:?}"),
        };
        let keep = |ticket: walfold::Ticket| {
            let lsn = ticket.lsn();
            self.leader.tickets.push(ticket);
            lsn
        };
        let given: Result<Lsn> = match route {
            0 => wal.try_submit(&batch).map(keep),
            1 => wal.submit(batch).map(keep),
            2 => block_on(wal.submit_async(batch)).map(keep),
            3 => with(batch, Durability::Deferred),
            4 => with(batch, Durability::Synced),
            5 => with(batch, Durability::Grouped),
            6 => block_on(async { Ok(wal.submit_async(batch).await?.await?.lsn()) }),
            // A dropped ticket.
            7 => wal
                .submit(batch)
                .map(|ticket| ticket.lsn())
                .and_then(|lsn| wal.wait_for_lsn(lsn).map(|()| lsn)),
            8 => wal.commit_to_snapshot(batch).map(|snapshot| {
                let lsn = snapshot.lsn();
                self.snapshots.push((snapshot, self.history.last().unwrap().clone()));
                lsn
            }),
            _ => wal.commit(batch).map(|receipt| receipt.lsn()),
        };
        assert_eq!(given?, lsn, "LSNs count up by one");
        Ok(route >= QUEUEING)
    }
}

enum Edit {
    Resize,
    Write,
}
