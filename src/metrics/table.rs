//! A snapshot as a table for people.

use std::fmt::{self, Formatter};
use std::time::Duration;

use super::phase::Phase;
use super::snapshot::ConsolidationMetricsSnapshot;

impl fmt::Display for ConsolidationMetricsSnapshot {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        throughput(self, f)?;
        levels(self, f)?;
        events(self, f)?;
        phases(self, f)
    }
}

fn throughput(s: &ConsolidationMetricsSnapshot, f: &mut Formatter<'_>) -> fmt::Result {
    let whole = |rate: f64| format!("{rate:.0}");
    row(f, &format!("in {}", time(s.elapsed())), ["total", "per second"])?;
    row(f, "commits", [s.commits().to_string(), whole(s.commits_per_second())])?;
    row(f, "frames", [s.frames().to_string(), whole(s.frames_per_second())])?;
    row(f, "bytes", [size(s.bytes()), size(s.bytes_per_second() as u64)])?;
    row(f, "syncs", [s.syncs().to_string(), whole(s.syncs_per_second())])?;
    row(f, "syncs saved", [format!("{:.1}%", 100.0 * s.syncs_saved_ratio())])?;
    row(f, "gathers", [s.gathers()])?;
    row(f, "conflicts", [s.conflicts()])
}

fn levels(s: &ConsolidationMetricsSnapshot, f: &mut Formatter<'_>) -> fmt::Result {
    writeln!(f)?;
    row(f, "", ["now", "peak"])?;
    row(f, "waiters", [s.waiters(), s.peak_waiters()])?;
    row(f, "queue depth", [s.queue_depth(), s.peak_queue_depth()])?;
    row(f, "queue bytes", [size(s.queue_bytes()), size(s.peak_queue_bytes())])?;
    row(f, "log size", [size(s.log_bytes())])?;
    row(f, "checkpoint lag", [size(s.checkpoint_lag_bytes())])?;
    s.held_by().map_or(Ok(()), |lsn| row(f, "held by LSN", [lsn]))
}

fn events(s: &ConsolidationMetricsSnapshot, f: &mut Formatter<'_>) -> fmt::Result {
    let mean = s.group_size_mean();
    let [p50, p99, max] = [0.5, 0.99, 1.0].map(|quantile| s.group_size_quantile(quantile));
    let (checkpoints, resets, pages) = (s.checkpoints(), s.resets(), s.pages_copied());
    let wakes: Vec<_> = s.wake_reasons().iter().map(|(reason, count)| format!("{reason} {count}")).collect();
    writeln!(f)?;
    writeln!(f, "{:LABEL$} mean {mean:.1}, p50 {p50}, p99 {p99}, max {max}", "group size")?;
    writeln!(f, "{:LABEL$} {checkpoints}, resets {resets}, pages copied {pages}", "checkpoints")?;
    writeln!(f, "{:LABEL$} {}", "wakes", wakes.join(", "))
}

/// Ends the table, and so leaves its last line open.
fn phases(s: &ConsolidationMetricsSnapshot, f: &mut Formatter<'_>) -> fmt::Result {
    let mut timed = Phase::ALL.iter().filter(|&&phase| s.phase(phase).count() > 0).peekable();
    if timed.peek().is_none() {
        return write!(f, "{:LABEL$} none timed; see set_commit_phase_timing_enabled", "phases");
    }
    writeln!(f)?;
    columns(f, "phase", ["count", "mean", "p50", "p95", "p99", "p99.9", "max"], NARROW)?;
    for &phase in timed {
        let p = s.phase(phase).percentiles();
        let times = [p.mean(), p.p50(), p.p95(), p.p99(), p.p999(), p.max()].map(time);
        writeln!(f)?;
        columns(f, phase.name(), [p.count().to_string()].into_iter().chain(times), NARROW)?;
    }
    Ok(())
}

const LABEL: usize = 16;
const WIDE: usize = 11;
const NARROW: usize = 8;

fn row<const N: usize>(f: &mut Formatter<'_>, label: &str, cells: [impl fmt::Display; N]) -> fmt::Result {
    columns(f, label, cells, WIDE)?;
    writeln!(f)
}

fn columns(
    f: &mut Formatter<'_>,
    label: &str,
    cells: impl IntoIterator<Item = impl fmt::Display>,
    width: usize,
) -> fmt::Result {
    write!(f, "{label:LABEL$}")?;
    cells.into_iter().try_for_each(|cell| write!(f, " {cell:>width$}"))
}

fn time(time: Duration) -> String {
    format!("{time:.1?}")
}

fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.checked_ilog(1024) {
        None | Some(0) => format!("{bytes} B"),
        Some(power) => {
            format!("{:.1} {}", bytes as f64 / 1024_u64.pow(power) as f64, UNITS[power as usize])
        }
    }
}
