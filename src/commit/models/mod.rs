//! Loom models of the real [`Coordinator`](super::Coordinator), over a mock sink and a virtual clock.
//!
//! ```text
//! RUSTFLAGS="--cfg walfold_loom" cargo test --features sim --lib --target-dir target/loom models
//! ```
//!
//! No timer fires until a model says so, and no wait ends spuriously, so a lost wake-up is a
//! deadlock. `LOOM_MAX_PREEMPTIONS` overrides the bound on preemptions.

mod election;
mod futures;
mod gathering;
mod harness;
mod queue;
mod runs;
mod sink;
mod stopping;
mod unattended;
