//! Two writers, and databases that have left the archive's history.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use walfold::archive::{Archive, RestorePoint};
use walfold::{Error, Lsn, Options, Result, Wal};

use crate::common::{HANG, eventually, put};
use crate::rig::{PAGE, Rig, patient, tiny};

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, says: &str) {
    assert!(
        matches!(&result, Err(error @ Error::ArchiveRefused { .. }) if error.to_string().contains(says)),
        "{result:?}"
    );
}

/// The same files, and so the same identity, on another machine.
fn copy_of(rig: &Rig) -> Rig {
    let mut twin = Rig::new(100);
    twin.wal.close().unwrap();
    for name in ["app.db", "app.db-wal", "app.db-walfold"] {
        fs::copy(rig.path(name), twin.path(name)).unwrap();
    }
    twin.wal = Wal::open(twin.path("app.db"), Options::default().page_size(PAGE)).unwrap();
    (twin.store, twin.states) = (rig.store.clone(), rig.states.clone());
    twin
}

#[test]
fn a_store_that_ignores_conditional_writes_is_refused() {
    let rig = Rig::new(1);
    let store = rig.faulty();
    store.plan().ignores_conditions = true;
    assert_refused(Archive::start(&rig.wal, store, patient()), "conditional writes");
    assert!(rig.objects().is_empty());
}

#[test]
fn another_database_is_refused_also_an_empty_one_in_the_place_of_a_lost_one() {
    let mut rig = Rig::new(2);
    rig.commits(5);
    drop(rig.start(patient()));
    let (objects, mut other) = (rig.objects(), Rig::new(3));
    other.store = rig.store.clone();
    other.commits(9);
    assert_refused(other.try_start(patient()), "take_over");

    rig.wal.close().unwrap();
    ["app.db", "app.db-wal", "app.db-walfold"]
        .into_iter()
        .for_each(|name| fs::remove_file(rig.path(name)).unwrap());
    rig.wal = Wal::open(rig.path("app.db"), Options::default()).unwrap();
    assert_refused(rig.try_start(patient()), "take_over");
    assert_eq!(rig.objects(), objects);

    let mut emptied = rig.restored(RestorePoint::Latest);
    emptied.wal.close().unwrap();
    ["app.db", "app.db-wal", "app.db-walfold"]
        .into_iter()
        .for_each(|name| fs::write(emptied.path(name), "").unwrap());
    emptied.wal = Wal::open(emptied.path("app.db"), Options::default()).unwrap();
    assert_refused(emptied.try_start(patient()), "take_over");
}

#[test]
fn a_database_that_was_restored_to_the_newest_state_goes_on_in_the_same_archive() {
    for folds_its_log in [false, true] {
        let mut lost = Rig::new(4);
        lost.commits(5);
        drop(lost.start(patient()));
        let mut heir = lost.restored(RestorePoint::Latest);
        heir.commits(5);
        if folds_its_log {
            heir.reopen();
        }
        drop(heir.start(patient()));
        assert_eq!(heir.ranges(), if folds_its_log { vec![(5, 5), (10, 10)] } else { vec![(5, 10)] });
        heir.restore_every_point();
        lost.commit();
        assert_refused(lost.try_start(patient()), "take_over");
    }
}

#[test]
fn the_lost_machine_is_refused_though_its_heir_has_committed_nothing_yet() {
    let mut lost = Rig::new(8);
    lost.commits(5);
    drop(lost.start(patient()));
    let mut heir = lost.restored(RestorePoint::Latest);
    let archive = heir.start(patient());
    lost.commit();
    assert_refused(lost.try_start(patient()), "take_over");
    heir.archived_commits(&archive, 1);
}

#[test]
fn a_database_from_the_past_begins_a_history_of_its_own_and_only_when_told_to() {
    let mut old = Rig::new(5);
    let archive = old.start(patient());
    let (last, then) = (old.archived_commits(&archive, 10), SystemTime::now());
    let mut new = old.restored(RestorePoint::Lsn(Lsn::new(4)));
    new.commits(2);
    assert_refused(new.try_start(patient()), "take_over");
    let successor = new.start(patient().take_over(true));
    new.archived_commits(&successor, 2);
    assert_refused(archive.wait_for_lsn(old.commit()), "taken it over");
    assert!(archive.status().is_stopped());
    assert_eq!(new.ranges(), [(0, 10), (6, 8)]);
    assert_eq!(
        (new.restore(RestorePoint::Latest), new.restore(RestorePoint::Lsn(Lsn::new(7)))),
        (Lsn::new(8), Lsn::new(7))
    );
    assert_eq!((old.restore(RestorePoint::Time(then)), old.restore(RestorePoint::Lsn(last))), (last, last));
}

