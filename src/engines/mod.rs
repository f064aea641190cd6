//! Adapters for real engines. They use only the public API.

#[cfg(feature = "sqlite")]
pub mod sqlite;
