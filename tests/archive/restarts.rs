//! Where an archiver goes on after another has stopped.

use walfold::archive::{Archive, RestorePoint};
use walfold::{CheckpointMode, Lsn, Options, Wal};

use crate::common::{HANG, eventually};
use crate::rig::{Rig, kill, patient, tiny};

#[test]
fn it_resumes_with_no_snapshot_while_the_log_has_the_next_commit() {
    let mut rig = Rig::new(1);
    rig.commits(20);
    let options = || tiny().compaction_bytes(u64::MAX);
    drop(rig.start(options()));
    let snapshots = rig.count("snapshot");
    for round in 0..30 {
        if round % 3 == 0 {
            rig.wal.checkpoint(CheckpointMode::Truncate).unwrap();
        }
        rig.commits(round % 5);
        let archive = rig.start(options());
        rig.commits(2);
        assert_eq!(archive.close(HANG).unwrap().last_gap(), None);
    }
    assert_eq!((rig.count("snapshot"), rig.ranges()), (snapshots, vec![(20, rig.last().get())]));
    rig.restore_every_point();
}

#[test]
fn an_unchanged_database_needs_no_upload_though_its_log_is_gone() {
    let mut rig = Rig::new(2);
    rig.commits(10);
    drop(rig.start(patient()));
    rig.reopen();
    assert_eq!(rig.start(patient()).close(HANG).unwrap().uploads(), 0);

    // With no log it opens at LSN 1, under a new identity.
    let (snapshots, pages) = (rig.count("snapshot"), rig.states[&rig.last()].clone());
    rig.wal.close().unwrap();
    ["app.db-wal", "app.db-walfold"]
        .into_iter()
        .for_each(|name| std::fs::remove_file(rig.path(name)).unwrap());
    rig.wal = Wal::open(rig.path("app.db"), Options::default().page_size(crate::rig::PAGE)).unwrap();
    rig.states = [(Lsn::new(1), pages)].into();
    let archive = rig.start(patient());
    rig.commits(3);
    assert_eq!(archive.close(HANG).unwrap().last_gap(), None);
    assert_eq!((rig.count("snapshot"), rig.ranges()), (snapshots, vec![(10, 10), (1, 4)]));
    assert_eq!([1, 3].map(|lsn| rig.restore(RestorePoint::Lsn(Lsn::new(lsn))).get()), [1, 3]);
}

#[test]
fn it_reports_the_gap_when_the_log_has_moved_on_and_keeps_the_older_points() {
    let mut rig = Rig::new(3);
    let archive = rig.start(patient());
    let before = rig.archived_commits(&archive, 5);
    drop(archive);
    let after = rig.commits(5);
    rig.reopen();
    let archive = rig.start(patient());
    rig.commits(2);
    assert_eq!(archive.close(HANG).unwrap().last_gap(), Some((before, after)));
    assert_eq!((rig.ranges(), rig.restore_every_point()), (vec![(0, 5), (10, 12)], 9));
    assert!(rig.try_restore(rig.store.clone(), RestorePoint::Lsn(Lsn::new(7))).is_err());
}

#[test]
fn an_upload_that_outlives_its_archiver_does_not_stop_the_next() {
    let mut rig = Rig::new(4);
    let (old, new) = (rig.faulty(), rig.faulty());
    let archive = rig.start_on(old.clone(), patient());
    rig.archived_commits(&archive, 3);
    kill(archive, &old);
    let (name, late) = rig.objects().into_iter().rfind(|(name, _)| name.starts_with("log")).unwrap();
    rig.tamper(&name, None);

    new.plan().held = Some("log");
    let archive = Archive::start(&rig.wal, new.clone(), patient().interval(Default::default())).unwrap();
    eventually("its first upload", || new.count("put log") > 0);
    rig.tamper(&name, Some(&late));
    new.plan().held = None;
    rig.archived_commits(&archive, 2);
    assert_eq!(rig.ranges(), [(0, 5)]);
}

#[test]
fn stock_sqlite_resetting_the_log_or_having_it_alone_is_no_second_writer() {
    let rig = Rig::new(5);
    let (path, copy) = (rig.path("sql.db"), rig.path("copy.db"));
    let insert = |stock: &rusqlite::Connection| {
        stock
            .execute_batch("INSERT INTO t VALUES (randomblob(3000)); PRAGMA wal_checkpoint(TRUNCATE)")
            .unwrap();
    };
    for round in 0..3 {
        let stock = rusqlite::Connection::open(&path).unwrap();
        stock.execute_batch("PRAGMA journal_mode = WAL; CREATE TABLE IF NOT EXISTS t(x)").unwrap();
        insert(&stock);
        let wal = Wal::open(&path, Options::default().multi_process(true).read_only(true)).unwrap();
        let archive = Archive::start(&wal, rig.store.clone(), patient()).unwrap();
        (0..9).for_each(|_| insert(&stock));
        let status = archive.close(HANG).unwrap();
        assert!(round == 0 || status.last_gap().is_some());
        drop((wal, stock));
    }
    rig.ranges();
    walfold::archive::restore(rig.store.clone(), &copy, RestorePoint::Latest).unwrap();
    let check = "SELECT count(*), (SELECT * FROM pragma_integrity_check) FROM t";
    let found =
        rusqlite::Connection::open(&copy).unwrap().query_row(check, [], |row| <(u32, String)>::try_from(row));
    assert_eq!(found.unwrap(), (30, "ok".to_owned()));
}
