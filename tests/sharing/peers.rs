//! Several walfolds on one database.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use futures_lite::future::{block_on, poll_once};
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, Durability, Error, GroupCommitConfig, Lsn, Wal};

use crate::common::{HANG, batch, eventually, fills, fills_at, put};
use crate::pause::Pause;
use crate::rig::{log_len, open, open_on, shared};
use crate::support::{DB, Dir, LOG};

fn add_one(wal: &Wal, exclusively: bool) {
    let mut page = vec![0; 4096];
    loop {
        let mut tx = if exclusively { wal.begin_exclusive() } else { wal.begin() }.unwrap();
        tx.read_page(1, &mut page).unwrap();
        let count = u64::from_le_bytes(*page.first_chunk().unwrap()) + 1;
        page[..8].copy_from_slice(&count.to_le_bytes());
        tx.write_page(1, &page).unwrap();
        match wal.commit(tx.seal().unwrap()) {
            Err(error) if error.is_conflict() && !exclusively => {}
            receipt => return assert_eq!(receipt.unwrap().lsn().get(), count + 1),
        }
    }
}

#[test]
fn each_sees_the_others_commits_under_the_same_positions() {
    let dir = Dir::new();
    let wals = [open(&dir), open(&dir), open(&dir)];
    for lsn in 1..=30 {
        assert_eq!(put(&wals[lsn as usize % 3], &[(2, lsn)]).get(), u64::from(lsn));
        if lsn % 7 == 0 {
            assert!(wals[0].checkpoint(CheckpointMode::Truncate).unwrap().was_reset());
        }
        // One of them sleeps through several resets.
        for wal in &wals[..if lsn % 15 == 0 { 3 } else { 2 }] {
            assert_eq!(
                (fills(wal), wal.snapshot().position()),
                (vec![0, lsn], wals[0].snapshot().position())
            );
        }
    }
}

#[test]
fn no_update_is_lost_among_threads_of_several_openings_and_their_checkpoints() {
    let dir = Dir::new();
    let wals = [(); 3].map(|()| Wal::open(dir.db(), shared().checkpoint_bytes(128 << 10)).unwrap());
    put(&wals[0], &[(1, 0)]);
    thread::scope(|scope| {
        for thread in 0..9 {
            let wal = &wals[thread % 3];
            scope.spawn(move || (0..200).for_each(|_| add_one(wal, thread % 2 == 0)));
        }
    });
    assert_eq!(open(&dir).snapshot().lsn().get(), 1801);
    assert!(wals.iter().map(|wal| wal.metrics().snapshot().checkpoints()).sum::<u64>() > 3);
}

#[test]
fn writers_go_on_during_anothers_sync_and_nobody_sees_them_before_theirs() {
    let disk = SimDisk::new(1);
    let wals = [(); 4].map(|()| open_on(&disk));
    put(&wals[0], &[(4, 0)]);
    let (written, syncs) =
        (|wal: &Wal| wal.metrics().snapshot().commits(), |wal: &Wal| wal.metrics().snapshot().syncs());
    let held = std::sync::Arc::new(std::sync::RwLock::new(()));
    let (gate, guard) = (held.clone(), held.write().unwrap());
    disk.add_hook(move |_, op| Ok((op.kind() == OpKind::Sync).then(|| drop(gate.read())).and(None)));
    thread::scope(|scope| {
        let guard = guard;
        for (page, wal) in (1..).zip(&wals[1..]) {
            scope.spawn(move || put(wal, &[(page, 1)]));
            eventually("it has written", || written(wal) == 1);
        }
        assert_eq!((fills(&wals[0]), wals[1..].iter().map(syncs).sum::<u64>()), (vec![0; 4], 0));
        drop(guard);
    });
    assert_eq!(fills(&wals[0]), [1, 1, 1, 0]);
}

