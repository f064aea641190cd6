//! Uploading, waiting for uploads, and a store that does not keep up.

use std::thread;
use std::time::Duration;

use walfold::archive::object_store::local::LocalFileSystem;
use walfold::archive::{self, Archive, RestorePoint};
use walfold::storage::sim::SimDisk;
use walfold::{Error, Lsn, Options, Wal};

use crate::common::{HANG, eventually, put};
use crate::faulty::Faulty;
use crate::rig::{PAGE, Rig, patient, tiny};

#[test]
fn one_upload_takes_a_whole_group_and_each_commit_of_it_restores() {
    let mut rig = Rig::new(1);
    let store = rig.faulty();
    let archive = rig.start_on(store.clone(), patient());
    let (before, last) = (store.count("put log"), rig.commits(60));
    assert_eq!((archive.status().archived_lsn(), archive.status().lag_commits()), (Some(Lsn::ZERO), 60));
    archive.wait_for_lsn(last).unwrap();
    assert_eq!(store.count("put log") - before, 1);
    let status = archive.status();
    assert_eq!((status.archived_lsn(), status.lag_commits(), status.lag()), (Some(last), 0, Duration::ZERO));
    assert_eq!(rig.restore_every_point(), 61);
}

#[test]
fn commits_that_nobody_waits_for_go_after_the_interval_and_then_nothing_is_asked() {
    let mut rig = Rig::new(2);
    let store = rig.faulty();
    let archive =
        rig.start_on(store.clone(), patient().interval(Duration::from_millis(2)).retention(Duration::ZERO));
    let last = rig.commits(5);
    eventually("the upload", || {
        archive.status().archived_lsn() == Some(last) && !archive.status().is_compacting()
    });
    let requests = store.count("");
    thread::sleep(Duration::from_millis(300));
    archive.wait_for_lsn(last).unwrap();
    assert_eq!(store.count(""), requests);
}

#[test]
fn those_who_wait_during_an_upload_share_the_next() {
    let mut rig = Rig::new(3);
    let store = rig.faulty();
    let archive = rig.start_on(store.clone(), patient());
    let (before, first) = (store.count("put log"), rig.commit());
    store.plan().held = Some("log");
    assert!(matches!(
        archive.wait_for_lsn_timeout(first, Duration::from_millis(1)),
        Err(Error::Timeout { .. })
    ));
    eventually("the first upload", || store.count("put log") > before);
    let lsns = [(); 16].map(|()| rig.commit());
    thread::scope(|scope| {
        lsns.map(|lsn| {
            scope.spawn({
                let archive = &archive;
                move || archive.wait_for_lsn(lsn).unwrap()
            })
        })
        .iter()
        .for_each(|waiter| assert!(!waiter.is_finished()));
        assert!(archive.status().lag() > Duration::ZERO);
        store.plan().held = None;
    });
    assert_eq!(store.count("put log") - before, 2);
}

#[tokio::test]
async fn every_call_works_inside_the_callers_runtime() {
    let mut rig = Rig::new(4);
    let archive = rig.start(tiny());
    for _ in 0..100 {
        archive.wait_for_lsn_async(rig.commit()).await.unwrap();
        archive.wait_for_lsn(rig.commit()).unwrap();
    }
    assert!(matches!(archive.wait_for_lsn_async(Lsn::new(999)).await, Err(Error::UnknownLsn { .. })));
    drop(archive);
    assert_eq!((rig.restore(RestorePoint::Latest), rig.ranges()), (rig.last(), vec![(0, 200)]));
}

#[test]
fn dropping_it_uploads_what_is_committed_and_lets_go_of_the_database() {
    let mut rig = Rig::new(5);
    let archive = rig.start(patient());
    let last = rig.commits(3);
    drop(archive);
    assert_eq!((rig.restore(RestorePoint::Latest), rig.count("writer")), (last, 0));
    let path = rig.path("app.db");
    drop(std::mem::replace(&mut rig.wal, Rig::new(0).wal));
    Wal::open(path, Options::default()).unwrap();
}

