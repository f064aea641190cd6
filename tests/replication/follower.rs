//! A follower holds a prefix of its leader's history, under the same LSNs.

use std::io::{BufReader, pipe};
use std::thread;
use std::time::Duration;

use walfold::storage::sim::{Fault, SimDisk, Survival};
use walfold::{CheckpointMode, CommittedBatch, Error, GroupCommitConfig, Lsn, Options, RecoveryMode, Wal};

use crate::common::{fills, put};
use crate::rig::*;

#[test]
fn an_empty_follower_takes_the_leaders_page_size_identity_and_lsns() {
    let (wal, copy) = (leader(), follower());
    put(&wal, &[(1, 1), (4, 4)]);
    put(&wal, &[(2, 2)]);
    apply_all(&copy, &history(&wal, position(&copy)));
    assert_eq!((copy.page_size(), position(&copy), fills(&copy)), (PAGE, position(&wal), vec![1, 2, 0, 4]));

    let second = follower();
    apply_all(&second, &history(&copy, position(&second)));
    assert_eq!((position(&second), fills(&second)), (position(&wal), fills(&wal)));
}

#[test]
fn repeats_are_ignored_and_a_gap_is_refused() {
    let disk = SimDisk::new(2);
    let (wal, copy) = (leader(), follower_on(&disk));
    put_each(&wal, 1..=4);
    let batches = history(&wal, Lsn::ZERO);
    assert_gap(copy.apply(&batches[1]), 0, "next commit offered is 2");
    apply_all(&copy, &batches[..2]);

    let before = disk.count(None);
    assert!(batches[..2].iter().all(|repeat| copy.apply(repeat).unwrap().is_none()));
    assert_gap(copy.apply(&batches[3]), 2, "next commit offered is 4");
    assert_eq!((copy.force_flush().unwrap().get(), disk.count(None)), (2, before));
    apply_all(&copy, &batches[2..]);
    assert_eq!(fills(&copy), [4]);
}

#[test]
fn a_repeat_is_answered_only_once_its_first_copy_is_durable() {
    let (wal, disk) = (leader(), SimDisk::new(2));
    put_each(&wal, [1]);
    let config = GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600));
    let copy = Wal::open("copy.db", options(&disk).follower(true).group_commit(config)).unwrap();
    let batch = &history(&wal, Lsn::ZERO)[0];
    let _queued = copy.apply(batch).unwrap().unwrap();
    assert_eq!(copy.durable_lsn(), Lsn::ZERO);
    assert!(copy.apply(batch).unwrap().is_none());
    assert_eq!(fills(&follower_on(&disk.crash_image(0, Survival::Nothing))), [1]);
}

#[test]
fn a_follower_that_was_ahead_of_a_promoted_one_gets_a_gap() {
    let disk = SimDisk::new(2);
    let (wal, behind, ahead) = (leader(), follower_on(&disk), follower());
    put_each(&wal, 1..=2);
    apply_all(&behind, &history(&wal, Lsn::ZERO)[..1]);
    apply_all(&ahead, &history(&wal, Lsn::ZERO));
    drop(behind);
    let promoted = Wal::open("copy.db", options(&disk).renew_database_id(true)).unwrap();
    assert_eq!((promoted.durable_lsn().get(), fills(&promoted)), (1, vec![1]));
    put_each(&promoted, 8..=9);
    assert_gap(promoted.tail(position(&ahead)), 2, "another database");
}

#[test]
fn another_databases_batch_is_refused_as_a_repeat_and_as_the_next() {
    let [wal, other] = [1, 2].map(|id| leader_with(options(&SimDisk::new(1)).database_id(id)));
    put_each(&wal, [1]);
    put_each(&other, 7..=9);
    let copy = follower();
    apply_all(&copy, &history(&wal, Lsn::ZERO));
    for foreign in history(&other, Lsn::ZERO) {
        assert_gap(copy.apply(&foreign), 1, "another database");
    }
    assert_eq!((position(&copy), fills(&copy)), (position(&wal), vec![1]));
}

#[test]
fn only_a_follower_applies_and_only_a_leader_commits() {
    let disk = SimDisk::new(2);
    let (wal, copy) = (leader(), follower_on(&disk));
    put_each(&wal, [1]);
    let batches = history(&wal, Lsn::ZERO);
    assert!(matches!(leader().apply(&batches[0]), Err(Error::NotAllowed { .. })));
    apply_all(&copy, &batches);
    let local = walfold::TransactionFrameBatch::seal(PAGE, 1, batches[0].frames()).unwrap();
    assert!(matches!(copy.commit(local), Err(Error::NotAllowed { .. })));
    assert!(matches!(copy.begin(), Err(Error::NotAllowed { .. })));
    drop(copy);

    let promoted = Wal::open("copy.db", options(&disk)).unwrap();
    assert_eq!(put(&promoted, &[(2, 2)]).get(), 2);
}

#[test]
fn a_batch_over_the_followers_limit_is_refused_and_changes_nothing() {
    let (wal, disk) = (leader(), SimDisk::new(2));
    put(&wal, &(1..=9).map(|page| (page, 1)).collect::<Vec<_>>());
    let copy = Wal::open("copy.db", options(&disk).follower(true).max_transaction_bytes(4096)).unwrap();
    let before = (position(&copy), copy.page_size(), disk.contents("copy.db-wal").unwrap());
    assert!(matches!(copy.apply(&history(&wal, Lsn::ZERO)[0]), Err(Error::TransactionTooLarge { .. })));
    assert_eq!((position(&copy), copy.page_size(), disk.contents("copy.db-wal").unwrap()), before);
}

