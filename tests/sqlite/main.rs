//! SQLite on walfold, judged against stock SQLite.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;

mod attach;
mod bank;
mod busy;
mod child;
mod errors;
mod files;
mod page_sizes;
mod pragmas;
mod random;
mod sharing;
mod statements;
mod support;
mod visibility;
