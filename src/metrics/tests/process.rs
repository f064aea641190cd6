use std::sync::Barrier;
use std::thread;

use super::*;

#[test]
fn the_process_keeps_the_history_of_a_dropped_log_but_not_its_levels() {
    let process = ConsolidationMetrics::for_process();
    let (first, second) = (process.add_log(), process.add_log());
    for log in [&first, &second] {
        work(log);
        time_syncs(log);
    }
    second.set_queue(30, 1, 1);
    let both = process.snapshot();
    assert_eq!([both.commits(), both.wake_reasons().total()], [40, 42]);
    assert_eq!(both.phase(Phase::Sync).count(), 2000);
    assert_eq!(both.group_size_buckets()[1], (2..=3, 4));
    assert_eq!([both.queue_depth(), both.peak_queue_depth(), both.log_bytes()], [38, 30, 6 << 20]);
    assert_eq!(both.held_by(), None);
    assert_eq!(first.snapshot().commits(), 20);

    drop(second);
    let mut expected = both.totals;
    expected.gauges = first.snapshot().totals.gauges;
    assert_eq!(process.snapshot().totals, expected);
    assert_eq!(process.wake_reasons().snapshot(), expected.wakes);
}

#[test]
fn a_new_log_counts_towards_the_global_metrics() {
    // Other tests commit meanwhile, but nothing like this much.
    const BYTES: u64 = 1 << 50;
    let before = GLOBAL_CONSOLIDATION_METRICS.snapshot();
    ConsolidationMetrics::for_log().record_group(1, 1, BYTES);
    assert_eq!((GLOBAL_CONSOLIDATION_METRICS.snapshot() - before).bytes() / BYTES, 1);
}

#[test]
fn the_sum_never_falls_and_ends_exact_while_logs_come_and_go() {
    const THREADS: u64 = 4;
    const ROUNDS: u64 = 2000;
    let _switches = Switches::take(true, false);
    let process = ConsolidationMetrics::for_process();
    let shared = process.add_log();
    let start = Barrier::new(THREADS as usize + 1);
    let counts = |s: ConsolidationMetricsSnapshot| {
        let groups = s.totals.group_sizes.count();
        [s.commits(), groups, s.wake_reasons().durable(), s.phase(Phase::Commit).count()]
    };
    let write = || {
        start.wait();
        for round in 0..ROUNDS {
            for log in [&shared, &process.add_log()] {
                log.record_group(1, 1, 1);
                log.record_wake(WakeReason::Durable);
                log.record_phase(Phase::Commit, Duration::from_nanos(1 << (round % 40)));
            }
        }
    };
    thread::scope(|scope| {
        let writers: Vec<_> = (0..THREADS).map(|_| scope.spawn(write)).collect();
        start.wait();
        let mut last = [0; 4];
        while !writers.iter().all(|writer| writer.is_finished()) {
            let now = counts(process.snapshot());
            assert!(now.iter().zip(&last).all(|(now, last)| now >= last), "{last:?} to {now:?}");
            last = now;
        }
    });
    assert_eq!(counts(shared.snapshot()), [THREADS * ROUNDS; 4]);
    assert_eq!(counts(process.snapshot()), [2 * THREADS * ROUNDS; 4]);
}
