//! Choosing what outlives a power cut.

use fastrand::Rng;

/// How much of what was not synced outlives a power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Survival {
    /// The seed decides, for each file: nothing, everything, all but one sector, the earliest or
    /// the latest writes, some sectors, or some whole 4 KiB blocks.
    Random,
    /// Only what was synced.
    Nothing,
    /// Everything, except what a [`Fault::LostSync`](super::Fault::LostSync) dropped.
    Everything,
}

impl Survival {
    /// Makes some cuts extreme for the whole disk, which choices file by file would seldom be.
    pub(super) fn for_disk(self, rng: &mut Rng) -> Survival {
        match (self, rng.u8(..12)) {
            (Survival::Random, 0) => Survival::Nothing,
            (Survival::Random, 1) => Survival::Everything,
            _ => self,
        }
    }

    /// Chooses among `count` sector writes.
    pub(super) fn of_sectors(self, count: u64, rng: &mut Rng) -> Sieve {
        self.sieve(rng, |rng| match rng.u8(..6) {
            0 => Pattern::Blocks { salt: rng.u64(..) },
            _ => Pattern::among(count, rng),
        })
    }

    /// Chooses among `count` changes of lengths or names. These often all survive, since losing
    /// them hides the damage to the data.
    pub(super) fn of_metadata(self, count: u64, rng: &mut Rng) -> Sieve {
        self.sieve(rng, |rng| match rng.u8(..3) {
            0 => Pattern::ALL,
            _ => Pattern::among(count, rng),
        })
    }

    fn sieve(self, rng: &mut Rng, random: impl FnOnce(&mut Rng) -> Pattern) -> Sieve {
        let pattern = match self {
            Survival::Random => random(rng),
            Survival::Nothing => Pattern::NONE,
            Survival::Everything => Pattern::ALL,
        };
        Sieve { pattern, position: 0, rng: rng.fork() }
    }
}

#[derive(Clone, Copy)]
enum Pattern {
    Before(u64),
    From(u64),
    AllBut(u64),
    Sixteenths(u8),
    Blocks { salt: u64 },
}

impl Pattern {
    const NONE: Pattern = Pattern::Before(0);
    const ALL: Pattern = Pattern::From(0);

    fn among(count: u64, rng: &mut Rng) -> Pattern {
        let position = rng.u64(..count.max(1));
        match rng.u8(..10) {
            0 => Pattern::NONE,
            1 => Pattern::ALL,
            2 | 3 => Pattern::Before(position),
            4 => Pattern::From(position),
            5 | 6 => Pattern::AllBut(position),
            _ => Pattern::Sixteenths(rng.u8(1..16)),
        }
    }
}

/// Answers, for each unsynced change in the order they were made, whether it survives.
pub(super) struct Sieve {
    pattern: Pattern,
    position: u64,
    rng: Rng,
}

impl Sieve {
    pub(super) fn keeps(&mut self) -> bool {
        self.keeps_in_block(0)
    }

    pub(super) fn keeps_in_block(&mut self, index: u64) -> bool {
        let position = self.position;
        self.position += 1;
        match self.pattern {
            Pattern::Before(end) => position < end,
            Pattern::From(start) => position >= start,
            Pattern::AllBut(lost) => position != lost,
            Pattern::Sixteenths(rate) => self.rng.u8(..16) < rate,
            Pattern::Blocks { salt } => {
                Rng::with_seed(salt ^ index.wrapping_mul(0x9e37_79b9_7f4a_7c15)).bool()
            }
        }
    }
}
