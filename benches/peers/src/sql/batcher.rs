//! What a capable user of stock SQLite does: one thread runs whatever is queued in one transaction, each
//! job under a savepoint, and answers after the commit.

use std::sync::mpsc::{Receiver, SyncSender, channel, sync_channel};
use std::thread;

use anyhow::{Result, anyhow};
use rusqlite::Connection;

use super::work::{Job, Work, execute};
use super::{aged, drive_jobs, stock};
use crate::drive::{Round, Sample};

type Request = (Job, SyncSender<rusqlite::Result<()>>);

pub fn run(round: Round<'_>, work: Work) -> Result<Sample> {
    let (path, (queue, requests)) = (round.dir.join("bench.db"), channel());
    let connection = aged(round, stock(&path)?)?;
    let server = thread::spawn(move || serve(&connection, &requests));
    let driven = drive_jobs(
        round,
        work,
        || Ok((queue.clone(), sync_channel(1))),
        |(queue, (answer, answers)), job| {
            queue.send((job, answer.clone()))?;
            Ok(answers.recv()??)
        },
    );
    drop(queue);
    server.join().map_err(|_| anyhow!("the batching thread panicked"))??;
    let (sample, jobs) = driven?;
    work.verify(&stock(&path)?, jobs).map(|()| sample)
}

fn serve(connection: &Connection, requests: &Receiver<Request>) -> Result<()> {
    let mut done = Vec::new();
    while let Ok(first) = requests.recv() {
        execute(connection, "BEGIN IMMEDIATE")?;
        for (job, answer) in std::iter::once(first).chain(requests.try_iter()) {
            execute(connection, "SAVEPOINT job")?;
            let result = job.run(connection);
            if result.is_err() {
                execute(connection, "ROLLBACK TO job")?;
            }
            execute(connection, "RELEASE job")?;
            done.push((result, answer));
        }
        execute(connection, "COMMIT")?;
        done.drain(..).try_for_each(|(result, answer)| answer.send(result))?;
    }
    Ok(())
}
