//! What a run has covered.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Crash images that were recovered and compared with the model.
    pub states: u64,
    /// How often each noteworthy thing happened.
    pub events: BTreeMap<&'static str, u64>,
    /// A digest of where the crashes fell and what they left.
    trace: u64,
}

impl Tally {
    pub(super) fn note(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    pub(super) fn trace(&mut self, value: impl Hash) {
        let mut hasher = DefaultHasher::new();
        (self.trace, value).hash(&mut hasher);
        self.trace = hasher.finish();
    }

    pub fn add(&mut self, other: &Tally) {
        self.states += other.states;
        self.trace ^= other.trace;
        for (event, count) in &other.events {
            *self.events.entry(event).or_default() += count;
        }
    }
}
