//! The parts of an open database, side by side. Nothing here has state or behaviour of its own.

use std::ops::Deref;
use std::sync::{Arc, OnceLock};

use super::Options;
use super::checkpoint::{Desk, Schedule, Watch};
use super::link::Link;
use super::read::Pages;
use super::replicate::Tails;
use super::write::{Appender, Turns};
use crate::commit::Coordinator;
use crate::log::RecoveryReport;
use crate::metrics::ConsolidationMetrics;

/// All that lies below the coordinator, whose [sink](crate::commit::Sink) this is.
#[derive(Debug)]
pub(super) struct Parts {
    pub(super) options: Options,
    /// Tells this opening from every other in the process.
    pub(super) origin: u64,
    pub(super) report: RecoveryReport,
    pub(super) metrics: Arc<ConsolidationMetrics>,
    pub(super) pages: Pages,
    pub(super) appender: Appender,
    pub(super) turns: Arc<Turns>,
    pub(super) tails: Tails,
    pub(super) schedule: Schedule,
    pub(super) watch: Watch,
    pub(super) desk: Desk,
    /// Set once a log that is to be shared has been recovered.
    pub(super) link: OnceLock<Link>,
}

impl Parts {
    /// `None` for a log that this process has to itself, and in the child of a `fork`.
    pub(super) fn link(&self) -> Option<&Link> {
        self.link.get().filter(|link| !link.is_over())
    }
}

#[derive(Debug)]
pub(super) struct Shared {
    pub(super) coordinator: Arc<Coordinator>,
    pub(super) parts: Arc<Parts>,
}

impl Deref for Shared {
    type Target = Parts;

    fn deref(&self) -> &Parts {
        &self.parts
    }
}
