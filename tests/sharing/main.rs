//! One database in several processes, stock SQLite among them. Two openings in one process have locks
//! of their own, and so stand for two processes wherever nothing has to die.

#[path = "../sqlite/child.rs"]
mod child;
#[path = "../common/mod.rs"]
mod common;
#[path = "../common/pause.rs"]
mod pause;
#[path = "../sqlite/support.rs"]
mod support;

mod bank;
mod beside_stock;
mod histories;
mod openers;
mod peers;
mod rig;
mod scribbles;
mod signals;
