use super::*;

#[test]
fn the_switches_are_independent_and_decide_which_watches_run() {
    let switches = Switches::take(false, false);
    for (forced, detailed) in [(true, false), (true, true), (false, true), (false, false)] {
        switches.set(forced, detailed);
        assert_eq!(commit_phase_timing_forced_enabled(), forced);
        assert_eq!(detailed_consolidation_metrics_enabled(), detailed);
        assert_eq!(commit_phase_timing_enabled(), forced || detailed);
        assert_eq!(Stopwatch::start().elapsed().is_some(), forced || detailed);
        assert_eq!(Stopwatch::start_detailed().elapsed().is_some(), detailed);
    }
}

#[test]
fn sub_steps_are_recorded_only_under_the_detailed_switch() {
    let recorded = |forced, detailed| {
        let _switches = Switches::take(forced, detailed);
        let log = new_log();
        Phase::ALL.iter().for_each(|&phase| log.record_phase(phase, Duration::ZERO));
        let snapshot = log.snapshot();
        let phases = Phase::ALL.iter().copied();
        phases.filter(|&phase| snapshot.phase(phase).count() == 1).collect::<Vec<_>>()
    };
    use Phase::*;
    assert_eq!(recorded(false, false), []);
    assert_eq!(recorded(true, false), [Queue, Gather, Serialize, Write, Sync, Wake, Commit, CheckpointPause]);
    assert_eq!(recorded(false, true), Phase::ALL);
}

#[test]
fn a_watch_started_before_the_window_records_nothing() {
    let log = new_log();
    let switches = Switches::take(false, false);
    let mut watch = Stopwatch::start();
    switches.set(true, true);
    log.lap(&mut watch, Phase::Write);
    log.record_since(watch, Phase::Write);
    assert_eq!(log.snapshot().phase(Phase::Write).count(), 0);
}

#[test]
fn a_lap_records_the_time_so_far_and_starts_again() {
    const STEP: Duration = Duration::from_micros(200);
    let log = new_log();
    let _switches = Switches::take(true, false);
    let whole = Stopwatch::start();
    let mut watch = whole;
    while whole.elapsed().unwrap() < STEP {}
    log.lap(&mut watch, Phase::Write);
    let since_lap = watch.elapsed().unwrap();
    assert!(since_lap + STEP <= whole.elapsed().unwrap());

    log.record_since(whole, Phase::Commit);
    let snapshot = log.snapshot();
    let [write, commit] = [Phase::Write, Phase::Commit].map(|p| snapshot.phase(p).quantile(1.0));
    assert!(STEP <= write && write <= commit, "{write:?}, {commit:?}");
}
