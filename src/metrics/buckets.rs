//! A histogram that any number of threads record into, with one atomic addition a value.
//!
//! The buckets are those of an HDR histogram with two significant digits: values below 256 are
//! exact, and each doubling above is a row of 128 buckets. No sum or maximum is kept beside them,
//! since every thread would contend for it and a maximum cannot be subtracted.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use once_cell::race::OnceBox;

use super::distribution::Distribution;

const ROW_BITS: u32 = 7;
const ROW_LEN: usize = 1 << ROW_BITS;
/// Larger values count as this one. In nanoseconds it is 39 hours.
pub(super) const LARGEST: u64 = (1 << 47) - 1;
const ROWS: usize = index_of(LARGEST) / ROW_LEN + 1;

const fn index_of(value: u64) -> usize {
    let shift = (value | ROW_LEN as u64).ilog2() - ROW_BITS;
    shift as usize * ROW_LEN + (value >> shift) as usize
}

const fn lowest_value_of(index: usize) -> u64 {
    let shift = (index / ROW_LEN).saturating_sub(1);
    ((index - shift * ROW_LEN) as u64) << shift
}

pub(super) struct Buckets {
    // A row is allocated by its first value. Threads that race for it do not wait for each other.
    rows: [OnceBox<[AtomicU64; ROW_LEN]>; ROWS],
}

impl Default for Buckets {
    fn default() -> Buckets {
        Buckets { rows: [const { OnceBox::new() }; ROWS] }
    }
}

impl Buckets {
    #[inline]
    pub(super) fn record(&self, value: u64) {
        let index = index_of(value.min(LARGEST));
        let row = self.rows[index / ROW_LEN].get_or_init(|| Box::new([const { AtomicU64::new(0) }; ROW_LEN]));
        row[index % ROW_LEN].fetch_add(1, Relaxed);
    }

    pub(super) fn read(&self) -> Distribution {
        let rows = self.rows.iter().enumerate();
        rows.filter_map(|(number, row)| Some((number * ROW_LEN..).zip(row.get()?)))
            .flatten()
            .map(|(index, count)| (lowest_value_of(index), count.load(Relaxed)))
            .collect()
    }
}
