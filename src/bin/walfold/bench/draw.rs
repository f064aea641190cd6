//! The comparison as a chart, 80 columns wide.

use std::fmt::{self, Display, Formatter};

use super::trial::Trial;
use super::{Comparison, Results, profile};
use crate::args::Gather;
use crate::text::{bar, count, counted, time};

const BAR: usize = 16;

pub fn label(gather: Gather) -> &'static str {
    match gather {
        Gather::Off => "sync each",
        Gather::Immediate => "immediate",
        Gather::Window => "window",
        Gather::Adaptive => "adaptive",
    }
}

impl Results {
    /// The runs of one comparison. A baseline that is compared with itself ran once.
    fn trials<'a>(&self, comparison: &'a Comparison) -> impl Iterator<Item = (Gather, &'a Trial)> {
        let grouped = (self.gather != Gather::Off).then_some((self.gather, &comparison.walfold));
        [(Gather::Off, &comparison.sync_each)].into_iter().chain(grouped)
    }
}

impl Display for Results {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let trials = || self.results.iter().flat_map(|comparison| self.trials(comparison));
        let fastest = trials().map(|(_, trial)| trial.commits_per_second).fold(0.0, f64::max);

        writeln!(f, "Durable commits in {}{}", self.dir, if self.in_memory { " (in memory)" } else { "" })?;
        writeln!(f, "One {} KiB page a commit, {} s a run.\n", self.page_size / 1024, self.seconds)?;
        writeln!(
            f,
            "writers {:9} {:BAR$} {:>9} {:>6} {:>8} {:>8} {:>8}",
            "", "", "commits/s", "gain", "p50", "p99", "max"
        )?;
        for comparison in &self.results {
            for (gather, trial) in self.trials(comparison) {
                let (writers, gain) = match gather {
                    Gather::Off => (comparison.threads.to_string(), String::new()),
                    _ => (String::new(), format!("{:.1}×", comparison.speedup)),
                };
                let bar = bar(trial.commits_per_second, fastest, BAR);
                let rate = count(trial.commits_per_second.round() as u64);
                let [p50, p99, max] = [trial.p50_us, trial.p99_us, trial.max_us].map(time);
                writeln!(
                    f,
                    "{writers:>7} {:9} {bar} {rate:>9} {gain:>6} {p50:>8} {p99:>8} {max:>8}",
                    label(gather)
                )?;
            }
        }
        let commits = trials().map(|(_, trial)| trial.commits).sum();
        writeln!(f, "\nReopened after each run, and verified {}.", counted(commits, "commit"))?;

        for Comparison { threads, walfold, .. } in &self.results {
            if let Some(metrics) = &walfold.profile {
                writeln!(f, "\n{}, {}", counted((*threads).into(), "writer"), label(self.gather))?;
                profile::draw(f, metrics)?;
            }
        }
        Ok(())
    }
}