#[test]
fn an_optimistic_transaction_loses_to_another_processs_commit() {
    let dir = Dir::new();
    let (first, second) = (open(&dir), open(&dir));
    let (loser, bystander) = (batch(&first, &[(1, 1)]), batch(&first, &[(2, 1)]));
    put(&second, &[(1, 2)]);
    assert!(matches!(first.commit(loser), Err(Error::Conflict { .. })));
    first.commit(bystander).unwrap();
    assert_eq!(fills(&second), [2, 1]);
}

#[test]
fn an_exclusive_transaction_keeps_other_processes_waiting_in_each_way() {
    let dir = Dir::new();
    let (holder, waiter) = (open(&dir), open(&dir));
    let (tx, sealed) = (holder.begin_exclusive().unwrap(), batch(&waiter, &[(1, 1)]));
    assert!(matches!(waiter.begin_exclusive_timeout(Duration::from_millis(5)), Err(Error::Timeout { .. })));
    assert!(matches!(waiter.try_submit(&sealed), Err(Error::QueueFull)));
    let mut submitting = Box::pin(waiter.submit_async(sealed));
    assert!(block_on(poll_once(&mut submitting)).is_none());
    drop(tx);
    block_on(async { submitting.await.unwrap().await }).unwrap();
    assert_eq!(block_on(holder.begin_exclusive_async()).unwrap().lsn(), Lsn::new(1));
}

#[test]
fn a_commit_that_nobody_waits_for_keeps_nobody_out() {
    let dir = Dir::new();
    let forgetful = Wal::open(dir.db(), crate::common::unhurried().multi_process(true)).unwrap();
    let other = open(&dir);
    forgetful.commit_with(batch(&forgetful, &[(1, 1)]), Durability::Deferred).unwrap();
    put(&other, &[(2, 2)]);
    assert_eq!(fills(&other), [1, 2]);
}

#[test]
fn readers_that_overlap_or_stay_keep_their_pages_and_leave_the_log_bounded() {
    let dir = Dir::new();
    let writer = Wal::open(dir.db(), shared().checkpoint_bytes(256 << 10)).unwrap();
    // More of them than there are read marks.
    let readers = [(); 6].map(|()| open(&dir));
    let mut snapshots = std::collections::VecDeque::new();
    put(&writer, &Vec::from_iter((1..=8).map(|page| (page, 0))));
    let (stays, mut longest) = (readers[0].snapshot(), 0);
    for round in 1..=250 {
        put(&writer, &Vec::from_iter((1..=8).map(|page| (page, round))));
        snapshots.push_back((round, readers[round as usize % 6].snapshot()));
        if let Some((round, snapshot)) = (snapshots.len() > 12).then(|| snapshots.pop_front()).flatten() {
            assert_eq!(fills_at(&writer, &snapshot), [round; 8]);
        }
        if round % 25 == 0 {
            eventually("it is reset", || writer.checkpoint(CheckpointMode::Restart).unwrap().was_reset());
        }
        longest = longest.max(log_len(&dir));
    }
    assert_eq!(fills_at(&writer, &stays), [0; 8]);
    assert!(longest < 2 << 20, "the log reached {longest} bytes");
}

#[test]
fn a_tail_yields_every_processs_commits_in_order_across_their_resets() {
    let dir = Dir::new();
    let (watcher, writers) =
        (open(&dir), [(); 2].map(|()| Wal::open(dir.db(), shared().checkpoint_bytes(64 << 10)).unwrap()));
    let mut tail = watcher.tail_from_now().unwrap();
    put(&watcher, &[(1, 0)]);
    thread::scope(|scope| {
        writers.iter().for_each(|wal| drop(scope.spawn(|| (0..300).for_each(|_| add_one(wal, true)))));
        for count in 0..=600_u64 {
            let commit = tail.next_timeout(HANG).unwrap().unwrap();
            assert_eq!(
                (commit.lsn().get(), &commit.frames().next().unwrap().image()[..8]),
                (count + 1, &count.to_le_bytes()[..])
            );
        }
    });
    eventually("it is reset", || writers[0].checkpoint(CheckpointMode::Truncate).unwrap().was_reset());
}

