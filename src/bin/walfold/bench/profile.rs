//! Where one run's time went: phases, group sizes and wake reasons.

use std::fmt::{self, Formatter};

use walfold::{ConsolidationMetricsSnapshot, Phase};

use crate::text::{bar, count, micros, time};

const LABEL: usize = 16;
const BAR: usize = 16;

pub fn draw(f: &mut Formatter<'_>, metrics: &ConsolidationMetricsSnapshot) -> fmt::Result {
    phases(f, metrics)?;

    let sizes = metrics.group_size_buckets().into_iter().map(|(sizes, groups)| match sizes.into_inner() {
        (least, most) if least == most => (least.to_string(), groups),
        (least, most) => (format!("{least}–{most}"), groups),
    });
    let mean = format!("mean {:.1}", metrics.group_size_mean());
    shares(f, ["group size", &mean, "groups"], sizes.collect())?;

    let wakes = metrics.wake_reasons().iter().map(|(reason, wakes)| (reason.replace('_', " "), wakes));
    shares(f, ["wake reason", "", "waits"], wakes.collect())
}

fn phases(f: &mut Formatter<'_>, metrics: &ConsolidationMetricsSnapshot) -> fmt::Result {
    // The whole commit is the scale. A rare, long checkpoint pause would flatten all other bars.
    let whole = micros(metrics.phase(Phase::Commit).percentiles().p50());
    writeln!(
        f,
        "  {:LABEL$} {:BAR$} {:>8} {:>8} {:>8} {:>8} {:>8}",
        "phase", "", "p50", "p95", "p99", "p99.9", "max"
    )?;
    for &phase in Phase::ALL.iter().filter(|&&phase| metrics.phase(phase).count() > 0) {
        let p = metrics.phase(phase).percentiles();
        write!(f, "  {:LABEL$} {}", phase.name().replace('_', " "), bar(micros(p.p50()), whole, BAR))?;
        for value in [p.p50(), p.p95(), p.p99(), p.p999(), p.max()] {
            write!(f, " {:>8}", time(micros(value)))?;
        }
        writeln!(f)?;
    }
    Ok(())
}

/// Each count that is not zero, as its share of them all.
fn shares(f: &mut Formatter<'_>, [title, remark, unit]: [&str; 3], rows: Vec<(String, u64)>) -> fmt::Result {
    let total = rows.iter().map(|(_, number)| *number as f64).sum();
    writeln!(f, "\n  {title:LABEL$} {remark:BAR$} {:>8} {unit:>8}", "share")?;
    for (label, number) in rows.into_iter().filter(|(_, number)| *number > 0) {
        let (bar, percent) = (bar(number as f64, total, BAR), 100.0 * number as f64 / total);
        writeln!(f, "  {label:LABEL$} {bar} {percent:>7.1}% {:>8}", count(number))?;
    }
    Ok(())
}
