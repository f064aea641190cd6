//! SQLite on walfold, judged against stock SQLite.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;

mod attach;
mod bank;
mod beside;
mod busy;
mod caching;
mod checkpoints;
mod child;
mod deferred;
mod errors;
mod files;
mod journal_modes;
mod large;
mod odd_files;
mod options;
mod page_sizes;
mod pragmas;
mod random;
mod sharing;
mod shim;
mod statements;
mod support;
mod visibility;
mod write;
