//! When another file fills the disk, commits are refused, reads go on, and the same handles recover.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use futures_lite::future::block_on;
use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{
    CheckpointMode, Durability, Error, GroupCommitConfig, GroupCommitConsolidator, Lsn, Result,
    TransactionFrameBatch, Wal, write_consolidated_frames,
};

use crate::common::{batch, eventually, fills, fills_at, put};
use crate::rig::{
    DB, PAGE, assert_intact, assert_no_room, assert_sqlite_full, bare_batch, number, on, open, open_log,
    open_sql,
};

/// The pages of a commit that is larger than any room a young log has set aside.
const LARGE: u32 = 512;

fn fill_up(disk: &SimDisk) {
    disk.set_capacity(Some(disk.used()));
}

fn make_room(disk: &SimDisk) {
    disk.set_capacity(None);
}

fn after_power_cut(disk: &SimDisk) -> Wal {
    open(&disk.crash_image(1, Survival::Nothing))
}

/// `submit` is refused on a full disk, with and without background checkpoints, and then accepted.
fn assert_refused_until_there_is_room(submit: impl Fn(&Wal, TransactionFrameBatch) -> Result<()>) {
    for checkpoint_bytes in [None, Some(64 << 20)] {
        let disk = SimDisk::new(1);
        let wal = Wal::open(DB, on(&disk).checkpoint_bytes(checkpoint_bytes)).unwrap();
        put(&wal, &[(1, 1)]);
        let (snapshot, mut tail) = (wal.snapshot(), wal.tail_from_now().unwrap());
        fill_up(&disk);
        for _ in 0..3 {
            assert_no_room(submit(&wal, bare_batch(LARGE, 9)));
            assert_eq!((fills(&wal), fills_at(&wal, &snapshot)), (vec![1], vec![1]));
            assert_eq!(wal.force_flush().unwrap(), Lsn::new(1));
        }

        make_room(&disk);
        submit(&wal, bare_batch(LARGE, 2)).unwrap();
        assert_eq!(wal.force_flush().unwrap(), Lsn::new(2), "a refused commit used an LSN");
        assert_eq!(tail.next().unwrap().unwrap().lsn(), Lsn::new(2));
        assert_eq!(fills(&after_power_cut(&disk)), [2; LARGE as usize]);
    }
}

#[test]
fn commit_is_refused_until_there_is_room() {
    assert_refused_until_there_is_room(|wal, batch| wal.commit(batch).map(drop));
}

#[test]
fn a_deferred_commit_is_refused_until_there_is_room() {
    assert_refused_until_there_is_room(|wal, batch| wal.commit_with(batch, Durability::Deferred).map(drop));
}

#[test]
fn submit_is_refused_until_there_is_room() {
    assert_refused_until_there_is_room(|wal, batch| wal.submit(batch).map(drop));
}

#[test]
fn try_submit_is_refused_until_there_is_room() {
    assert_refused_until_there_is_room(|wal, batch| {
        let mut submitted = Err(Error::QueueFull);
        eventually("`try_submit` has an answer", || {
            submitted = wal.try_submit(&batch).map(drop);
            !matches!(submitted, Err(Error::QueueFull))
        });
        submitted
    });
}

#[test]
fn submit_async_is_refused_until_there_is_room() {
    assert_refused_until_there_is_room(|wal, batch| block_on(wal.submit_async(batch)).map(drop));
}

#[test]
fn a_refused_exclusive_transaction_passes_the_turn_on() {
    assert_refused_until_there_is_room(|wal, batch| {
        let mut tx = wal.begin_exclusive()?;
        batch.frames().try_for_each(|frame| tx.write_page(frame.page_number(), frame.image()))?;
        wal.commit(tx.seal()?).map(drop)
    });
}

#[test]
fn submit_async_finds_room_or_none_with_no_io_on_the_polling_thread() {
    let disk = SimDisk::new(1);
    let wal = open(&disk);
    let (poller, operations) = (thread::current().id(), Arc::new(AtomicU64::new(0)));
    let counted = Arc::clone(&operations);
    disk.add_hook(move |_, _| {
        counted.fetch_add((thread::current().id() == poller).into(), SeqCst);
        Ok(None)
    });
    let commit = |fill| block_on(async { wal.submit_async(bare_batch(LARGE, fill)).await?.await });
    fill_up(&disk);
    assert_no_room(commit(9));
    make_room(&disk);
    (1..=4).for_each(|fill| _ = commit(fill).unwrap());
    assert_eq!(operations.load(SeqCst), 0);
}

#[test]
fn a_follower_applies_the_same_commit_once_there_is_room() {
    let leader = open(&SimDisk::new(1));
    let mut commits = leader.tail_from_now().unwrap().map(Result::unwrap);
    put(&leader, &[(1, 1)]);
    leader.commit(bare_batch(LARGE, 2)).unwrap();

    let disk = SimDisk::new(2);
    let follower = Wal::open(DB, on(&disk).follower(true)).unwrap();
    follower.apply(&commits.next().unwrap()).unwrap().unwrap().wait().unwrap();
    let large = commits.next().unwrap();
    fill_up(&disk);
    assert_no_room(follower.apply(&large));
    assert_eq!(fills(&follower), [1]);
    make_room(&disk);
    follower.apply(&large).unwrap().expect("it was taken for a repeat").wait().unwrap();
    assert_eq!(fills(&follower), fills(&leader));
}