#[test]
fn closing_the_database_stops_it_and_fails_those_who_wait() {
    let mut rig = Rig::new(6);
    let archive = rig.start(patient());
    let last = rig.archived_commits(&archive, 2);
    rig.wal.close().unwrap();
    eventually("the end", || archive.status().is_stopped());
    archive.wait_for_lsn(last).unwrap();
    assert!(archive.wait_for_lsn(Lsn::new(3)).is_err());
    assert!(matches!(rig.try_start(patient()), Err(Error::Closed)));
}

#[test]
fn a_store_that_is_down_or_hangs_holds_neither_commits_nor_the_log_and_is_caught_up_with() {
    for hangs in [false, true] {
        let mut rig = Rig::with(
            7,
            Options::default().checkpoint_bytes(64 << 10).reader_patience(Duration::from_secs(1)),
        );
        let store = rig.faulty();
        let archive = rig.start_on(store.clone(), tiny().compaction_bytes(u64::MAX));
        let before = rig.archived_commits(&archive, 3);
        (store.plan().is_down, store.plan().held) = (!hangs, hangs.then_some(""));
        let resets = |rig: &Rig| rig.wal.metrics().snapshot().resets();
        rig.commits(300);
        // Once it has let go, no reset waits for it, however late.
        thread::sleep(Duration::from_millis(1200));
        let start = resets(&rig);
        let last = rig.commits(600);
        assert!(
            resets(&rig) >= start + 3
                && std::fs::metadata(rig.path("app.db-wal")).unwrap().len() <= 192 << 10
        );
        let status = archive.status();
        assert_eq!(
            (status.archived_lsn(), status.lag_commits(), status.is_failing()),
            (Some(before), 900, !hangs)
        );
        assert!(hangs || status.last_error().unwrap().to_string().contains("the network is down"));

        (store.plan().is_down, store.plan().held) = (false, None);
        archive.wait_for_lsn_timeout(last, HANG).unwrap();
        let (gap, ranges) = (archive.status().last_gap().unwrap(), rig.ranges());
        assert_eq!(ranges, [(0, gap.0.get()), (last.get(), last.get())]);
        assert!(gap.0 > before && gap.1 == last && !archive.status().is_failing());
        rig.restore_every_point();
    }
}

#[test]
fn a_store_that_is_down_from_the_start_and_for_longer_than_all_tries_is_no_error() {
    let mut rig = Rig::new(8);
    let store = rig.faulty();
    store.plan().is_down = true;
    let archive = Archive::start(&rig.wal, store.clone(), patient()).unwrap();
    let last = rig.commits(3);
    eventually("a second series of tries", || store.count("put writer") > 11);
    assert!(archive.status().is_failing() && archive.status().archived_lsn().is_none());
    store.plan().is_down = false;
    archive.wait_for_lsn_timeout(last, HANG).unwrap();
    assert_eq!(rig.restore(RestorePoint::Latest), last);
}

#[test]
fn commits_are_uploaded_while_a_snapshot_is_and_count_only_once_it_is_whole() {
    let mut rig = Rig::new(9);
    let (store, first) = (rig.faulty(), rig.commits(20));
    store.plan().held = Some("snapshot");
    let archive = Archive::start(&rig.wal, store.clone(), tiny()).unwrap();
    let last = rig.commits(20);
    eventually("some entries", || rig.count("log") > 3);
    assert_eq!(archive.status().archived_lsn(), None);
    assert!(matches!(
        rig.try_restore(rig.store.clone(), RestorePoint::Latest),
        Err(Error::ArchiveRefused { .. })
    ));
    store.plan().held = None;
    archive.close(HANG).unwrap();
    assert_eq!(rig.ranges(), [(first.get(), last.get())]);
    rig.restore_every_point();
}

#[test]
fn verify_tells_of_commits_that_wait_for_a_snapshot_after_a_gap() {
    let mut rig = Rig::new(14);
    let first = rig.commits(10);
    drop(rig.start(patient()));
    let (last, store) = (rig.commits(3), rig.faulty());
    rig.reopen();
    store.plan().held = Some("snapshot");
    let archive = Archive::start(&rig.wal, store.clone(), patient()).unwrap();
    eventually("the snapshot", || store.count("put snapshot") > 0);
    crate::rig::kill(archive, &store);
    assert_eq!(archive::verify(rig.store.clone()).unwrap().unfinished().map(|point| point.lsn()), Some(last));
    assert_eq!(rig.restore(RestorePoint::Latest), first);
}

