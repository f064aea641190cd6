use super::*;
use crate::metrics::buckets::{Buckets, LARGEST};

#[test]
fn buckets_are_those_of_the_hdr_histogram() {
    let mut rng = fastrand::Rng::with_seed(1);
    let edges = (1..=47).flat_map(|bit| [(1 << bit) - 1, 1 << bit, (1 << bit) + 1]);
    let random = (0..20_000).map(|_| rng.u64(..=LARGEST) >> rng.u32(..47));
    let buckets = Buckets::default();
    let mut direct = hdrhistogram::Histogram::<u64>::new(2).unwrap();
    for value in (0..600).chain(edges).chain(random).filter(|&value| value <= LARGEST) {
        buckets.record(value);
        direct.record(value).unwrap();
    }
    let expected: Vec<_> = (direct.iter_recorded())
        .map(|at| (direct.lowest_equivalent(at.value_iterated_to()), at.count_at_value()))
        .collect();
    assert_eq!(buckets.read().buckets().collect::<Vec<_>>(), expected);
    assert_eq!(buckets.read().to_hdr().unwrap(), direct);
}

#[test]
fn a_lone_value_comes_back_within_one_percent() {
    let mut rng = fastrand::Rng::with_seed(2);
    for value in (0..300).chain((0..300).map(|_| rng.u64(..=LARGEST) >> rng.u32(..47))) {
        let buckets = Buckets::default();
        buckets.record(value);
        let found = buckets.read().quantile(1.0);
        let slack = if value < 256 { 0 } else { value / 100 };
        assert!((value..=value + slack).contains(&found), "{value} came back as {found}");
    }
}

#[test]
fn percentiles_are_those_of_the_samples() {
    let log = new_log();
    let _switches = Switches::take(true, false);
    for micros in 1..=100 {
        // Squares, so that neighbouring percentiles are further apart than the histogram's error.
        let count = if micros < 100 { 10 } else { 9 };
        let time = Duration::from_micros(micros * micros);
        (0..count).for_each(|_| log.record_phase(Phase::Write, time));
    }
    log.record_phase(Phase::Write, Duration::from_micros(50_000));
    let p = log.snapshot().phase(Phase::Write).percentiles();
    assert_eq!(p.count(), 1000);
    let found = [p.mean(), p.p50(), p.p95(), p.p99(), p.p999(), p.max()];
    for (found, micros) in found.into_iter().zip([3423.5, 2500.0, 9025.0, 9801.0, 1e4, 5e4]) {
        let error = found.as_secs_f64() * 1e6 / micros - 1.0;
        assert!(error.abs() < 0.01, "{found:?} should be {micros} µs");
    }
}

#[test]
fn extreme_values_and_quantiles_are_clamped() {
    let log = new_log();
    let _switches = Switches::take(true, false);
    log.record_phase(Phase::Sync, Duration::ZERO);
    log.record_phase(Phase::Sync, Duration::MAX);
    log.record_group(0, 0, 0);
    log.record_group(u64::MAX, u64::MAX, u64::MAX);
    let snapshot = log.snapshot();
    let at = |quantile| snapshot.phase(Phase::Sync).quantile(quantile);
    assert_eq!([-1.0, f64::NAN].map(at), [Duration::ZERO; 2]);
    assert_eq!([1.0, 7.0, f64::INFINITY].map(at), [Duration::from_nanos(LARGEST); 3]);
    assert_eq!(snapshot.group_size_buckets().pop(), Some((1 << 46..=LARGEST, 1)));
    assert!(snapshot.to_string().contains("16.0 EiB"));
}
