use super::*;

fn busy() -> ConsolidationMetricsSnapshot {
    let log = new_log();
    work(&log);
    time_syncs(&log);
    over_two_seconds(&log)
}

#[test]
fn a_snapshot_prints_as_a_table() {
    let expected = "\
in 2.0s                total  per second
commits                   20          10
frames                    40          20
bytes               20.0 KiB    10.0 KiB
syncs                      4           2
syncs saved            80.0%
gathers                    3
conflicts                  5

                         now        peak
waiters                    6          17
queue depth                8          19
queue bytes            700 B     8.8 KiB
log size             3.0 MiB
checkpoint lag     512.0 KiB
held by LSN               77

group size       mean 5.0, p50 2, p99 14, max 14
checkpoints      2, resets 1, pages copied 37
wakes            durable 1, promoted 2, failed 3, timed_out 4, spurious 5, never_slept 6

phase               count     mean      p50      p95      p99    p99.9      max
sync                 1000  126.0ns  125.0ns  238.0ns  248.0ns  250.0ns  250.0ns";
    assert_eq!(busy().to_string(), expected);
}

#[test]
fn a_table_without_times_says_how_to_get_them() {
    assert!(new_log().snapshot().to_string().ends_with("see set_commit_phase_timing_enabled"));
}

#[cfg(feature = "serde")]
#[test]
fn a_snapshot_serializes_under_the_names_of_its_accessors() {
    use serde_json::json;

    let mut found = serde_json::to_value(busy()).unwrap();
    let mut take = |key| found.as_object_mut().unwrap().remove(key).unwrap();
    let phases = take("phases");
    assert_eq!(phases.as_object().unwrap().len(), Phase::ALL.len());
    assert_eq!(phases["zero_fill"]["count"], 0);
    let sync = json!({
        "count": 1000, "mean_us": 0.126, "p50_us": 0.125, "p95_us": 0.238, "p99_us": 0.248,
        "p999_us": 0.25, "max_us": 0.25,
    });
    assert_eq!(phases["sync"], sync);
    let buckets = [(1, 1, 1), (2, 3, 2), (4, 7, 0), (8, 15, 1)]
        .map(|(min, max, groups)| json!({ "min": min, "max": max, "groups": groups }));
    let sizes = json!({ "mean": 5.0, "p50": 2, "p95": 14, "p99": 14, "max": 14, "buckets": buckets });
    assert_eq!(take("group_size"), sizes);
    let wakes = json!({
        "durable": 1, "promoted": 2, "failed": 3, "timed_out": 4, "spurious": 5, "never_slept": 6,
    });
    assert_eq!(take("wake_reasons"), wakes);
    let rest = json!({
        "elapsed_seconds": 2.0, "commits": 20, "frames": 40, "bytes": 20480, "syncs": 4,
        "gathers": 3, "conflicts": 5, "checkpoints": 2, "resets": 1, "pages_copied": 37,
        "commits_per_second": 10.0, "frames_per_second": 20.0, "bytes_per_second": 10240.0,
        "syncs_per_second": 2.0, "syncs_saved_ratio": 0.8,
        "queue_depth": 8, "peak_queue_depth": 19, "queue_bytes": 700, "peak_queue_bytes": 9000,
        "waiters": 6, "peak_waiters": 17,
        "log_bytes": 3 << 20, "checkpoint_lag_bytes": 1 << 19, "held_by": 77,
    });
    assert_eq!(found, rest);
}

#[cfg(feature = "serde")]
#[test]
fn a_snapshot_serializes_to_a_format_without_null() {
    let text = toml::to_string(&new_log().snapshot()).unwrap();
    assert!(text.contains("commits = 0\n") && !text.contains("held_by"), "{text}");
}
