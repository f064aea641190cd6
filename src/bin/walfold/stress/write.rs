//! The writers.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::Duration;

use walfold::{Options, Wal};

use super::acks::{self, Ack, Summary};
use super::layout::{self, PAGE_SIZE};
use crate::commit::commit;
use crate::crew;
use crate::failure::{Failure, Result};
use crate::output::{self, Format, Reader};
use crate::text::counted;

pub fn run(
    path: &Path,
    threads: u32,
    length: Duration,
    checkpoint_bytes: Option<u64>,
    format: Format,
) -> Result<()> {
    acks::end_cut_line()?;
    // Opening for writing recovers, which changes files. First make sure that they are ours, and sound.
    if let Some(wal) = layout::look(path)? {
        stored_counters(&wal, threads)?;
    }
    let mut options = Options::default().page_size(PAGE_SIZE);
    if let Some(bytes) = checkpoint_bytes {
        options = options.checkpoint_bytes(bytes);
    }
    let wal = Wal::open(path, options)?;
    if !layout::is_marked(&wal, path)? {
        commit(&wal, &[1], &layout::first_page())?;
    }
    let stored = stored_counters(&wal, threads)?;

    let before = wal.metrics().snapshot();
    let (_, elapsed) = crew::run(threads, length, |writer, shift| {
        for counter in (stored[writer as usize]..u64::MAX).map(|last| last + 1) {
            commit(&wal, &layout::pages_of(writer), &layout::filled_with(counter))?;
            if (Ack { writer, counter }).print(format)? == Reader::Gone || shift.is_over() {
                break;
            }
        }
        Ok(())
    })?;
    let done = wal.metrics().snapshot() - before;
    wal.close()?;

    let (commits, syncs, checkpoints) = (done.commits(), done.syncs(), done.checkpoints());
    let seconds = elapsed.as_secs_f64();
    if format == Format::Json {
        output::json(&Summary { threads, seconds, commits, syncs, checkpoints })?;
    } else if io::stderr().is_terminal() {
        // Only for people: `2>&1` must still give a list of acknowledgements.
        let counts = [counted(commits, "commit"), counted(syncs, "sync"), counted(checkpoints, "checkpoint")];
        output::note(format_args!("{} in {seconds:.1} s", counts.join(", ")));
    }
    Ok(())
}

/// Refuses damaged pages, since writing over them would hide the damage from `--verify`.
fn stored_counters(wal: &Wal, writers: u32) -> Result<Vec<u64>> {
    let snapshot = wal.snapshot();
    let damaged = |problem| Failure::damage(format!("cannot resume {}; {problem}", wal.path().display()));
    (0..writers).map(|writer| layout::stored_counter(&snapshot, writer)?.map_err(damaged)).collect()
}
