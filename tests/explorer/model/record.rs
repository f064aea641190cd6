//! What a node has done that decides how much damage may cost it.

use walfold::Position;

/// How many branches of its history a database remembers. Each opening can add one.
const BRANCHES: u32 = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Record {
    /// Where a follower that has heard everything stands.
    pub seen: Option<Position>,
    /// The end of some group, and no later than that of the last one.
    durable: u64,
    /// The last mark says that all up to this LSN was synced, or more.
    pub sealed: u64,
    /// A checkpoint has returned this LSN.
    pub copied: u64,
    /// A checkpoint has begun and not returned, so the database file may be between two states.
    pub is_copying: bool,
    /// The side file was damaged since the last reset, so nothing may tell what has been copied.
    pub forgot_copies: bool,
    /// The side file was damaged at some time.
    forgot_branches: bool,
    openings: u32,
}

impl Record {
    pub fn opening(&mut self) {
        self.openings += 1;
    }

    pub fn opened(&mut self, position: Position) {
        (self.seen, self.durable, self.sealed) = (Some(position), position.lsn().get(), position.lsn().get());
    }

    pub fn shows(&mut self, position: Position) {
        if position.lsn().get() > self.durable {
            (self.sealed, self.durable) = (self.durable, position.lsn().get());
        }
        self.seen = Some(position);
    }

    pub fn side_file_damaged(&mut self) {
        (self.seen, self.forgot_copies, self.forgot_branches) = (None, true, true);
    }

    /// Whether it knows every identity that it has had, even after one more opening.
    pub fn knows_all_branches(&self) -> bool {
        !self.forgot_branches && self.openings < BRANCHES
    }
}
