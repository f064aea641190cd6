//! The commands for object storage.

pub mod restore;
pub mod ship;
pub mod verify;

use std::fmt::{self, Display, Formatter};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};
use std::{process, thread};

use serde::Serialize;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use walfold::Lsn;
use walfold::archive::ArchivedPoint;

use crate::failure::{Failure, Result};
use crate::output::Format;

/// On its way out, a command gives up on the store after this long.
const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Point {
    lsn: Lsn,
    time: String,
}

impl From<ArchivedPoint> for Point {
    fn from(point: ArchivedPoint) -> Point {
        Point { lsn: point.lsn(), time: humantime::format_rfc3339_micros(point.time()).to_string() }
    }
}

impl Display for Point {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "LSN {} at {}", self.lsn, self.time)
    }
}

/// A message at the first Ctrl-C or `SIGTERM`. The second ends the process, and so does the end of `patience`.
/// `SIGHUP` is left as it is, for `nohup`.
fn signals(format: Format, patience: Option<Duration>) -> Result<Receiver<()>> {
    let failed = |error| Failure::error(format!("cannot catch signals: {error}"));
    let ((send, receive), mut signals) = (mpsc::channel(), Signals::new([SIGINT, SIGTERM]).map_err(failed)?);
    let watch = move || {
        signals.forever().next();
        let (_, started) = (send.send(()), Instant::now());
        while signals.pending().next().is_none()
            && patience.is_none_or(|patience| started.elapsed() < patience)
        {
            thread::sleep(Duration::from_millis(20));
        }
        process::exit(format.fail(&Failure::error("stopped before it had caught up")) as i32)
    };
    thread::Builder::new().spawn(watch).map_err(failed)?;
    Ok(receive)
}
