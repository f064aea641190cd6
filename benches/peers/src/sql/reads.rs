//! The `sql-reads` suite.

use anyhow::{Result, anyhow, ensure};

use super::{Open, insert, on_walfold, sharing, stock};
use crate::Args;
use crate::drive::{Round, Sample, drive};
use crate::pages::image;
use crate::report::{compare, system};

const ROWS: u32 = 100_000;

pub fn reads(args: &Args) -> Result<()> {
    let systems = [
        system("walfold", |round| point_reads(round, on_walfold, false)),
        system("walfold-sharing", |round| point_reads(round, sharing, false)),
        system("sqlite", |round| point_reads(round, stock, false)),
        system("walfold-writer", |round| point_reads(round, on_walfold, true)),
        system("sqlite-writer", |round| point_reads(round, stock, true)),
    ];
    compare(args, "sql-reads", &[1, 2, 4], &systems)
}

/// Here `round.writers` threads read.
fn point_reads(round: Round<'_>, open: Open, with_writer: bool) -> Result<Sample> {
    let path = round.dir.join("bench.db");
    let mut writer = open(&path)?;
    let load = writer.transaction()?;
    (0..ROWS).try_for_each(|number| insert(&load, number))?;
    load.commit()?;
    let reader = |seed: u32| Ok((open(&path)?, fastrand::Rng::with_seed(seed.into())));
    let mut readers = (0..round.writers).map(reader).collect::<Result<Vec<_>>>()?;
    std::thread::scope(|scope| {
        let writing =
            with_writer.then(|| scope.spawn(move || drive(round, &mut [writer], |writer| insert(writer, 0))));
        let sample = drive(round, &mut readers, |(connection, rng)| {
            let number = rng.u32(..ROWS);
            let mut select = connection.prepare_cached("SELECT body FROM t WHERE id = ?")?;
            let body: [u8; 100] = select.query_row([number + 1], |row| row.get(0))?;
            ensure!(body == image(number)[..100], "row {number} is wrong");
            Ok(())
        });
        let written = writing.map(|thread| thread.join().map_err(|_| anyhow!("the writer panicked"))?);
        if let Some(written) = written.transpose()?.filter(|_| round.profile) {
            eprintln!("the writer made {:.0} commits a second", written.per_second);
        }
        sample
    })
}
