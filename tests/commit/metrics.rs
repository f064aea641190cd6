//! The metrics of real commits. Only one test here touches the process-wide timing switches.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use walfold::storage::sim::OpKind;
use walfold::*;

use crate::common::eventually;
use crate::rig::{FRAME, Rig, Task, config, many, on_both, one};

#[test]
fn counts_and_levels_are_those_of_the_disk_and_the_queue() {
    on_both(config(), |log| {
        let (pause, leader) = log.stall();
        let others = [2, 3, 4].map(|pages| log.spawn(move |log| log.commit(many(pages, 1))));
        log.await_waiters(4);
        let during = log.stats();
        assert_eq!((during.commits(), during.queue_depth(), during.queue_bytes()), (0, 4, 10 * FRAME as u64));
        pause.resume();
        assert!(leader().is_ok() && others.into_iter().all(|join| join().is_ok()));

        let after = log.stats();
        let syncs = log.take_log_io().iter().filter(|(kind, _)| *kind == OpKind::Sync).count() as u64;
        assert_eq!((after.commits(), after.frames(), after.bytes()), (4, 10, 10 * FRAME as u64));
        assert_eq!((after.syncs(), syncs, after.syncs_saved_ratio()), (2, 2, 0.5));
        assert_eq!(after.group_size_buckets(), [(1..=1, 1), (2..=3, 1)]);
        assert_eq!((after.queue_depth(), after.queue_bytes(), after.waiters()), (0, 0, 0));
        assert_eq!((after.peak_queue_depth(), after.peak_waiters()), (4, 4));
        assert_eq!((after.log_bytes(), after.checkpoint_lag_bytes()), (32 + after.bytes(), after.bytes()));
    });
}

#[test]
fn subtracting_gives_the_work_between_two_snapshots() {
    on_both(config(), |log| {
        log.commit(many(5, 1)).unwrap();
        let earlier = log.stats();
        let _held = log.submit(many(2, 2)).unwrap();
        log.commit(one(3)).unwrap();
        let later = log.stats();
        let between = &later - &earlier;
        assert_eq!((between.commits(), between.frames(), between.syncs()), (2, 3, 1));
        assert_eq!((between.group_size_quantile(0.0), between.wake_reasons().total()), (2, 1));
        assert_eq!(between.log_bytes(), later.log_bytes());
        assert_eq!((&earlier - &later).commits(), 0);
    });
}

#[test]
fn the_process_counts_a_log_even_after_it_is_dropped() {
    on_both(config(), |log| {
        let before = GLOBAL_CONSOLIDATION_METRICS.snapshot();
        log.commit(many(5000, 1)).unwrap();
        assert_eq!(log.stats().frames(), 5000);
        // Other tests commit too, so the sum has only a lower bound.
        assert!((&GLOBAL_CONSOLIDATION_METRICS.snapshot() - &before).frames() >= 5000);
        drop(log);
        assert!((&GLOBAL_CONSOLIDATION_METRICS.snapshot() - &before).frames() >= 5000);
    });
}

#[test]
fn a_future_counts_each_way_that_its_poll_can_end() {
    on_both(config(), |log| {
        let counters = log.metrics().wake_reasons();
        let pause = log.pause_sync();
        let (task, mut ticket) = (Task::new(), log.submit(one(1)).unwrap());
        assert!(task.poll(&mut ticket).is_pending() && task.poll(&mut ticket).is_pending());
        pause.resume();
        let lsn = task.finish(&mut ticket).unwrap().lsn();
        assert!(task.poll(&mut log.wait_for_lsn_async(lsn)).is_ready());
        let wakes = counters.snapshot();
        assert_eq!((wakes.spurious(), wakes.durable(), wakes.never_slept(), wakes.total()), (1, 1, 1, 3));
        assert_eq!(wakes, log.stats().wake_reasons());
    });
}

fn switch(forced: bool, detailed: bool) {
    set_commit_phase_timing_enabled(forced);
    set_detailed_consolidation_metrics_enabled(detailed);
    assert_eq!(commit_phase_timing_forced_enabled(), forced);
    assert_eq!(detailed_consolidation_metrics_enabled(), detailed);
    assert_eq!(commit_phase_timing_enabled(), forced || detailed);
}

/// How often one commit adds to each main phase, and to a sub-step.
fn timed(log: &Rig) -> ([u64; 5], u64) {
    let before = log.stats();
    log.commit(one(1)).unwrap();
    let added = log.stats() - before;
    let main = [Phase::Queue, Phase::Serialize, Phase::Write, Phase::Sync, Phase::Commit];
    (main.map(|phase| added.phase(phase).count()), added.phase(Phase::Admit).count())
}

#[test]
fn the_switches_decide_what_is_timed_and_may_flip_while_commits_flow() {
    on_both(config(), |log| {
        for (forced, detailed) in [(false, false), (true, false), (false, true), (true, true), (false, false)]
        {
            switch(forced, detailed);
            assert_eq!(timed(&log), ([u64::from(forced || detailed); 5], u64::from(detailed)));
        }

        let (before, stop) = (log.stats(), Arc::new(AtomicBool::new(false)));
        let writers = [(); 4].map(|()| {
            let stop = Arc::clone(&stop);
            log.spawn(move |log| {
                std::iter::from_fn(|| (!stop.load(SeqCst)).then(|| log.commit(one(2)).unwrap())).count()
            })
        });
        for round in 0..40 {
            switch(round % 2 == 0, round % 4 == 0);
            let goal = log.stats().commits() + 12;
            eventually("commits flow", || log.stats().commits() >= goal);
        }
        stop.store(true, SeqCst);
        let commits = writers.map(|join| join() as u64).iter().sum();
        let flowed = log.stats() - before;
        assert_eq!(flowed.commits(), commits);
        assert!((1..commits).contains(&flowed.phase(Phase::Commit).count()));
        assert_eq!(timed(&log), ([0; 5], 0));
    });
}
