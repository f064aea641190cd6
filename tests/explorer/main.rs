//! The crash explorer: random histories, crashed at every I/O and again during recovery, with
//! flipped bits, full disks and followers.
//!
//! | variable | effect |
//! |---|---|
//! | none | a quick share, always the same |
//! | `WALFOLD_CRASH_STATES=N` | goes on until `N` crash states are checked |
//! | `WALFOLD_CRASH_SEED=S` | replays one history; with the above, starts from it |

mod findings;
mod model;
mod runner;

use std::io::{Write, stderr};

const QUICK_HISTORIES: u64 = 64;

/// The quick share is worth something only while it reaches all of these.
const EVENTS: [&str; 37] = [
    "acknowledged commits lost to a flip",
    "automatic checkpoint",
    "backup",
    "backup refused on a full disk",
    "checkpoint beside commits",
    "checkpoint held back",
    "checkpoint refused on a full disk",
    "commit refused on a full disk",
    "crash after a passive checkpoint",
    "dropped commit written again",
    "failed call",
    "failed opening",
    "flip before the last group",
    "flip behind the last commit",
    "flip between runs",
    "flip in a copied commit",
    "flip in the header",
    "flip in the last group",
    "flip in the side file",
    "follower caught up",
    "follower from a backup",
    "follower refused another history",
    "follower restarted",
    "follower resumed",
    "full disk emptied",
    "group of several commits",
    "lost sync",
    "more than one group can hold",
    "opening on a full disk",
    "passive checkpoint",
    "regular page",
    "regular page over an older generation",
    "reset",
    "salvage",
    "salvaged leader",
    "snapshot carried over a reset",
    "stranded commits",
];

fn variable(name: &str) -> Option<u64> {
    let value = std::env::var(name).ok()?;
    Some(value.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {value:?}")))
}

#[test]
fn every_crash_leaves_a_prefix_that_holds_every_acknowledged_commit() {
    let (seed, states) = (variable("WALFOLD_CRASH_SEED"), variable("WALFOLD_CRASH_STATES"));
    let (histories, tally) = match (seed, states) {
        (_, Some(states)) => runner::explore(seed.unwrap_or(0).., states),
        (Some(seed), None) => (1, runner::history(seed)),
        (None, None) => runner::explore(0..QUICK_HISTORIES, u64::MAX),
    };
    // Past the harness, which hides what a passing test prints.
    writeln!(stderr(), "checked {} crash states of {histories} histories", tally.states).unwrap();
    println!("{:#?}", tally.events);
    if (seed, states) == (None, None) {
        let missed: Vec<_> = EVENTS.iter().filter(|event| !tally.events.contains_key(*event)).collect();
        assert!(missed.is_empty(), "no history had {missed:?}");
    }
}

#[test]
fn a_seed_replays_the_same_crashes_with_the_same_outcomes() {
    for seed in 1..=6 {
        assert_eq!(runner::history(seed), runner::history(seed), "seed {seed}");
    }
}

#[test]
fn a_crash_while_recovery_cuts_a_torn_regular_page_does_not_complete_it_with_zeros() {
    assert!(runner::history(117).events.contains_key("regular page"));
}
