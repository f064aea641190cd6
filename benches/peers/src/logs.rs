//! The `log` and `pipelined` suites, and the other logs in them.

use std::os::unix::fs::FileExt;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use anyhow::{Result, anyhow};
use raft_engine::{Config, Engine, LogBatch, ReadableSize};

use crate::drive::{Round, Sample, drive};
use crate::pages::{PAGES, Picker, image};
use crate::report::{compare, system};
use crate::subject::{Style, Subject};
use crate::{Args, device};

const IN_FLIGHT: u32 = 256;

pub fn log(args: &Args) -> Result<()> {
    let systems = [
        system("walfold", |round| Subject::standard().run(round)),
        system("okaywal", okaywal),
        system("raft-engine", raft_engine),
        system("wal-db", wal_db),
        system("sync-each", sync_each),
        system("device", |round| device::run(round, round.writers)),
    ];
    compare(args, "log", &[1, 4, 16, 64, 256], &systems)
}

pub fn pipelined(args: &Args) -> Result<()> {
    let systems = [
        system("walfold", |round| {
            Subject { style: Style::Pipelined(IN_FLIGHT), ..Subject::standard() }.run(round)
        }),
        system("device", |round| device::run(round, IN_FLIGHT)),
    ];
    compare(args, "pipelined", &[2], &systems)
}

/// Has each writer commit pages through `commit`, which is given a page number and its image.
fn commit_pages(round: Round<'_>, commit: impl Fn(u32, &[u8]) -> Result<()> + Sync) -> Result<Sample> {
    drive(round, &mut Picker::all(round.writers, PAGES), |picker| {
        let (place, number) = picker.pick();
        commit(picker.page(place), image(number))
    })
}

/// Its checkpoints copy nothing, and only recycle the segment.
pub fn okaywal(round: Round<'_>) -> Result<Sample> {
    let log = okaywal::Configuration::default_for(round.dir)
        .preallocate_bytes(16 << 20)
        .checkpoint_after_bytes(15 << 20)
        .buffer_bytes(1 << 20)
        .open(okaywal::LogVoid)?;
    let sample = commit_pages(round, |_, image| {
        let mut entry = log.begin_entry()?;
        entry.write_chunk(image)?;
        Ok(entry.commit().map(drop)?)
    });
    log.shutdown()?;
    sample
}

pub fn raft_engine(round: Round<'_>) -> Result<Sample> {
    let engine = Engine::open(Config {
        dir: round.dir.to_string_lossy().into_owned(),
        enable_log_recycle: true,
        prefill_for_recycle: true,
        batch_compression_threshold: ReadableSize(0),
        target_file_size: ReadableSize::mb(64),
        purge_threshold: ReadableSize::mb(256),
        ..Config::default()
    })?;
    // Prefilled files are not synced.
    std::process::Command::new("sync").status()?;
    std::thread::scope(|scope| {
        // Files are recycled only once the application has purged them.
        let (running, stopped) = mpsc::channel::<()>();
        let engine = &engine;
        scope.spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(100)) == Err(mpsc::RecvTimeoutError::Timeout) {
                engine.purge_expired_files().expect("raft-engine could not purge");
            }
        });
        let sample = commit_pages(round, |page, image| {
            let mut batch = LogBatch::default();
            batch.put(1, page.to_be_bytes().to_vec(), image.to_vec())?;
            Ok(engine.write(&mut batch, true).map(drop)?)
        });
        drop(running);
        sample
    })
}

fn wal_db(round: Round<'_>) -> Result<Sample> {
    let log = wal_db::Wal::open(round.dir.join("log"))?;
    commit_pages(round, |_, image| Ok(log.append_and_sync(image).map(drop)?))
}

/// No grouping: lock, overwrite one frame of a prefilled file, sync.
fn sync_each(round: Round<'_>) -> Result<Sample> {
    let file = device::filled(&round.dir.join("log"), device::FILE_BYTES)?;
    let next = Mutex::new(0);
    commit_pages(round, |_, image| {
        let frame = [&[0; 24], image].concat();
        let mut next = next.lock().map_err(|_| anyhow!("a writer panicked"))?;
        file.write_all_at(&frame, *next * device::FRAME)?;
        *next = (*next + 1) % (device::FILE_BYTES / device::FRAME);
        Ok(file.sync_data()?)
    })
}
