//! `walfold archive`: archiving beside an application, with a line of status now and then.

use std::fmt::{self, Display, Formatter};
use std::sync::mpsc::Receiver;
use std::thread;
use std::time::{Duration, Instant};

use serde::Serialize;
use walfold::archive::{Archive, ArchiveOptions, ArchiveStatus, open_url};
use walfold::{Error, Lsn, Options, Wal};

use super::{PATIENCE, signals};
use crate::args;
use crate::failure::{Failure, Result, Status};
use crate::identify::log_of_database;
use crate::output::{Format, Report, note};
use crate::text::{counted, size};

const TICK: Duration = Duration::from_millis(100);
/// Progress is shown this often, and trouble this often.
const QUIET: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(1));

#[derive(Debug, PartialEq, Serialize)]
struct Line {
    archived_lsn: Option<Lsn>,
    lag_commits: u64,
    lag_seconds: f64,
    last_error: Option<String>,
    failing: bool,
    last_gap: Option<Gap>,
    uploads: u64,
    uploaded_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
struct Gap {
    after_lsn: Lsn,
    before_lsn: Lsn,
}

struct Watcher {
    format: Format,
    /// The last line is to be the only one on standard output.
    is_brief: bool,
    shown: Option<(Line, Instant)>,
}

pub fn run(args: &args::Archive, format: Format) -> Result<Status> {
    #[cfg(target_os = "linux")]
    stop_preempting();
    let (store, signals) = (open_url(&args.url)?, signals(format, None)?);
    log_of_database(&args.db)?;
    let wal = Wal::open(&args.db, Options::default().read_only(true).multi_process(true))?;
    let options = ArchiveOptions::default().take_over(args.take_over);
    let options = args.interval.into_iter().fold(options, ArchiveOptions::interval);
    let archive =
        Archive::start(&wal, store, args.retention.into_iter().fold(options, ArchiveOptions::retention))?;

    let mut watcher = Watcher { format, is_brief: args.once, shown: None };
    while !args.once && signals.recv_timeout(TICK).is_err() {
        watcher.look(&archive)?;
    }
    let lsn = wal.snapshot().lsn();
    // Whoever sends a signal is not to wait for a compaction.
    catch_up(&archive, lsn, args.once, &mut watcher, &signals)?;
    let before = archive.status();
    let last = archive.close(Duration::from_secs(2)).unwrap_or(before);
    wal.close()?;
    format.show(&Line::from(&last))
}

/// Our threads keep their share of the cores, but on waking no longer push aside one that has the writer's turn.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn stop_preempting() {
    // SAFETY: the parameters are integers, for which zero is valid, and are only read. A refusal changes nothing.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

fn catch_up(
    archive: &Archive,
    lsn: Lsn,
    compacts: bool,
    watcher: &mut Watcher,
    signals: &Receiver<()>,
) -> Result<()> {
    let (mut uploads, mut moved) = (0, Instant::now());
    loop {
        let is_archived = match archive.wait_for_lsn_timeout(lsn, TICK) {
            Err(Error::Timeout { .. }) => false,
            waited => waited.map(|()| true)?,
        };
        if is_archived {
            if !compacts || signals.try_recv().is_ok() || !archive.status().is_compacting() {
                return Ok(());
            }
            thread::sleep(TICK / 10);
        }
        let status = watcher.look(archive)?;
        if std::mem::replace(&mut uploads, status.uploads()) != uploads {
            moved = Instant::now();
        }
        let failure = status.last_error().filter(|_| status.is_failing() && moved.elapsed() >= PATIENCE);
        if let Some(why) = failure {
            let what = if is_archived { "archived, but the compaction is not done" } else { "not archived" };
            return Err(Failure::error(format!("LSN {lsn} is {what}: {why}")));
        }
    }
}

impl Watcher {
    /// Fails once the archiver has stopped.
    fn look(&mut self, archive: &Archive) -> Result<ArchiveStatus> {
        let status = archive.status();
        if let Some(error) = status.last_error().filter(|_| status.is_stopped()) {
            return Err(error.clone().into());
        }
        let line = Line::from(&status);
        let is_due = match &self.shown {
            None => {
                !self.is_brief && line.archived_lsn.is_some()
                    || line.last_error.is_some()
                    || status.lag() >= QUIET.1
            }
            Some((shown, at)) => {
                let is_news =
                    (shown.failing, shown.last_gap, shown.archived_lsn.is_some(), shown.last_error.is_some())
                        != (
                            line.failing,
                            line.last_gap,
                            line.archived_lsn.is_some(),
                            line.last_error.is_some(),
                        );
                *shown != line && at.elapsed() >= if is_news { QUIET.1 } else { QUIET.0 }
            }
        };
        if is_due {
            if self.is_brief {
                note(line.to_string().trim_end());
            } else {
                // A full disk under its output is no reason to stop archiving.
                drop(self.format.show(&line));
            }
            self.shown = Some((line, Instant::now()));
        }
        Ok(status)
    }
}

impl From<&ArchiveStatus> for Line {
    fn from(status: &ArchiveStatus) -> Line {
        Line {
            archived_lsn: status.archived_lsn(),
            lag_commits: status.lag_commits(),
            lag_seconds: status.lag().as_secs_f64(),
            last_error: status.last_error().map(ToString::to_string),
            failing: status.is_failing(),
            last_gap: status.last_gap().map(|(after_lsn, before_lsn)| Gap { after_lsn, before_lsn }),
            uploads: status.uploads(),
            uploaded_bytes: status.uploaded_bytes(),
        }
    }
}

impl Report for Line {
    fn found_damage(&self) -> bool {
        false
    }
}

impl Display for Line {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.archived_lsn {
            Some(lsn) => write!(f, "Archived LSN {lsn}."),
            None => write!(f, "Nothing is archived yet."),
        }?;
        write!(f, " Lag: {}, {:.1} s.", counted(self.lag_commits, "commit"), self.lag_seconds)?;
        write!(f, " Uploaded {} in {}.", size(self.uploaded_bytes), counted(self.uploads, "object"))?;
        if let Some(Gap { after_lsn, before_lsn }) = self.last_gap {
            write!(f, " There is a gap between LSN {after_lsn} and LSN {before_lsn}.")?;
        }
        match &self.last_error {
            Some(error) => writeln!(f, " {}: {error}", if self.failing { "FAILING" } else { "Last error" }),
            None => writeln!(f),
        }
    }
}
