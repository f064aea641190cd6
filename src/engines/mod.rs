//! Adapters for real engines. They reach a log through `Wal` alone.

#[cfg(feature = "redb")]
pub mod redb;
#[cfg(feature = "sqlite")]
pub mod sqlite;
#[cfg(feature = "vfs")]
pub mod vfs;
