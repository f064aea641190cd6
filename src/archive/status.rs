//! [`ArchiveStatus`]: how far an archiver is, and what is wrong.

use std::time::Duration;

use super::store::Health;
use crate::{Error, Lsn};

/// What [`Archive::status`](super::Archive::status) found.
#[derive(Clone, Debug)]
pub struct ArchiveStatus {
    pub(super) archived_lsn: Option<Lsn>,
    pub(super) lag_commits: u64,
    pub(super) lag: Duration,
    #[cfg_attr(not(feature = "metrics"), expect(dead_code))]
    pub(super) gaps: u64,
    pub(super) last_gap: Option<(Lsn, Lsn)>,
    pub(super) is_stopped: bool,
    pub(super) is_compacting: bool,
    pub(super) health: Health,
}

impl ArchiveStatus {
    /// The last commit that a restore would give. `None` until the first snapshot is whole.
    pub fn archived_lsn(&self) -> Option<Lsn> {
        self.archived_lsn
    }

    /// The durable commits after that.
    pub fn lag_commits(&self) -> u64 {
        self.lag_commits
    }

    /// How long the oldest of them has been known to the archiver.
    pub fn lag(&self) -> Duration {
        self.lag
    }

    /// The last failure, also of a request that then succeeded.
    pub fn last_error(&self) -> Option<&Error> {
        self.health.last_error.as_ref()
    }

    /// Whether nothing has succeeded since the [last error](Self::last_error).
    pub fn is_failing(&self) -> bool {
        self.health.is_failing
    }

    /// Whether the archiver has given up for good. The [last error](Self::last_error) says why.
    pub fn is_stopped(&self) -> bool {
        self.is_stopped
    }

    /// Whether a snapshot, packing or retention is due or under way.
    pub fn is_compacting(&self) -> bool {
        self.is_compacting
    }

    /// The LSNs before and after the last gap that this archiver has met. No commit between them can be restored.
    pub fn last_gap(&self) -> Option<(Lsn, Lsn)> {
        self.last_gap
    }

    /// The objects that this archiver has created.
    pub fn uploads(&self) -> u64 {
        self.health.uploads
    }

    /// Their bytes.
    pub fn uploaded_bytes(&self) -> u64 {
        self.health.uploaded_bytes
    }

    /// Sends the figures to the installed [`metrics`](::metrics) recorder, labelled `log=log_name`. Call it
    /// beside [`ConsolidationMetrics::publish`](crate::ConsolidationMetrics::publish).
    ///
    /// Each name begins with `walfold_archive_`. The gauges are `lsn`, `lag_commits`, `lag_seconds`, `failing` and
    /// `stopped`, and the counters `errors_total`, `gaps_total`, `uploads_total` and `uploaded_bytes_total`.
    #[cfg(feature = "metrics")]
    pub fn publish(&self, log_name: &str) {
        let (labels, health) = (vec![::metrics::Label::new("log", log_name.to_owned())], &self.health);
        for (name, level) in [
            ("walfold_archive_lsn", self.archived_lsn.map_or(f64::NAN, |lsn| lsn.get() as f64)),
            ("walfold_archive_lag_commits", self.lag_commits as f64),
            ("walfold_archive_lag_seconds", self.lag.as_secs_f64()),
            ("walfold_archive_failing", health.is_failing.into()),
            ("walfold_archive_stopped", self.is_stopped.into()),
        ] {
            ::metrics::gauge!(name, labels.clone()).set(level);
        }
        for (name, total) in [
            ("walfold_archive_errors_total", health.errors),
            ("walfold_archive_gaps_total", self.gaps),
            ("walfold_archive_uploads_total", health.uploads),
            ("walfold_archive_uploaded_bytes_total", health.uploaded_bytes),
        ] {
            ::metrics::counter!(name, labels.clone()).absolute(total);
        }
    }
}
