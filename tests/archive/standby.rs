//! A restored database that follows its archive.

use std::time::Duration;

use walfold::archive::{self, Archive, RestorePoint, Standby};
use walfold::{Error, Lsn, Options, Wal};

use crate::common::{HANG, put};
use crate::rig::{Rig, pages_of, patient, tiny};

fn beside(rig: &Rig) -> Wal {
    Wal::open(rig.path("standby.db"), Options::default().multi_process(true)).unwrap()
}

fn open(rig: &Rig) -> walfold::Result<Standby> {
    Standby::open(rig.store.clone(), rig.path("standby.db"))
}

#[test]
fn it_follows_over_restarts_gaps_and_retention_while_a_reader_keeps_its_state() {
    let mut rig = Rig::new(1);
    drop(rig.start(patient()));
    let (mut standby, reader) = (open(&rig).unwrap(), beside(&rig));
    for round in 0..24 {
        let (held, before) = (reader.snapshot(), rig.last());
        if round % 4 == 3 {
            rig.commits(2);
            rig.reopen();
        }
        let archive = rig.start(tiny().retention(if round % 3 == 0 { Duration::ZERO } else { HANG }));
        let last = rig.archived_commits(&archive, [1, 5, 70][round % 3]);
        archive.close(HANG).unwrap();
        if round % 5 == 0 {
            standby = open(&rig).unwrap();
        }
        assert_eq!([(); 2].map(|()| standby.catch_up().unwrap().lsn()), [last; 2]);
        assert!(pages_of(&reader.snapshot()) == rig.states[&last] && pages_of(&held) == rig.states[&before]);
    }
}

#[test]
fn a_restore_of_any_point_can_become_one_and_no_other_database() {
    let mut rig = Rig::new(2);
    let archive = rig.start(patient());
    archive.wait_for_lsn(rig.commits(10)).unwrap();
    archive::restore(rig.store.clone(), rig.path("standby.db"), RestorePoint::Lsn(Lsn::new(4))).unwrap();
    open(&rig).unwrap().catch_up().unwrap();
    assert!(pages_of(&beside(&rig).snapshot()) == rig.states[&rig.last()]);

    std::fs::write(rig.path("mine.db"), "mine").unwrap();
    for name in ["app.db", "mine.db"] {
        assert!(matches!(
            Standby::open(rig.store.clone(), rig.path(name)),
            Err(Error::ArchiveRefused { .. })
        ));
    }
    assert!(!rig.path("mine.db-wal").exists());
}

#[test]
fn writing_to_it_promotes_it_and_it_goes_on_in_the_same_archive() {
    let mut rig = Rig::new(3);
    let archive = rig.start(patient());
    let mut standby = open(&rig).unwrap();
    rig.archived_commits(&archive, 10);
    standby.catch_up().unwrap();
    let promoted = beside(&rig);
    put(&promoted, &[(1, 7)]);
    let pages = pages_of(&promoted.snapshot());
    assert!(standby.catch_up().unwrap_err().to_string().contains("written to"));
    assert!(open(&rig).unwrap().catch_up().is_err() && pages_of(&promoted.snapshot()) == pages);

    Archive::start(&promoted, rig.store.clone(), patient()).unwrap().close(HANG).unwrap();
    assert!(pages_of(&rig.restored(RestorePoint::Latest).wal.snapshot()) == pages);
    assert!(matches!(archive.wait_for_lsn(rig.commit()), Err(Error::ArchiveRefused { .. })));
}

#[test]
fn damage_leaves_it_as_it_was_and_it_never_goes_back() {
    let mut rig = Rig::new(4);
    let archive = rig.start(patient());
    let before = rig.archived_commits(&archive, 3);
    let mut standby = open(&rig).unwrap();
    rig.archived_commits(&archive, 6);
    drop(archive);
    let logs = Vec::from_iter(rig.objects().into_iter().filter(|(name, _)| name.starts_with("log")).rev());
    rig.tamper(&logs[3].0, None);
    assert!(standby.catch_up().unwrap_err().to_string().contains(&logs[3].0));
    assert!(pages_of(&beside(&rig).snapshot()) == rig.states[&before]);
    rig.tamper(&logs[3].0, Some(&logs[3].1));
    assert_eq!(standby.catch_up().unwrap().lsn(), rig.last());
    rig.tamper(&logs[0].0, None);
    assert!(matches!(standby.catch_up(), Err(Error::ArchiveDamaged { .. })));
    assert!(pages_of(&beside(&rig).snapshot()) == rig.states[&rig.last()]);
}

#[test]
fn it_lists_the_archive_only_when_it_is_far_behind_and_sees_past_a_pack() {
    let mut rig = Rig::new(5);
    let (archive, store) = (rig.start(patient()), rig.faulty());
    let mut standby = Standby::open(store.clone(), rig.path("standby.db")).unwrap();
    standby.catch_up().unwrap();
    let listings = store.count("list");
    for _ in 0..62 {
        assert_eq!(rig.archived_commits(&archive, 1), standby.catch_up().unwrap().lsn());
    }
    assert!(store.count("list") < listings + 5);

    // As if its pack had been too large to make.
    let (name, bytes) = rig.objects().into_iter().rfind(|(name, _)| name.starts_with("log")).unwrap();
    assert_eq!(name, "log-000000000000064");
    let last = rig.archived_commits(&archive, 70);
    archive.close(HANG).unwrap();
    rig.tamper(&name, Some(&bytes));
    assert_eq!(standby.catch_up().unwrap().lsn(), last);
}
