//! `walfold restore`: a new database from an archive, and with `--follow` a standby.

use std::fmt::{self, Display, Formatter};
use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use walfold::archive::object_store::ObjectStore;
use walfold::archive::{ArchivedPoint, RestorePoint, Standby, open_url, restore_with_progress};
use walfold::{Error, Lsn};

use super::{PATIENCE, Point, signals};
use crate::args::Restore;
use crate::failure::{Result, Status};
use crate::output::{Format, Report, note};
use crate::text::size;

const POLL: Duration = Duration::from_millis(500);
/// Between two lines of progress, where no bar can be drawn.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Debug, Serialize)]
struct Restored {
    database: String,
    #[serde(flatten)]
    point: Point,
}

pub fn run(args: &Restore, format: Format) -> Result<Status> {
    let store = open_url(&args.url)?;
    let show = |point: ArchivedPoint| {
        format.show(&Restored { database: args.db.display().to_string(), point: point.into() })
    };
    if !args.follow {
        return show(restore(Arc::clone(&store), args)?);
    }
    if args.db.symlink_metadata().is_err() {
        restore(Arc::clone(&store), args)?;
    }
    let signals = signals(format, Some(PATIENCE))?;
    let (mut standby, mut shown, mut is_last) = (Standby::open(store, &args.db)?, None, false);
    loop {
        match standby.catch_up() {
            Ok(point) if shown.replace(point) != Some(point) => drop(show(point)),
            Ok(_) => {}
            Err(error @ (Error::Store { .. } | Error::Io { .. } | Error::Timeout { .. })) if !is_last => {
                note(format_args!("FAILING: {error}"))
            }
            Err(error) => return Err(error.into()),
        }
        if is_last {
            return Ok(Status::Good);
        }
        // Once more, so that what is promoted has all that the archive has.
        is_last = signals.recv_timeout(POLL).is_ok();
    }
}

fn restore(store: Arc<dyn ObjectStore>, args: &Restore) -> Result<ArchivedPoint> {
    let by_lsn = args.lsn.map(|lsn| RestorePoint::Lsn(Lsn::new(lsn)));
    let point = by_lsn.or(args.time.map(RestorePoint::Time)).unwrap_or(RestorePoint::Latest);
    let style = ProgressStyle::with_template("{wide_bar} {bytes} of {total_bytes}, {eta} left");
    let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let (has_bar, mut noted) = (io::stderr().is_terminal(), None::<Instant>);
    let restored = restore_with_progress(store, &args.db, point, |done, total| {
        bar.set_length(total);
        bar.set_position(done);
        if !has_bar && noted.is_none_or(|noted| noted.elapsed() >= QUIET) {
            note(format_args!("Restoring: {} of {}", size(done), size(total)));
            noted = Some(Instant::now());
        }
    });
    bar.finish_and_clear();
    Ok(restored?)
}

impl Report for Restored {
    fn found_damage(&self) -> bool {
        false
    }
}

impl Display for Restored {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "Restored {} to {}.", self.database, self.point)
    }
}
