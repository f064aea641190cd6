//! A group-commit write-ahead log for page-based engines, on real SQLite WAL files.
#![warn(missing_docs)]

mod error;
mod lsn;
pub mod storage;

pub use error::{Error, Result};
pub use lsn::{Lsn, Position};
