//! Why waiters woke.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WakeReason {
    Durable,
    Promoted,
    Failed,
    TimedOut,
    Spurious,
    NeverSlept,
}

/// In the order of [`WakeReason`].
const NAMES: [&str; 6] = ["durable", "promoted", "failed", "timed_out", "spurious", "never_slept"];
pub(super) const WAKE_REASONS: usize = NAMES.len();

/// How many waits ended for each reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WakeReasonSnapshot {
    pub(super) counts: [u64; WAKE_REASONS],
}

impl WakeReasonSnapshot {
    /// The waiter's commit had become durable.
    pub fn durable(&self) -> u64 {
        self.counts[WakeReason::Durable as usize]
    }

    /// The waiter was to flush the next group.
    pub fn promoted(&self) -> u64 {
        self.counts[WakeReason::Promoted as usize]
    }

    /// The log had failed.
    pub fn failed(&self) -> u64 {
        self.counts[WakeReason::Failed as usize]
    }

    /// The waiter's timeout had passed.
    pub fn timed_out(&self) -> u64 {
        self.counts[WakeReason::TimedOut as usize]
    }

    /// Nothing had changed for the waiter, which slept again.
    pub fn spurious(&self) -> u64 {
        self.counts[WakeReason::Spurious as usize]
    }

    /// The caller had its answer without sleeping.
    pub fn never_slept(&self) -> u64 {
        self.counts[WakeReason::NeverSlept as usize]
    }

    /// The sum over all reasons.
    pub fn total(&self) -> u64 {
        self.counts.iter().fold(0, |sum, &count| sum.saturating_add(count))
    }

    /// Each reason's name, which is that of its method here, with its count.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        NAMES.into_iter().zip(self.counts)
    }
}