#[test]
fn a_log_file_writes_none_of_the_batches_until_there_is_room() {
    let disk = SimDisk::new(1);
    let mut log = open_log(&disk).unwrap();
    let batches = [bare_batch(1, 1), bare_batch(LARGE, 2)];
    fill_up(&disk);
    assert_no_room(write_consolidated_frames(&mut log, &batches));
    assert_eq!(log.durable_lsn(), Lsn::ZERO);
    make_room(&disk);
    assert_eq!(write_consolidated_frames(&mut log, &batches).unwrap(), Lsn::new(2));
    assert_eq!(open_log(&disk.crash_image(1, Survival::Nothing)).unwrap().durable_lsn(), Lsn::new(2));
}

#[test]
fn a_consolidator_is_refused_until_there_is_room() {
    let disk = SimDisk::new(1);
    let log = GroupCommitConsolidator::new(open_log(&disk).unwrap(), GroupCommitConfig::default()).unwrap();
    let first = log.commit(bare_batch(1, 1)).unwrap();
    fill_up(&disk);
    assert_no_room(log.commit(bare_batch(LARGE, 9)));
    assert_no_room(log.submit(bare_batch(LARGE, 9)));
    assert_no_room(block_on(log.submit_async(bare_batch(LARGE, 9))));
    let mut image = [0; PAGE];
    log.read_frame(first.first_frame(), &mut image).unwrap();
    assert!(image == [1; PAGE]);

    make_room(&disk);
    let second = log.commit(bare_batch(LARGE, 2)).unwrap();
    assert_eq!((second.lsn(), second.first_frame()), (Lsn::new(2), first.first_frame().plus(1)));
}

#[test]
fn a_checkpoint_that_lacks_room_loses_nothing_and_can_be_repeated() {
    for mode in [CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate] {
        let disk = SimDisk::new(1);
        let wal = Wal::open(DB, on(&disk).checkpoint_bytes(None)).unwrap();
        wal.commit(bare_batch(LARGE, 1)).unwrap();
        // Somebody takes even the room that the log gives back, so it gets only part of the way.
        disk.set_capacity(Some((LARGE as u64 + 20) * PAGE as u64));
        assert_no_room(wal.checkpoint(mode));
        assert_eq!(fills(&wal), [1; LARGE as usize]);

        make_room(&disk);
        assert_eq!(fills(&after_power_cut(&disk)), [1; LARGE as usize]);
        assert_eq!(wal.checkpoint(mode).unwrap().lsn(), Lsn::new(1));
        assert!(disk.contents(DB).unwrap() == vec![1; LARGE as usize * PAGE]);
        assert_eq!(put(&wal, &[(1, 2)]), Lsn::new(2));
    }
}

#[test]
fn every_writer_hears_the_truth_while_the_disk_fills_and_empties() {
    let disk = SimDisk::new(1);
    let wal = &Wal::open(DB, on(&disk).checkpoint_bytes(256 << 10)).unwrap();
    put(wal, &[(1, 0)]);
    let mut expected = vec![0];
    for _ in 0..3 {
        disk.set_capacity(Some(disk.used() + (512 << 10)));
        let next = &AtomicU64::new(expected.len() as u64 + 1);
        let grow_until_refused = move || {
            let mut written = Vec::new();
            loop {
                let page = next.fetch_add(1, SeqCst) as u32;
                match wal.commit(batch(wal, &[(page, 1)])) {
                    Ok(_) => written.push(page as usize),
                    refusal => {
                        assert_no_room(refusal);
                        return written;
                    }
                }
            }
        };
        let writers = thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(grow_until_refused)).map(|writer| writer.join().unwrap())
        });
        assert!(writers.iter().any(|written| !written.is_empty()), "the new room was not used");
        for page in writers.concat() {
            expected.resize(expected.len().max(page), 0);
            expected[page - 1] = 1;
        }
        assert_eq!(fills(wal), expected);
    }
    make_room(&disk);
    assert_eq!(fills(&after_power_cut(&disk)), expected);
}

#[test]
fn a_sync_that_fails_for_lack_of_room_still_poisons() {
    let disk = SimDisk::new(1);
    let wal = open(&disk);
    put(&wal, &[(1, 1)]);
    disk.inject(OpKind::Sync, 0..1, Fault::Error(ErrorKind::StorageFull));
    assert!(matches!(wal.commit(bare_batch(1, 2)), Err(Error::OutcomeUnknown { .. })));
    assert!(matches!(wal.commit(bare_batch(1, 3)), Err(Error::Poisoned { .. })));
}

#[test]
fn sqlite_reads_on_and_writes_again_on_the_same_connections() {
    const INSERT: &str = "INSERT INTO t VALUES (randomblob(1500000))";
    for statements in [INSERT.to_owned(), format!("BEGIN; INSERT INTO t VALUES (2); {INSERT}; COMMIT")] {
        let disk = SimDisk::new(1);
        let database = open_sql(&disk);
        let [writer, reader] = [(); 2].map(|()| database.connect().unwrap());
        writer.execute_batch("CREATE TABLE t(x); INSERT INTO t VALUES (1)").unwrap();
        fill_up(&disk);
        assert_sqlite_full(&writer.execute_batch(&statements).unwrap_err());
        if !writer.is_autocommit() {
            writer.execute_batch("ROLLBACK").unwrap();
        }
        for connection in [&writer, &reader, &database.connect().unwrap()] {
            assert_eq!(number(connection, "SELECT count(*) FROM t"), 1);
        }

        make_room(&disk);
        writer.execute_batch(INSERT).unwrap();
        reader.execute_batch(INSERT).unwrap();
        assert_eq!(number(&writer, "SELECT count(*) FROM t"), 3);
        assert_intact(&writer);
    }
}
