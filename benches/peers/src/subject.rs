//! walfold under test: commit through transactions, then reopen and verify.

use std::collections::VecDeque;

use anyhow::{Result, ensure};
use walfold::{Options, Ticket, TransactionFrameBatch, Wal};

use crate::drive::{AGE_MIB, Round, Sample, drive};
use crate::pages::{PAGE, PAGES, Picker, image};

#[derive(Clone, Copy, Debug)]
pub enum Style {
    /// `commit_with` the default durability.
    Commit,
    /// `submit`, with this many in flight across all writers.
    Pipelined(u32),
}

#[derive(Clone, Debug)]
pub struct Subject {
    pub options: Options,
    pub style: Style,
    /// The pages that commits are spread over. Beyond the usual number, they exist beforehand.
    pub pages: u32,
    pub pages_per_commit: u32,
}

struct Writer {
    picker: Picker,
    /// The last image at each place of the share.
    written: Vec<Option<u32>>,
    commits: u64,
    in_flight: VecDeque<Ticket>,
}

impl Subject {
    pub fn with(options: Options) -> Subject {
        Subject { options, style: Style::Commit, pages: PAGES, pages_per_commit: 1 }
    }

    pub fn standard() -> Subject {
        Subject::with(Options::default())
    }

    pub fn run(&self, round: Round<'_>) -> Result<Sample> {
        self.run_beside(round, |_| Ok(())).map(|(sample, ())| sample)
    }

    /// Runs `beside` on another thread while the writers commit.
    pub fn run_beside<T: Send>(
        &self,
        round: Round<'_>,
        beside: impl FnOnce(&Wal) -> Result<T> + Send,
    ) -> Result<(Sample, T)> {
        let path = round.dir.join("bench.db");
        if self.pages > PAGES {
            crate::device::filled(&path, u64::from(self.pages) * PAGE as u64)?;
            crate::device::settle(round.dir)?;
        }
        let wal = Wal::open(&path, self.options.clone())?;
        for _ in 0..if round.is_fresh { 0 } else { AGE_MIB } {
            let mut tx = wal.begin()?;
            (1..=(1 << 20) / PAGE as u32).try_for_each(|page| tx.write_page(page, image(page)))?;
            wal.commit(tx.seal()?)?;
        }
        let first = wal.durable_lsn().get();
        let writer = |picker: Picker| Writer {
            written: vec![None; picker.share as usize],
            picker,
            commits: 0,
            in_flight: VecDeque::new(),
        };
        let mut writers: Vec<_> = Picker::all(round.writers, self.pages).into_iter().map(writer).collect();
        let (sample, aside) = std::thread::scope(|scope| {
            let aside = scope.spawn(|| beside(&wal));
            (drive(round, &mut writers, |writer| self.step(&wal, writer, round.writers)), aside.join())
        });
        let (mut sample, aside) = (sample?, aside.map_err(|_| anyhow::anyhow!("a thread panicked"))??);
        wal.force_flush()?;
        if round.profile {
            eprintln!("{}", wal.metrics().snapshot());
        }
        if matches!(self.style, Style::Pipelined(_)) {
            // A step's time is not a commit's.
            sample.latency = None;
        }
        drop(wal);

        let wal = Wal::open(&path, Options::default())?;
        let commits: u64 = writers.iter().map(|writer| writer.commits).sum();
        ensure!(
            wal.durable_lsn().get() == first + commits,
            "{commits} commits, but LSN {} after reopening",
            wal.durable_lsn()
        );
        let (snapshot, mut found) = (wal.snapshot(), [0; PAGE]);
        for writer in &writers {
            for (place, number) in
                (0..).zip(&writer.written).filter_map(|(place, number)| Some((place, (*number)?)))
            {
                snapshot.read_page(writer.picker.page(place), &mut found)?;
                ensure!(
                    found == image(number),
                    "page {} is wrong after reopening",
                    writer.picker.page(place)
                );
            }
        }
        Ok((sample, aside))
    }

    fn step(&self, wal: &Wal, writer: &mut Writer, writers: u32) -> Result<()> {
        let batch = self.batch(wal, writer)?;
        writer.commits += 1;
        let Style::Pipelined(depth) = self.style else { return Ok(wal.commit_with(batch, None).map(drop)?) };
        writer.in_flight.push_back(wal.submit(batch)?);
        if writer.in_flight.len() as u32 >= depth / writers {
            writer.in_flight.pop_front().map(Ticket::wait).transpose()?;
        }
        Ok(())
    }

    fn batch(&self, wal: &Wal, writer: &mut Writer) -> Result<TransactionFrameBatch> {
        let mut tx = wal.begin()?;
        let (first, number) = writer.picker.pick();
        for n in 0..self.pages_per_commit {
            let place = (first + n) % writer.picker.share;
            tx.write_page(writer.picker.page(place), image(number + n))?;
            writer.written[place as usize] = Some(number + n);
        }
        Ok(tx.seal()?)
    }
}
