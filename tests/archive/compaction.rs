//! What an archive keeps as it ages.

use std::time::Duration;

use walfold::archive::{Archive, RestorePoint};

use crate::common::{HANG, eventually};
use crate::rig::{PAGE, Rig, kill, patient, tiny};

#[test]
fn with_no_retention_the_stored_bytes_follow_the_size_and_not_the_age() {
    let mut rig = Rig::new(1);
    for _ in 0..5 {
        let archive = rig.start(tiny().retention(Duration::ZERO));
        rig.archived_commits(&archive, 200);
        archive.close(HANG).unwrap();
        assert!(rig.objects().values().map(Vec::len).sum::<usize>() < 6 * 30 * PAGE);
        assert_eq!(rig.restore(RestorePoint::Latest), rig.last());
    }
}

#[test]
fn within_the_retention_every_commit_stays_and_a_restore_reads_only_from_the_last_snapshot() {
    let mut rig = Rig::new(2);
    let archive = rig.start(tiny());
    rig.archived_commits(&archive, 400);
    archive.close(HANG).unwrap();
    let store = rig.faulty();
    rig.try_restore(store.clone(), RestorePoint::Latest).unwrap();
    assert!(store.count("get") < 70 && rig.count("log") <= 64, "{:?}", store.plan().requests);
    assert_eq!(rig.restore_every_point(), 401);
}

#[test]
fn a_kill_at_each_request_of_a_compaction_leaves_all_that_was_acknowledged() {
    let options = || tiny().retention(Duration::ZERO);
    let mut template = Rig::new(3);
    let archive = template.start(patient());
    template.archived_commits(&archive, 40);
    drop(archive);
    let (objects, mut fuse) = (template.objects(), 0);
    loop {
        let mut rig = template.restored(RestorePoint::Latest);
        rig.store = Default::default();
        objects.iter().for_each(|(name, bytes)| rig.tamper(name, Some(bytes)));
        let store = rig.faulty();
        store.plan().held = Some("log");
        let archive = Archive::start(&rig.wal, store.clone(), options()).unwrap();
        (store.plan().fuse, store.plan().held) = (Some(fuse), None);
        eventually("the end or the kill", || store.plan().is_down || !archive.status().is_compacting());
        let was_killed = store.plan().is_down;
        kill(archive, &store);
        store.deliver_late_writes();
        assert_eq!((rig.restore(RestorePoint::Latest), rig.ranges().last().unwrap().1), (rig.last(), 40));

        let archive = rig.start(options());
        rig.archived_commits(&archive, 1);
        archive.close(HANG).unwrap();
        assert!(
            rig.count("log") < 8 && rig.count("snapshot") <= 8 && rig.count("writer") == 0,
            "{:?}",
            rig.objects().keys()
        );
        assert_eq!(rig.ranges(), [(40, 41)]);
        if !was_killed {
            return assert!(fuse > 40);
        }
        fuse += 1;
    }
}
