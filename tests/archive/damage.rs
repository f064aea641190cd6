//! Each object in turn is lost, cut, altered or swapped.

use walfold::archive::{self, RestorePoint};
use walfold::{Error, Lsn};

use crate::common::{HANG, eventually};
use crate::rig::{Rig, patient, tiny};

/// One with every kind of object.
fn varied(seed: u64) -> Rig {
    let mut rig = Rig::new(1);
    rig.commits(5);
    let archive = rig.start(tiny().compaction_bytes(60_000));
    rig.rng.seed(seed);
    rig.archived_commits(&archive, 75);
    archive.close(HANG).unwrap();
    assert!(["log", "pack", "part", "snapshot"].iter().all(|kind| rig.count(kind) > 0));
    rig
}

#[test]
fn verify_names_any_damaged_object_and_a_restore_names_it_or_does_not_need_it() {
    let (rig, strangers) = (varied(2), varied(2).objects());
    let objects = rig.objects();
    let newest = objects.keys().rfind(|name| name.starts_with("log")).unwrap();
    for (name, bytes) in &objects {
        let flipped = |at: usize| {
            Vec::from_iter(bytes.iter().enumerate().map(|(each, byte)| byte ^ u8::from(each == at)))
        };
        let neighbour = objects.iter().find(|(other, _)| other[..4] == name[..4] && *other != name);
        let mut spoilt =
            vec![Some(Vec::new()), Some(bytes[..bytes.len() - 1].to_vec()), Some([bytes, &[0][..]].concat())];
        spoilt.extend([7, 15, bytes.len() / 2].map(flipped).map(Some));
        spoilt.extend(
            strangers.get(name).into_iter().chain(neighbour.map(|(_, bytes)| bytes)).cloned().map(Some),
        );
        spoilt.extend((name != newest).then_some(None));
        for bytes in spoilt {
            rig.tamper(name, bytes.as_deref());
            let found = archive::verify(rig.store.clone())
                .map_or_else(|error| vec![error], |found| found.damage().to_vec());
            assert!(found.iter().any(|error| error.to_string().contains(name)), "{name}: {found:?}");
            match rig.try_restore(rig.store.clone(), RestorePoint::Latest) {
                Err(error) => assert!(
                    matches!(error, Error::ArchiveDamaged { .. }) && error.to_string().contains(name),
                    "{name}: {error}"
                ),
                Ok(lsn) => assert_eq!(lsn, rig.last(), "{name}"),
            }
        }
        rig.tamper(name, Some(bytes));
    }
}

#[test]
fn the_points_that_verify_lists_before_damage_restore_and_no_archiver_builds_on_it() {
    let mut rig = Rig::new(3);
    let archive = rig.start(tiny().compaction_bytes(u64::MAX));
    rig.archived_commits(&archive, 12);
    drop(archive);
    for (name, bytes) in rig.objects().into_iter().filter(|(name, _)| name.starts_with("log")).skip(4) {
        rig.tamper(&name, Some(b"rubbish"));
        let found = archive::verify(rig.store.clone()).unwrap();
        let last = found.ranges()[0].end().lsn();
        assert!(last > Lsn::ZERO && last < rig.last() && found.damage().len() == 1);
        assert_eq!(rig.restore(RestorePoint::Lsn(last)), last);
        for point in [RestorePoint::Lsn(rig.last()), RestorePoint::Time(std::time::SystemTime::now())] {
            assert!(matches!(rig.try_restore(rig.store.clone(), point), Err(Error::ArchiveDamaged { .. })));
        }
        rig.tamper(&name, Some(&bytes));
    }
    rig.tamper("log-000000000000099", Some(b"rubbish"));
    assert!(matches!(rig.try_start(tiny()), Err(Error::ArchiveDamaged { .. })));
}

#[test]
fn a_snapshot_with_no_entries_is_damage_and_not_an_empty_store() {
    let mut rig = Rig::new(4);
    rig.commit();
    drop(rig.start(tiny()));
    rig.objects().keys().filter(|name| name.starts_with("log")).for_each(|name| rig.tamper(name, None));
    assert!(matches!(archive::verify(rig.store.clone()), Err(Error::ArchiveDamaged { .. })));
}

#[test]
fn a_writer_whose_store_is_emptied_acknowledges_only_what_restores() {
    let mut rig = Rig::new(5);
    let archive = rig.start(patient());
    rig.archived_commits(&archive, 5);
    eventually("its chores", || !archive.status().is_compacting());
    rig.objects().keys().for_each(|name| rig.tamper(name, None));
    let last = rig.archived_commits(&archive, 1);
    assert_eq!(rig.restore(RestorePoint::Latest), last);
    assert!(archive.status().last_gap().is_some());
}

#[test]
fn a_writer_that_finds_a_lost_snapshot_or_an_altered_entry_takes_a_new_snapshot() {
    let mut rig = Rig::new(6);
    rig.commits(5);
    drop(rig.start(patient()));
    rig.tamper("snapshot-000000000000001-0000000", None);
    let archive = rig.start(patient());
    assert_eq!(rig.restore(RestorePoint::Latest), rig.last());

    rig.archived_commits(&archive, 10);
    rig.tamper("log-000000000000008", Some(b"rubbish"));
    rig.archived_commits(&archive, 60);
    archive.close(HANG).unwrap();
    assert_eq!(rig.restore(RestorePoint::Latest), rig.last());
}
