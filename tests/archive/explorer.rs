//! Seeded lives of an archive on a faulty store. `WALFOLD_ARCHIVE_SEEDS` makes more of them.

use std::time::Duration;

use walfold::archive::{self, Archive, ArchiveOptions, RestorePoint, Standby};
use walfold::{CheckpointMode, Error, Lsn, Options, Wal};

use crate::common::{HANG, eventually};
use crate::faulty::Faulty;
use crate::rig::{Rig, kill, pages_of, tiny};

#[derive(Debug, Default)]
struct Tally {
    points: usize,
    kills: usize,
    gaps: usize,
    packs: usize,
    parts: usize,
    retentions: usize,
}

fn with_faults(rig: &mut Rig) -> Faulty {
    let store = rig.faulty();
    (store.plan().rng, store.plan().faults) = (rig.rng.fork(), 0.06);
    store
}

/// Whether it got there before its store went down.
fn wait(archive: &Archive, store: &Faulty, lsn: Lsn) -> bool {
    let mut is_archived = false;
    eventually("an upload or a kill", || {
        match archive.wait_for_lsn_timeout(lsn, Duration::from_millis(2)) {
            Err(Error::Timeout { .. }) => {}
            waited => is_archived = waited.map(|()| true).unwrap(),
        }
        is_archived || store.plan().is_down
    });
    is_archived
}

fn live(seed: u64, tally: &mut Tally) {
    let mut rig = Rig::new(seed);
    let retention = [Duration::ZERO, Duration::from_millis(50), Duration::MAX][seed as usize % 3];
    let options: ArchiveOptions =
        tiny().retention(retention).compaction_bytes([0, 20_000, u64::MAX][seed as usize / 3 % 3]);
    let (mut acknowledged, mut standby, mut last_store) = (None, None, rig.faulty());
    for _ in 0..8 {
        let store = with_faults(&mut rig);
        let archive = Archive::start(&rig.wal, store.clone(), options.clone()).unwrap();
        last_store.deliver_late_writes();
        store.plan().fuse = Some(rig.rng.u32(..160));
        for _ in 0..40 {
            let commits = rig.rng.usize(1..3);
            let lsn = rig.commits(commits);
            match rig.rng.u8(..20) {
                0 => drop(rig.wal.checkpoint(CheckpointMode::Passive).unwrap()),
                1 => store.deliver_late_writes(),
                2 if acknowledged.is_some() => {
                    let store = with_faults(&mut rig);
                    assert!(Some(rig.try_restore(store, RestorePoint::Latest).unwrap()) >= acknowledged);
                }
                3..8 => {}
                _ if wait(&archive, &store, lsn) => acknowledged = Some(lsn),
                _ => break,
            }
        }
        tally.gaps += usize::from(archive.status().last_gap().is_some());
        kill(archive, &store);
        (tally.kills, last_store) = (tally.kills + 1, store);
        (tally.packs, tally.parts) = (tally.packs + rig.count("pack"), tally.parts + rig.count("part"));

        match archive::verify(rig.store.clone()) {
            Err(Error::ArchiveRefused { .. }) if acknowledged.is_none() => {}
            _ => {
                assert!(Some(rig.restore(RestorePoint::Latest)) >= acknowledged);
                tally.retentions += usize::from(rig.ranges()[0].0 > 0);
                let (path, store) = (rig.path("standby.db"), with_faults(&mut rig));
                let reached = standby
                    .get_or_insert_with(|| Standby::open(store, &path).unwrap())
                    .catch_up()
                    .unwrap()
                    .lsn();
                let reader =
                    Wal::open(&path, Options::default().multi_process(true).read_only(true)).unwrap();
                assert!(
                    Some(reached) >= acknowledged && pages_of(&reader.snapshot()) == rig.states[&reached]
                );
                standby = standby.filter(|_| rig.rng.bool());
            }
        }
        let commits = rig.rng.usize(..3);
        rig.commits(commits);
        if rig.rng.u8(..3) == 0 {
            rig.reopen();
        }
    }
    let archive = rig.start(options);
    last_store.deliver_late_writes();
    archive.close(HANG).unwrap();
    assert_eq!(rig.restore(RestorePoint::Latest), rig.last());
    tally.points += rig.restore_every_point();
}

#[test]
fn every_retained_point_restores_and_no_acknowledged_commit_is_lost() {
    let seeds = std::env::var("WALFOLD_ARCHIVE_SEEDS").map_or(9, |seeds| seeds.parse().unwrap());
    let mut tally = Tally::default();
    for seed in 0..seeds {
        println!("seed {seed}");
        live(seed, &mut tally);
    }
    println!("{tally:?}");
    assert!(
        [tally.points, tally.kills, tally.gaps, tally.packs, tally.parts, tally.retentions]
            .iter()
            .all(|count| *count > 0)
    );
}
