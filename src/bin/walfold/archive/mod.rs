//! The commands for object storage.

pub mod restore;
pub mod ship;
pub mod verify;

use std::fmt::{self, Display, Formatter};
use std::sync::mpsc::{self, Receiver};

use serde::Serialize;
use walfold::Lsn;
use walfold::archive::ArchivedPoint;

use crate::failure::{Failure, Result};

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

/// A message for each Ctrl-C, `SIGTERM` or `SIGHUP`, which then no longer end the process.
fn signals() -> Result<Receiver<()>> {
    let (send, receive) = mpsc::channel();
    ctrlc::set_handler(move || _ = send.send(()))
        .map_err(|error| Failure::error(format!("cannot catch signals: {error}")))?;
    Ok(receive)
}