#[test]
fn a_failed_sync_stops_every_process_and_the_next_to_open_recovers() {
    let disk = SimDisk::new(1);
    let (failing, bystander) = (open_on(&disk), open_on(&disk));
    put(&bystander, &[(1, 1)]);
    disk.inject(OpKind::Sync, 0..1, Fault::LostSync);
    assert!(matches!(failing.commit(batch(&failing, &[(1, 2)])), Err(Error::OutcomeUnknown { .. })));
    assert!(matches!(bystander.begin(), Err(Error::Poisoned { .. })));

    let fresh = open_on(&disk);
    assert_eq!(fills(&fresh), [1]);
    assert_eq!(fills(&open_on(&disk.crash_image(0, Survival::Everything))), [1]);
    assert_eq!(put(&fresh, &[(2, 3)]), Lsn::new(2));
    drop((failing, bystander));
    assert_eq!(fills(&open_on(&disk.crash_image(0, Survival::Nothing))), [1, 3]);
}

#[test]
fn a_process_that_is_stuck_in_its_sync_holds_up_no_other() {
    let disk = SimDisk::new(1);
    let (stuck, other) = (open_on(&disk), open_on(&disk));
    put(&other, &[(2, 0)]);
    thread::scope(|scope| {
        let pause = Pause::at(&disk, OpKind::Sync, LOG);
        scope.spawn(|| put(&stuck, &[(1, 1)]));
        pause.wait_until_reached();
        put(&other, &[(2, 2)]);
        assert_eq!(fills(&open_on(&disk.crash_image(0, Survival::Nothing))), [1, 2]);
    });
}

#[test]
fn a_full_disk_refuses_commits_until_there_is_room() {
    let disk = SimDisk::new(1);
    let wals = [(); 2].map(|()| Wal::open(DB, shared().storage(disk.clone())).unwrap());
    put(&wals[0], &[(1, 1)]);
    disk.set_capacity(Some(disk.used() + (400 << 10)));
    let grow = |page: u32| wals[page as usize % 2].commit(batch(&wals[page as usize % 2], &[(page, 1)]));
    let (page, refusal) = (2..).find_map(|page| Some((page, grow(page).err()?))).unwrap();
    assert_eq!(refusal.io_kind(), Some(ErrorKind::StorageFull), "{refusal}");
    disk.set_capacity(None);
    grow(page).and_then(|_| grow(page + 1)).unwrap();
    assert_eq!(fills(&wals[0]), vec![1; page as usize + 1]);
}

#[test]
fn a_task_gets_in_however_long_another_process_has_kept_it_waiting() {
    let dir = Dir::new();
    let (holder, waiter) = (open(&dir), open(&dir));
    let (tx, (done, is_done)) = (holder.begin_exclusive().unwrap(), std::sync::mpsc::channel());
    thread::spawn(move || done.send(block_on(waiter.begin_exclusive_async()).is_ok()));
    // Longer than an idle keeper stays up.
    thread::sleep(Duration::from_millis(1500));
    drop(tx);
    assert_eq!(is_done.recv_timeout(HANG), Ok(true));
}

#[test]
fn a_task_that_waits_for_room_and_is_not_polled_keeps_no_process_out() {
    let disk = SimDisk::new(1);
    let small = shared().storage(disk.clone()).group_commit(GroupCommitConfig::default().max_queue_bytes(1));
    let (crowded, other) = (Wal::open(DB, small).unwrap(), open_on(&disk));
    put(&other, &[(3, 0)]);
    let [first, second] = [1, 2].map(|page| batch(&crowded, &[(page, 1)]));
    let mut waiting = Box::pin(crowded.submit_async(second));
    thread::scope(|scope| {
        let pause = Pause::at(&disk, OpKind::Sync, LOG);
        scope.spawn(|| crowded.commit(first).unwrap());
        pause.wait_until_reached();
        assert!(block_on(poll_once(&mut waiting)).is_none());
    });
    drop(other.begin_exclusive_timeout(HANG).unwrap());
    block_on(async { waiting.await.unwrap().await }).unwrap();
    assert_eq!(fills(&other), [1, 1, 0]);
}