#[test]
fn shrinking_and_growing_again_brings_no_old_page_back() {
    let (wal, copy) = (leader(), follower());
    put(&wal, &[(1, 1), (2, 2), (3, 3), (4, 4)]);
    for size in [1, 3] {
        apply_all(&copy, &history(&wal, position(&copy)));
        reset(&copy);
        let mut tx = wal.begin().unwrap();
        tx.set_page_count(size).unwrap();
        wal.commit(tx.seal().unwrap()).unwrap();
    }
    apply_all(&copy, &history(&wal, position(&copy)));
    assert_eq!(fills(&copy), [1, 0, 0]);
}

#[test]
fn a_follower_that_loses_power_at_any_step_holds_a_prefix_and_catches_up() {
    let wal = leader();
    let mut states = vec![vec![]];
    for fill in 1..=6 {
        put(&wal, &[(1, fill), (u32::from(fill) + 1, fill)]);
        states.push(fills(&wal));
    }
    let batches = history(&wal, Lsn::ZERO);
    for step in 0.. {
        let disk = SimDisk::new(step);
        let (copy, mut acknowledged) = (follower_on(&disk), Lsn::ZERO);
        disk.inject(None, step..=step, Fault::PowerCut(Survival::Random));
        let finished = batches.chunks(2).try_for_each(|pair| {
            let _first = copy.apply(&pair[0])?;
            acknowledged = copy.apply(&pair[1])?.unwrap().wait()?.lsn();
            copy.checkpoint(CheckpointMode::Restart).map(drop)
        });
        drop(copy);
        disk.clear_hooks();
        disk.restart();

        let copy = follower_on(&disk);
        assert!(copy.durable_lsn() >= acknowledged, "step {step}");
        assert_eq!(fills(&copy), states[copy.durable_lsn().get() as usize], "step {step}");
        apply_all(&copy, &history(&wal, position(&copy)));
        assert_eq!((position(&copy), fills(&copy)), (position(&wal), fills(&wal)));
        if finished.is_ok() {
            assert!(step > 20);
            break;
        }
    }
}

#[test]
fn a_follower_over_a_pipe_ends_equal_to_a_busy_leader_on_real_files() {
    let dir = tempfile::tempdir().unwrap();
    let small = Options::default().checkpoint_bytes(50 * FRAME);
    let wal = Wal::open(dir.path().join("app.db"), small.clone().page_size(PAGE)).unwrap();
    let copy = Wal::open(dir.path().join("copy.db"), small.follower(true)).unwrap();
    let (input, mut output) = pipe().unwrap();
    let mut tail = wal.tail(position(&copy)).unwrap();
    let sender = thread::spawn(move || tail.try_for_each(|batch| batch?.encode(&mut output)));
    let mut input = BufReader::new(input);
    let mut batches = std::iter::from_fn(|| CommittedBatch::decode(&mut input, 1 << 20).unwrap());
    let apply = |batch| drop(copy.apply(&batch).unwrap().unwrap());

    let ((), commits) = under_load(&wal, || batches.by_ref().take(300).for_each(apply));
    let last = position(&wal);
    wal.close().unwrap();
    batches.for_each(apply);
    sender.join().unwrap().unwrap();
    copy.force_flush().unwrap();
    assert_eq!((position(&copy), fills(&copy)), (last, model(&commits, last.lsn())));
}

#[test]
fn a_leader_that_had_pages_before_its_log_can_be_followed_only_from_a_backup() {
    let disk = SimDisk::new(1);
    disk.set_contents("app.db", &[[1; PAGE], [2; PAGE]].concat());
    let (wal, empty) = (leader_with(options(&disk)), follower());
    let start = wal.backup("copy.db").unwrap();
    put(&wal, &[(2, 3)]);
    assert_gap(wal.tail(position(&empty)), 0, "");
    assert_gap(empty.apply(&history(&wal, start)[0]), 0, "");

    let copy = follower_on(&disk);
    apply_all(&copy, &history(&wal, position(&copy)));
    assert_eq!(fills(&copy), [1, 3]);
}

#[test]
fn after_a_salvage_the_old_follower_gets_a_gap_and_never_a_mix() {
    let disk = SimDisk::new(1);
    let (wal, copy) = (leader_with(options(&disk)), follower());
    put_each(&wal, 1..=3);
    apply_all(&copy, &history(&wal, Lsn::ZERO));
    // Further behind the damage than one torn group reaches.
    put(&wal, &(1..=9000).map(|page| (page, 4)).collect::<Vec<_>>());
    put_each(&wal, [5]);
    drop(wal);
    disk.flip_bits(LOG, 32 + FRAME + 100, 1).unwrap();
    assert!(matches!(Wal::open("app.db", options(&disk)), Err(Error::Damaged { .. })));

    let wal = leader_with(options(&disk).recovery(RecoveryMode::Salvage));
    let salvaged = wal.backup("copy.db").unwrap();
    put_each(&wal, 11..=14);
    assert_gap(wal.tail(position(&copy)), 3, "another database");
    for batch in history(&wal, salvaged) {
        assert_gap(copy.apply(&batch), 3, "another database");
    }
    let fresh = follower_on(&disk);
    apply_all(&fresh, &history(&wal, position(&fresh)));
    assert_eq!((fills(&copy), fills(&fresh)), (vec![3], vec![14]));
}
