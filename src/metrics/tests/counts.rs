use super::*;

#[test]
fn a_snapshot_gives_back_what_was_recorded() {
    let log = new_log();
    work(&log);
    let s = over_two_seconds(&log);
    assert_eq!([s.commits(), s.frames(), s.bytes(), s.syncs()], [20, 40, 20480, 4]);
    assert_eq!([s.gathers(), s.conflicts()], [3, 5]);
    assert_eq!([s.checkpoints(), s.resets(), s.pages_copied()], [2, 1, 37]);
    assert_eq!([s.queue_depth(), s.queue_bytes(), s.waiters()], [8, 700, 6]);
    assert_eq!([s.peak_queue_depth(), s.peak_queue_bytes(), s.peak_waiters()], [19, 9000, 17]);
    assert_eq!([s.log_bytes(), s.checkpoint_lag_bytes()], [3 << 20, 1 << 19]);
    assert_eq!([s.commits_per_second(), s.frames_per_second()], [10.0, 20.0]);
    assert_eq!([s.bytes_per_second(), s.syncs_per_second()], [10240.0, 2.0]);
    assert_eq!([s.syncs_saved_ratio(), s.group_size_mean()], [0.8, 5.0]);
    assert_eq!([0.0, 0.5, 1.0].map(|quantile| s.group_size_quantile(quantile)), [1, 2, 14]);
    assert_eq!(s.group_size_buckets(), [(1..=1, 1), (2..=3, 2), (4..=7, 0), (8..=15, 1)]);
    let w = s.wake_reasons();
    assert_eq!([w.durable(), w.promoted(), w.failed()], [1, 2, 3]);
    assert_eq!([w.timed_out(), w.spurious(), w.never_slept(), w.total()], [4, 5, 6, 21]);
    assert_eq!(log.wake_reasons().snapshot(), w);
}

#[test]
fn any_lsn_can_hold_the_checkpoint_back() {
    let log = new_log();
    for reader in [Some(Lsn::ZERO), None, Some(Lsn::new(u64::MAX)), Some(Lsn::new(5)), None] {
        log.set_held_by(reader);
        assert_eq!(log.snapshot().held_by(), reader);
    }
}

#[test]
fn an_empty_interval_has_ratios_of_zero() {
    let snapshot = new_log().snapshot();
    let s = &snapshot - &snapshot.clone();
    assert_eq!([s.commits_per_second(), s.syncs_saved_ratio(), s.group_size_mean()], [0.0; 3]);
    assert_eq!(s.group_size_quantile(0.5), 0);
    assert_eq!(s.group_size_buckets(), []);
    assert_eq!(s.phase(Phase::Sync).percentiles(), PhasePercentiles::default());
}

#[test]
fn a_difference_holds_the_interval_alone_with_the_later_levels() {
    let (log, interval_alone) = (new_log(), new_log());
    log.record_group(500, 500, 500);
    log.record_wake(WakeReason::Failed);
    log.record_checkpoint(9, true);
    log.set_queue(1, 1, 1);
    let switches = Switches::take(true, false);
    log.record_phase(Phase::Sync, Duration::from_secs(9));
    log.record_phase(Phase::Sync, Duration::from_nanos(100));
    drop(switches);
    let earlier = log.snapshot();
    for log in [&log, &interval_alone] {
        work(log);
        time_syncs(log);
    }
    let later = log.snapshot();

    let difference = &later - &earlier;
    assert_eq!(difference.totals, interval_alone.snapshot().totals);
    assert_eq!(difference.elapsed(), later.elapsed() - earlier.elapsed());
    assert_eq!(later - earlier, difference);
}

#[test]
fn a_swapped_difference_is_empty() {
    let log = new_log();
    let earlier = log.snapshot();
    work(&log);
    time_syncs(&log);
    assert_eq!(earlier - log.snapshot(), ConsolidationMetricsSnapshot::default());
}