#[test]
fn a_hot_page_is_stored_as_its_differences() {
    let rig = Rig::new(10);
    let (archive, mut image) = (rig.start(patient()), [0; PAGE]);
    fastrand::Rng::with_seed(1).fill(&mut image);
    for counter in 0..500u32 {
        image[100..104].copy_from_slice(&counter.to_be_bytes());
        let mut tx = rig.wal.begin().unwrap();
        tx.write_page(1, &image).unwrap();
        rig.wal.commit(tx.seal().unwrap()).unwrap();
    }
    assert!(archive.close(HANG).unwrap().uploaded_bytes() < 500 * 32);
}

#[test]
fn an_object_in_a_local_folder_gets_its_name_only_after_it_is_whole() {
    let (mut rig, dir) = (Rig::new(11), tempfile::tempdir().unwrap());
    let store = Faulty::new(LocalFileSystem::new_with_prefix(&dir).unwrap());
    let leftover = dir.path().join("upload-1-1#1");
    std::fs::write(&leftover, "half").unwrap();
    let archive = rig.start_on(store.clone(), tiny());
    let last = rig.archived_commits(&archive, 20);
    archive.close(HANG).unwrap();
    assert!(store.count("put log") == 0 && store.count("copy log") > 20 && !leftover.exists());
    assert_eq!(rig.try_restore(store, RestorePoint::Latest).unwrap(), last);
}

#[test]
fn a_database_on_another_storage_is_archived_too() {
    let (rig, options) = (Rig::new(12), Options::default().storage(SimDisk::new(1)));
    let wal = Wal::open("simulated.db", options).unwrap();
    let archive = Archive::start(&wal, rig.store.clone(), patient()).unwrap();
    archive.wait_for_lsn(put(&wal, &[(1, 7)])).unwrap();
    archive::restore(rig.store.clone(), rig.path("copy.db"), RestorePoint::Latest).unwrap();
    assert_eq!(std::fs::read(rig.path("copy.db")).unwrap(), [7; 4096]);
}

#[test]
fn bad_options_and_urls_are_refused_and_no_secret_is_repeated() {
    assert!(
        Rig::new(0)
            .try_start(patient().max_backlog_bytes(1))
            .unwrap_err()
            .to_string()
            .contains("max_backlog_bytes")
    );
    for url in [
        "",
        "folder",
        "file://folder/x",
        "ftp://host/x",
        "s3://key:hunter2@bucket/x",
        "az://box/x?sig=hunter2",
        "s3:///x",
        "s3://host:9000/bucket",
        "file:folder",
    ] {
        let error = archive::open_url(url).unwrap_err();
        assert!(
            matches!(error, Error::InvalidOption { .. }) && !format!("{error} {error:?}").contains("hunter2"),
            "{url}"
        );
    }
}

#[cfg(feature = "metrics")]
#[test]
fn the_status_reaches_the_metrics() {
    use std::collections::BTreeMap;
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
    use std::sync::{Arc, Mutex};

    use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};

    #[derive(Default)]
    struct Series(Mutex<BTreeMap<String, Arc<AtomicU64>>>);
    impl Series {
        fn named(&self, name: &str) -> Arc<AtomicU64> {
            self.0.lock().unwrap().entry(name.replace("walfold_archive_", "")).or_default().clone()
        }
    }
    impl Recorder for Series {
        fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
        fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
            Counter::from_arc(self.named(key.name()))
        }
        fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
            Gauge::from_arc(self.named(key.name()))
        }
        fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
            Histogram::noop()
        }
    }

    let (mut rig, series) = (Rig::new(13), Series::default());
    let store = rig.faulty();
    let archive = rig.start_on(store.clone(), patient().interval(Duration::ZERO));
    rig.archived_commits(&archive, 2);
    store.plan().is_down = true;
    rig.commits(3);
    eventually("a failure", || archive.status().is_failing());
    metrics::with_local_recorder(&series, || archive.status().publish("app"));
    let gauges =
        ["lsn", "lag_commits", "failing"].map(|name| f64::from_bits(series.named(name).load(Relaxed)));
    assert!(gauges == [2.0, 3.0, 1.0] && series.named("errors_total").load(Relaxed) > 0);
    crate::rig::kill(archive, &store);
}
