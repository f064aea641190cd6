//! Tails, followers and backups.

mod backup;
mod follow;
mod tail;
mod tails;

pub use tail::Tail;
pub(super) use tails::Tails;
