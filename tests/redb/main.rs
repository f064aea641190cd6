//! redb on top of walfold.

#[path = "../common/pause.rs"]
mod pause;

mod bytes;
mod plain;
mod power_cuts;
mod table;
