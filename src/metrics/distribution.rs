//! A histogram at rest: small to keep, exact to add and subtract.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;

/// The count of each bucket that holds anything, by the bucket's lowest value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Distribution(BTreeMap<u64, u64>);

impl FromIterator<(u64, u64)> for Distribution {
    fn from_iter<I: IntoIterator<Item = (u64, u64)>>(buckets: I) -> Distribution {
        Distribution(buckets.into_iter().filter(|&(_, count)| count > 0).collect())
    }
}

impl Distribution {
    pub(super) fn buckets(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter().map(|(&value, &count)| (value, count))
    }

    pub(super) fn count(&self) -> u64 {
        self.0.values().fold(0, |sum, &count| sum.saturating_add(count))
    }

    pub(super) fn add(&mut self, other: &Distribution) {
        for (value, count) in other.buckets() {
            let sum = self.0.entry(value).or_default();
            *sum = sum.saturating_add(count);
        }
    }

    pub(super) fn since(&self, earlier: &Distribution) -> Distribution {
        let before = |value| earlier.0.get(&value).copied().unwrap_or(0);
        self.buckets().map(|(value, count)| (value, count.saturating_sub(before(value)))).collect()
    }

    /// The same counts in the same buckets, as an HDR histogram. `None` if there are none.
    pub(super) fn to_hdr(&self) -> Option<Histogram<u64>> {
        let (&largest, _) = self.0.last_key_value()?;
        let mut histogram = Histogram::new_with_max(largest.max(2), 2).ok()?;
        for (value, count) in self.buckets() {
            histogram.saturating_record_n(value, count);
        }
        Some(histogram)
    }

    /// Zero if empty. A quantile outside 0 to 1 counts as the nearer end, and NaN as 0.
    pub(super) fn quantile(&self, quantile: f64) -> u64 {
        let quantile = if quantile.is_nan() { 0.0 } else { quantile.clamp(0.0, 1.0) };
        self.to_hdr().map_or(0, |histogram| histogram.value_at_quantile(quantile))
    }
}