#[test]
fn files_that_were_put_back_and_written_again_are_not_mixed_in_though_their_identity_is_the_same() {
    for (seed, commits) in (0..12).zip([2, 5, 9].into_iter().cycle()) {
        let mut rig = Rig::new(seed);
        rig.commits(5);
        let archive = rig.start(patient());
        let mut twin = copy_of(&rig);
        rig.archived_commits(&archive, 5);
        twin.commits(commits);
        if seed % 2 == 1 {
            twin.reopen();
        }
        assert_eq!(twin.wal.snapshot().position().database_id(), rig.wal.snapshot().position().database_id());
        assert_refused(twin.try_start(patient()), "take_over");
    }
}

#[test]
fn a_copy_is_told_apart_even_if_it_has_since_rewritten_every_page_that_differed() {
    let rig = Rig::new(10);
    put(&rig.wal, &[(1, 1)]);
    let (archive, twin) = (rig.start(patient()), copy_of(&rig));
    archive.wait_for_lsn(put(&rig.wal, &[(1, 2)])).unwrap();
    [3, 4].into_iter().for_each(|fill| _ = put(&twin.wal, &[(1, fill)]));
    assert_refused(twin.try_start(patient()), "take_over");
}

#[test]
fn a_disk_that_is_rolled_back_with_its_ticket_is_refused() {
    let mut rig = Rig::new(9);
    let archive = rig.start(patient());
    archive.wait_for_lsn(put(&rig.wal, &[(1, 1)])).unwrap();
    let files = ["app.db", "app.db-wal", "app.db-walfold"]
        .map(|name| (rig.path(name), fs::read(rig.path(name)).unwrap()));
    archive.wait_for_lsn(put(&rig.wal, &[(1, 2)])).unwrap();
    drop(archive);
    rig.wal.close().unwrap();
    files.into_iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
    rig.wal = Wal::open(rig.path("app.db"), Options::default()).unwrap();
    assert_refused(rig.try_start(patient()), "take_over");
}

#[test]
fn a_writer_that_slept_while_its_next_slot_was_filled_and_freed_acknowledges_nothing() {
    for options in [tiny().retention(Duration::ZERO), patient()] {
        let mut old = Rig::new(6);
        let sleeper = old.start(patient());
        old.archived_commits(&sleeper, 3);
        eventually("its chores", || !sleeper.status().is_compacting());
        let next = format!("log-{:015}", old.count("log") + 1);
        let mut new = old.restored(RestorePoint::Latest);
        let successor = new.start(options);
        new.archived_commits(&successor, 100);
        successor.close(HANG).unwrap();
        assert!(!new.objects().contains_key(&next));

        old.rng.seed(7);
        assert_refused(sleeper.wait_for_lsn(old.commit()), "taken it over");
        assert_eq!(new.restore(RestorePoint::Latest), new.last());
        new.restore_every_point();
    }
}

#[test]
fn of_two_writers_that_race_at_most_one_is_acknowledged() {
    for seed in 0..20 {
        let mut first = Rig::new(seed);
        first.commits(3);
        drop(first.start(patient()));
        let mut second = first.restored(RestorePoint::Latest);
        // With no ticket it makes no claim before its first commit.
        let is_ticket = |path: &PathBuf| path.to_string_lossy().contains("-archive-");
        fs::remove_file(
            fs::read_dir(second.path(""))
                .unwrap()
                .map(|entry| entry.unwrap().path())
                .find(is_ticket)
                .unwrap(),
        )
        .unwrap();
        let archives = [&first, &second].map(|rig| rig.start(patient()));
        let lsns = [first.commit(), second.commit()];
        let won = std::thread::scope(|scope| {
            let archives = &archives;
            [0, 1]
                .map(|which| scope.spawn(move || archives[which].wait_for_lsn(lsns[which]).is_ok()))
                .map(|race| race.join().unwrap())
        });
        assert_ne!(won[0], won[1]);
        assert_eq!(if won[0] { first } else { second }.restore(RestorePoint::Latest), Lsn::new(4));
    }
}
