//! All printing. `println!` would panic on a closed pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use serde::Serialize;

use crate::failure::{Failure, Result, Status};

/// What a command found, for people and for programs.
pub trait Report: Display + Serialize {
    fn found_damage(&self) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Text,
    Json,
}

impl Format {
    pub fn show(self, report: &impl Report) -> Result<Status> {
        match self {
            Format::Text => print(|out| write!(out, "{report}"))?,
            Format::Json => json(report)?,
        };
        Ok(if report.found_damage() { Status::Damage } else { Status::Good })
    }

    pub fn fail(self, failure: &Failure) -> Status {
        note(format_args!("error: {}", failure.message));
        if self == Format::Json {
            drop(json(failure));
        }
        failure.status
    }
}

/// Whether anybody still reads standard output. A reader that has had enough is no error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reader {
    Listening,
    Gone,
}

/// Prints `value` as one line of JSON.
pub fn json(value: &impl Serialize) -> Result<Reader> {
    print(|out| {
        serde_json::to_writer(&mut *out, value)?;
        writeln!(out)
    })
}

/// Buffers what `write` writes and then flushes it, so a line leaves in one system call, unmixed
/// with those of other threads.
pub fn print(write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<Reader> {
    let mut out = BufWriter::new(io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush()) {
        Ok(()) => Ok(Reader::Listening),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(Reader::Gone),
        Err(error) => Err(Failure::error(format!("cannot write to standard output: {error}"))),
    }
}

/// Prints a line on standard error.
pub fn note(line: impl Display) {
    drop(writeln!(io::stderr(), "{line}"));
}
