//! `walfold verify`: whether an archive restores, and to which points.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;
use walfold::archive::{open_url, verify};

use super::Point;
use crate::args::Verify;
use crate::failure::Result;
use crate::output::Report;

#[derive(Debug, Serialize)]
pub struct Verified {
    ranges: Vec<Range>,
    damage: Vec<String>,
    unfinished: Option<Point>,
}

#[derive(Debug, Serialize)]
struct Range {
    first: Point,
    last: Point,
}

pub fn run(args: &Verify) -> Result<Verified> {
    let found = verify(open_url(&args.url)?)?;
    let ranges = found
        .ranges()
        .iter()
        .map(|range| Range { first: (*range.start()).into(), last: (*range.end()).into() });
    Ok(Verified {
        ranges: ranges.collect(),
        unfinished: found.unfinished().map(Point::from),
        damage: found.damage().iter().map(ToString::to_string).collect(),
    })
}

impl Report for Verified {
    fn found_damage(&self) -> bool {
        !self.damage.is_empty()
    }
}

impl Display for Verified {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{}",
            if self.ranges.is_empty() { "It restores to no point." } else { "It restores to every commit" }
        )?;
        self.ranges.iter().try_for_each(|Range { first, last }| writeln!(f, "  from {first} to {last}"))?;
        if let Some(point) = &self.unfinished {
            writeln!(f, "Commits up to {point} wait for a snapshot that is not whole.")?;
        }
        match &self.damage[..] {
            [] => writeln!(f, "The archive is sound."),
            damage => damage.iter().try_for_each(|damage| writeln!(f, "error: {damage}")),
        }
    }
}
