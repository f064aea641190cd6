//! The list of frames, with each run of stale ones as one row: a reused log has thousands.

use std::fmt::{self, Display, Formatter};

use serde::{Serialize, Serializer};
use walfold::{FrameState, InspectedFrame};

use crate::findings::Findings;
use crate::text::counted;

const HEADER_BYTES: u64 = 32;
const FRAME_HEADER_BYTES: u64 = 24;

#[derive(Debug, Default)]
pub struct Listing {
    /// The first frame of each run, and the run's length.
    runs: Vec<(InspectedFrame, u64)>,
    frame_bytes: u64,
    committed_frames: u64,
}

#[derive(Debug, Serialize)]
struct Row {
    /// From 1, as SQLite counts.
    frame: u64,
    count: u64,
    offset: u64,
    state: FrameState,
    page_number: Option<u32>,
    page_count: Option<u32>,
}

impl Listing {
    pub fn push(&mut self, frame: InspectedFrame) {
        match self.runs.last_mut() {
            Some((first, count)) if [first.state(), frame.state()] == [FrameState::Stale; 2] => *count += 1,
            _ => self.runs.push((frame, 1)),
        }
    }

    /// Adds what is known only once the scan has ended.
    pub fn placed_by(self, findings: &Findings) -> Listing {
        let frame_bytes = FRAME_HEADER_BYTES + findings.page_size.unwrap_or(0) as u64;
        Listing { frame_bytes, committed_frames: findings.committed_frames, ..self }
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        self.runs.iter().scan(0, |before, &(first, count)| {
            let stated = (first.state() != FrameState::Stale).then_some(first);
            let row = Row {
                frame: *before + 1,
                count,
                offset: HEADER_BYTES + *before * self.frame_bytes,
                state: first.state(),
                page_number: stated.map(|frame| frame.page_number()),
                page_count: stated.and_then(|frame| frame.page_count()),
            };
            *before += count;
            Some(row)
        })
    }
}

impl Serialize for Listing {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.rows())
    }
}

impl Display for Listing {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.runs.is_empty() {
            return Ok(());
        }
        writeln!(f, "{:>8} {:>12} {:>10}  state", "frame", "offset", "page")?;
        for row in self.rows() {
            let page = row.page_number.map_or("-".into(), |page| page.to_string());
            write!(f, "{:>8} {:>12} {page:>10}  ", row.frame, row.offset)?;
            match row.state {
                FrameState::Valid if row.frame > self.committed_frames => write!(f, "valid, uncommitted"),
                FrameState::Stale => {
                    write!(f, "stale: {} (zeros, or other salts)", counted(row.count, "frame"))
                }
                state => write!(f, "{}", format!("{state:?}").to_lowercase()),
            }?;
            match row.page_count {
                Some(pages) => writeln!(f, ", commit ({})", counted(pages.into(), "page")),
                None => writeln!(f),
            }?;
        }
        writeln!(f)
    }
}
