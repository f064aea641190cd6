use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ::metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

use super::*;

/// Keeps each series under its name without the prefix, followed by the values of its labels.
#[derive(Default)]
struct Exporter {
    series: Mutex<BTreeMap<String, Arc<AtomicU64>>>,
    units: Mutex<BTreeMap<String, Option<Unit>>>,
}

impl Exporter {
    fn scrape(&self, log: &ConsolidationMetrics, name: &str) {
        ::metrics::with_local_recorder(self, || log.publish(name));
    }

    fn counter(&self, series: &str) -> u64 {
        self.series.lock()[series].load(Relaxed)
    }

    fn gauge(&self, series: &str) -> f64 {
        f64::from_bits(self.counter(series))
    }

    fn describe(&self, name: KeyName, unit: Option<Unit>, description: SharedString) {
        assert!(!description.is_empty());
        self.units.lock().insert(name.as_str().to_owned(), unit);
    }

    fn register(&self, key: &Key) -> Arc<AtomicU64> {
        assert!(self.units.lock().contains_key(key.name()), "{key} has no description");
        assert_eq!(key.labels().next().unwrap().key(), "log");
        let name = key.name().strip_prefix("walfold_").unwrap().to_owned();
        let series = key.labels().fold(name, |series, label| series + " " + label.value());
        Arc::clone(self.series.lock().entry(series).or_default())
    }
}

impl Recorder for Exporter {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, description: SharedString) {
        self.describe(name, unit, description);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, description: SharedString) {
        self.describe(name, unit, description);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, description: SharedString) {
        self.describe(name, unit, description);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.register(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.register(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        panic!("{key} should be a counter or a gauge");
    }
}

#[test]
fn every_figure_is_published_with_its_unit_and_the_name_of_its_log() {
    let (exporter, log) = (Exporter::default(), new_log());
    work(&log);
    time_syncs(&log);
    exporter.scrape(&log, "app");
    for (series, count) in [
        ("commits_total app", 20),
        ("frames_total app", 40),
        ("written_bytes_total app", 20480),
        ("syncs_total app", 4),
        ("gathers_total app", 3),
        ("conflicts_total app", 5),
        ("checkpoints_total app", 2),
        ("resets_total app", 1),
        ("pages_copied_total app", 37),
        ("wakes_total app timed_out", 4),
        ("phase_samples_total app sync", 1000),
    ] {
        assert_eq!(exporter.counter(series), count, "{series}");
    }
    for (series, level) in [
        ("queue_depth app", 8.0),
        ("queue_bytes app", 700.0),
        ("waiters app", 6.0),
        ("peak_queue_depth app", 19.0),
        ("peak_queue_bytes app", 9000.0),
        ("peak_waiters app", 17.0),
        ("log_bytes app", 3_145_728.0),
        ("checkpoint_lag_bytes app", 524_288.0),
        ("checkpoint_held app", 1.0),
        ("syncs_saved_ratio app", 0.8),
        ("group_size app 0.5", 2.0),
        ("phase_seconds app sync 0.99", 248e-9),
    ] {
        assert_eq!(exporter.gauge(series), level, "{series}");
    }
    assert!(!exporter.series.lock().contains_key("phase_seconds app write 0.99"));
    for (name, &unit) in exporter.units.lock().iter() {
        let expected = match name {
            _ if name.contains("_bytes") => Some(Unit::Bytes),
            _ if name.ends_with("_seconds") => Some(Unit::Seconds),
            _ if name.ends_with("_ratio") => None,
            _ => Some(Unit::Count),
        };
        assert_eq!(unit, expected, "{name}");
    }
}

#[test]
fn a_commit_counts_once_under_each_name_across_scrapes_and_reopening() {
    let (exporter, log) = (Exporter::default(), new_log());
    work(&log);
    for name in ["app", "app", "alias"] {
        exporter.scrape(&log, name);
    }
    assert_eq!(exporter.counter("commits_total app"), 20);
    assert_eq!(exporter.counter("commits_total alias"), 20);

    let reopened = new_log();
    reopened.record_group(3, 3, 3);
    exporter.scrape(&reopened, "app");
    assert_eq!(exporter.counter("commits_total app"), 23);
}

#[test]
fn quantiles_cover_the_time_since_the_last_scrape() {
    let (exporter, log) = (Exporter::default(), new_log());
    work(&log);
    time_syncs(&log);
    exporter.scrape(&log, "app");
    log.record_group(2, 2, 2);
    exporter.scrape(&log, "app");
    assert_eq!(exporter.gauge("group_size app 1"), 2.0);
    assert_eq!(exporter.gauge("syncs_saved_ratio app"), 0.5);
    assert!(exporter.gauge("phase_seconds app sync 1").is_nan());
}
