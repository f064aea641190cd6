//! Loom models of a whole [`Wal`](crate::Wal) on the simulated disk. They run with those of
//! `commit/`, under the same virtual clock: no timer fires, so a lost wake-up is a deadlock.

mod admission;
mod harness;
mod readers;
mod turn;
