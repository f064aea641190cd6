//! Turns seeds into histories, and runs them on every core.

use std::num::NonZero;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{panic, thread};

use fastrand::Rng;

use crate::model::{self, Setup, Tally};

/// Every seed that is a multiple of this has commits of megabytes, and audits a sample of its crashes.
const HUGE_EVERY: u64 = 128;

/// Runs the history of `seed`. A failure says how to run it again.
pub fn history(seed: u64) -> Tally {
    let mut rng = Rng::with_seed(seed.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let mut setup = Setup::new(rng.u64(..));
    let mut steps: Vec<_> = (0..rng.usize(10..40)).map(|_| (rng.u8(..), rng.u64(..))).collect();
    if seed.is_multiple_of(HUGE_EVERY) {
        setup = Setup { audit_one_in: 8, ..setup.with_huge_commits() };
        steps.truncate(6);
        steps.iter_mut().step_by(3).for_each(|(choice, _)| *choice = model::GROUP);
    }
    panic::catch_unwind(|| model::run(setup, steps)).unwrap_or_else(|_| {
        panic!("replay with: WALFOLD_CRASH_SEED={seed} cargo test --all-features --test explorer every_crash")
    })
}

/// Runs `seeds` until they end or `states` crash states are checked. Returns the number of
/// histories too.
pub fn explore(seeds: impl Iterator<Item = u64> + Send, states: u64) -> (u64, Tally) {
    let (seeds, total, failed) =
        (Mutex::new(seeds), Mutex::new((0, Tally::default())), AtomicBool::new(false));
    let work = || {
        while !failed.load(Relaxed) && total.lock().unwrap().1.states < states {
            let Some(seed) = seeds.lock().unwrap().next() else { return };
            let tally = panic::catch_unwind(|| history(seed)).unwrap_or_else(|cause| {
                failed.store(true, Relaxed);
                panic::resume_unwind(cause)
            });
            let mut total = total.lock().unwrap();
            total.0 += 1;
            total.1.add(&tally);
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(work);
        }
    });
    total.into_inner().unwrap()
}
