//! Choosing a point, and what a restore leaves on the disk.

use std::fs;
use std::io::ErrorKind;
use std::time::{Duration, SystemTime};

use walfold::archive::{self, RestorePoint};
use walfold::{Error, Lsn, Options, Wal};

use crate::common::{HANG, put};
use crate::rig::{PAGE, Rig, pages_of, patient, tiny};

fn archived(seed: u64) -> Rig {
    let mut rig = Rig::new(seed);
    let archive = rig.start(tiny());
    rig.archived_commits(&archive, 30);
    rig
}

#[test]
fn a_time_gives_the_last_commit_before_it() {
    let mut rig = Rig::new(1);
    let (before, archive) = (SystemTime::now() - Duration::from_micros(1), rig.start(tiny()));
    let moments = [(); 40].map(|()| (rig.archived_commits(&archive, 1), SystemTime::now()));
    assert!(rig.count("snapshot") > 0);
    for (lsn, time) in moments {
        assert_eq!(rig.restore(RestorePoint::Time(time)), lsn);
    }
    assert_eq!(rig.restore(RestorePoint::Time(SystemTime::now() + Duration::from_secs(1 << 50))), rig.last());
    for lacking in [
        RestorePoint::Time(before),
        RestorePoint::Time(SystemTime::UNIX_EPOCH - HANG),
        RestorePoint::Lsn(Lsn::new(41)),
    ] {
        assert!(
            matches!(rig.try_restore(rig.store.clone(), lacking), Err(Error::ArchiveRefused { .. })),
            "{lacking:?}"
        );
    }
}

#[test]
fn a_restored_database_has_its_lsn_and_page_size_and_a_new_identity() {
    let rig = archived(2);
    for lsn in [0, 17, 30].map(Lsn::new) {
        let copy = rig.restored(RestorePoint::Lsn(lsn));
        let snapshot = copy.wal.snapshot();
        assert_eq!(
            (snapshot.lsn(), snapshot.page_size(), &pages_of(&snapshot)),
            (lsn, PAGE, &rig.states[&lsn])
        );
        assert_ne!(snapshot.position().database_id(), rig.wal.snapshot().position().database_id());
    }
}

#[test]
fn a_restore_overwrites_no_database_log_or_journal() {
    let rig = archived(3);
    for taken in ["a.db", "b.db-wal", "c.db-journal"] {
        fs::write(rig.path(taken), [1; 100]).unwrap();
        let error =
            archive::restore(rig.store.clone(), rig.path(&taken[..4]), RestorePoint::Latest).unwrap_err();
        assert!(
            error.io_kind() == Some(ErrorKind::AlreadyExists) && error.to_string().contains(taken),
            "{error}"
        );
        assert_eq!(fs::read(rig.path(taken)).unwrap(), [1; 100]);
    }
    let appear = |_, _| fs::write(rig.path("d.db"), "mine").unwrap();
    let error =
        archive::restore_with_progress(rig.store.clone(), rig.path("d.db"), RestorePoint::Latest, appear)
            .unwrap_err();
    assert_eq!(
        (error.io_kind(), fs::read(rig.path("d.db")).unwrap()),
        (Some(ErrorKind::AlreadyExists), b"mine".to_vec())
    );
    assert!(!rig.path("d.db-wal").exists() && !rig.path("d.db-restoring").exists());
}

#[test]
fn what_a_killed_restore_has_left_is_replaced_and_one_under_way_is_not() {
    let rig = archived(4);
    fs::write(rig.path("moved.db"), "mine").unwrap();
    fs::hard_link(rig.path("moved.db"), rig.path("copy.db-restoring")).unwrap();
    fs::write(rig.path("copy.db-wal"), [1; 32]).unwrap();
    fs::write(rig.path("copy.db-shm"), [1; 32]).unwrap();
    let mut seen = Vec::new();
    let second = |done, total| {
        seen.push((done, total));
        if done < total {
            assert!(!rig.path("copy.db").exists());
            let error =
                archive::restore(rig.store.clone(), rig.path("copy.db"), RestorePoint::Latest).unwrap_err();
            assert!(error.to_string().contains("another restore"), "{error}");
        }
    };
    archive::restore_with_progress(rig.store.clone(), rig.path("copy.db"), RestorePoint::Latest, second)
        .unwrap();
    assert_eq!(
        [rig.path("copy.db"), rig.path("moved.db")].map(|path| fs::read(path).unwrap()),
        [rig.states[&rig.last()].clone(), b"mine".to_vec()]
    );
    assert!(!rig.path("copy.db-shm").exists());
    let (_, total) = seen[0];
    assert!(seen.len() > 2 && seen.is_sorted() && seen[0].0 == 0 && seen.last() == Some(&(total, total)));
}

#[test]
fn a_restore_whose_file_changes_under_it_is_refused() {
    let rig = archived(5);
    let spoil = |done, _| {
        if done > 0 {
            let file = fs::File::options().write(true).open(rig.path("copy.db-restoring")).unwrap();
            // A hole, which no page will be written over.
            let hole = rig.states[&rig.last()].chunks(PAGE).rposition(|page| page == [0; PAGE]).unwrap();
            std::os::unix::fs::FileExt::write_all_at(&file, &[1], (hole * PAGE) as u64).unwrap();
        }
    };
    let restored =
        archive::restore_with_progress(rig.store.clone(), rig.path("copy.db"), RestorePoint::Latest, spoil);
    assert!(
        matches!(restored, Err(Error::ArchiveDamaged { .. })) && !rig.path("copy.db").exists(),
        "{restored:?}"
    );
}

#[test]
fn an_empty_store_is_no_archive() {
    let rig = Rig::new(6);
    rig.tamper("readme.txt", Some(b"hello"));
    assert!(matches!(
        rig.try_restore(rig.store.clone(), RestorePoint::Latest),
        Err(Error::ArchiveRefused { .. })
    ));
    assert!(matches!(archive::verify(rig.store.clone()), Err(Error::ArchiveRefused { .. })));
}

#[test]
fn every_page_size_restores_also_one_that_is_chosen_after_the_start() {
    for size in (9..=16).map(|power| 1 << power) {
        let rig = Rig::new(7);
        let wal = Wal::open(rig.path("sized.db"), Options::default()).unwrap();
        let archive = archive::Archive::start(&wal, rig.store.clone(), patient()).unwrap();
        let mut tx = wal.begin_exclusive().unwrap();
        tx.set_page_size(size).unwrap();
        tx.write_page(2, &vec![1; size]).unwrap();
        wal.commit(tx.seal().unwrap()).unwrap();
        put(&wal, &[(2, 2), (3, 3)]);
        archive.close(HANG).unwrap();
        assert_eq!(pages_of(&rig.restored(RestorePoint::Latest).wal.snapshot()), pages_of(&wal.snapshot()));
    }
}
