//! In a forked child, an inherited handle refuses work, and changes no file and no lock.

use std::fmt::Display;
use std::time::Duration;

use futures_lite::future::{block_on, poll_once};
use walfold::redb::redb::{self, ReadableDatabase, ReadableTableMetadata, TableDefinition};
use walfold::sqlite::Database;
use walfold::{
    CheckpointMode, Durability, Error, GroupCommitConsolidator, Lsn, Options, Wal, WalFile, WalFileOptions,
    write_consolidated_frames,
};

use crate::common::{HANG, batch, fills, put};
use crate::rig::{Folder, PAGE, alone, bare_batch, in_child, on_demand, restless, while_committing, xs};

#[track_caller]
fn refused<T, E: Display>(result: Result<T, E>) {
    let Err(error) = result else { panic!("the call succeeded in the child") };
    assert!(error.to_string().contains("fork"), "{error}");
}

/// A database with one durable commit.
fn started() -> (Folder, Wal) {
    let folder = Folder::new();
    let wal = folder.open();
    put(&wal, &[(1, 1)]);
    (folder, wal)
}

fn log_file(folder: &Folder) -> walfold::Result<WalFile> {
    WalFile::open(folder.join("app.db-wal"), WalFileOptions::default().page_size(PAGE))
}

#[test]
fn commits_survive_a_child_that_drops_its_connection() {
    alone(|| {
        let folder = Folder::new();
        let connection = folder.connect();
        connection.execute_batch("CREATE TABLE t(x); INSERT INTO t VALUES (1)").unwrap();
        in_child(&connection, drop);
        for x in 2..=6 {
            connection.execute("INSERT INTO t VALUES (?1)", [x]).unwrap();
        }
        assert_eq!(xs(&folder.crash_copy().connect()).unwrap(), [1, 2, 3, 4, 5, 6]);
    });
}

#[test]
fn dropping_the_last_wal_keeps_the_parents_lock() {
    alone(|| {
        let (folder, wal) = started();
        folder.in_harmless_child(&wal, drop);
        put(&wal, &[(2, 2)]);
        assert_eq!(fills(&folder.crash_copy().open()), [1, 2]);
    });
}

#[test]
fn dropping_every_kind_of_handle_flushes_nothing() {
    alone(|| {
        let (folder, wal) = started();
        let ticket = wal.submit(batch(&wal, &[(2, 2)])).unwrap();
        // Having read a queued commit, it would wait for that when dropped.
        let reader = wal.begin().unwrap();
        reader.read_page(2, &mut [0; PAGE]).unwrap();
        let mut exclusive = wal.begin_exclusive().unwrap();
        exclusive.write_page(3, &[3; PAGE]).unwrap();
        let handles =
            (ticket, reader, exclusive.seal().unwrap(), wal.snapshot(), wal.tail_from_now().unwrap(), wal);
        folder.in_harmless_child(&handles, drop);

        handles.5.commit(handles.2).unwrap();
        assert_eq!(fills(&folder.crash_copy().open()), [1, 2, 3]);
    });
}

#[test]
fn a_wal_refuses_every_call_that_can_fail() {
    alone(|| {
        let (folder, wal) = started();
        folder.in_harmless_child(&wal, |wal| {
            refused(wal.begin());
            refused(wal.begin_exclusive());
            refused(wal.begin_exclusive_timeout(HANG));
            refused(block_on(wal.begin_exclusive_async()));
            refused(wal.commit(bare_batch(9)));
            refused(wal.commit_to_snapshot(bare_batch(9)));
            refused(wal.commit_with(bare_batch(9), Durability::Deferred));
            refused(wal.submit(bare_batch(9)));
            refused(wal.try_submit(&bare_batch(9)));
            refused(block_on(wal.submit_async(bare_batch(9))));
            refused(wal.wait_for_lsn(Lsn::new(1)));
            refused(wal.wait_for_lsn_timeout(Lsn::new(1), HANG));
            refused(block_on(wal.wait_for_lsn_async(Lsn::new(1))));
            refused(wal.force_flush());
            refused(block_on(wal.force_flush_async()));
            refused(wal.tail(Lsn::ZERO));
            refused(wal.tail_from_now());
            refused(wal.snapshot().read_page(1, &mut [0; PAGE]));
            refused(wal.backup(folder.join("copy.db")));
            refused(wal.checkpoint(CheckpointMode::Passive));
            refused(wal.checkpoint(CheckpointMode::Truncate));
            refused(wal.close());
        });
        assert_eq!(put(&wal, &[(2, 2)]), Lsn::new(2));
    });
}

#[test]
fn a_follower_refuses_to_apply() {
    alone(|| {
        let (_leaders, leader) = started();
        let first = leader.tail(Lsn::ZERO).unwrap().next().unwrap().unwrap();
        let folder = Folder::new();
        let follower = Wal::open(folder.db(), Options::default().follower(true)).unwrap();
        folder.in_harmless_child(&follower, |follower| refused(follower.apply(&first)));
    });
}

#[test]
fn a_snapshot_and_a_tail_refuse_to_read() {
    alone(|| {
        let (folder, wal) = started();
        folder.in_harmless_child(&(wal.snapshot(), wal.tail(Lsn::ZERO).unwrap()), |(snapshot, mut tail)| {
            refused(snapshot.read_page(1, &mut [0; PAGE]));
            refused(tail.next_timeout(HANG));
            refused(block_on(tail.next_async()));
            refused(tail.next().expect("the tail ended with no error"));
        });
    });
}

#[test]
fn a_transaction_refuses_every_call_that_can_fail() {
    alone(|| {
        let (folder, wal) = started();
        for begin in [Wal::begin, Wal::begin_exclusive] {
            let mut tx = begin(&wal).unwrap();
            tx.write_page(2, &[2; PAGE]).unwrap();
            folder.in_harmless_child(&tx, |mut tx| {
                refused(tx.read_page(1, &mut [0; PAGE]));
                refused(tx.read_page(2, &mut [0; PAGE]));
                refused(tx.write_page(1, &[9; PAGE]));
                refused(tx.set_page_count(5));
                refused(tx.truncate(1));
                refused(tx.set_page_size(1024));
                refused(tx.seal());
            });
            folder.in_harmless_child(&tx, |tx| refused(tx.rollback()));
            folder.in_harmless_child(&tx, |tx| refused(tx.rollback_to_snapshot()));
            wal.commit(tx.seal().unwrap()).unwrap();
        }
    });
}

#[test]
fn a_ticket_gives_no_receipt() {
    alone(|| {
        let (folder, wal) = started();
        let ticket = wal.submit(batch(&wal, &[(2, 2)])).unwrap();
        for _queued_and_then_durable in 0..2 {
            folder.in_harmless_child(&ticket, |ticket| refused(ticket.wait()));
            folder.in_harmless_child(&ticket, |ticket| refused(ticket.wait_timeout(HANG)));
            folder.in_harmless_child(&ticket, |ticket| refused(block_on(ticket)));
            wal.force_flush().unwrap();
        }
    });
}

#[test]
fn pending_futures_and_the_batch_that_they_wait_for_are_refused() {
    alone(|| {
        let (folder, wal) = started();
        let mut tail = wal.tail_from_now().unwrap();
        let mut exclusive = wal.begin_exclusive().unwrap();
        exclusive.write_page(2, &[2; PAGE]).unwrap();
        let sealed = exclusive.seal().unwrap();
        let mut futures = (
            Box::pin(wal.begin_exclusive_async()),
            Box::pin(wal.submit_async(bare_batch(9))),
            Box::pin(tail.next_async()),
        );
        assert!(block_on(poll_once(&mut futures.0)).is_none());
        assert!(block_on(poll_once(&mut futures.1)).is_none());
        assert!(block_on(poll_once(&mut futures.2)).is_none());

        folder.in_harmless_child(&futures, drop);
        folder.in_harmless_child(&futures, |(turn, submit, next)| {
            refused(block_on(poll_once(turn)).expect("it still waits for the turn"));
            refused(block_on(poll_once(submit)).expect("it still waits to submit"));
            refused(block_on(poll_once(next)).expect("it still waits for a commit"));
        });
        folder.in_harmless_child(&sealed, |sealed| refused(wal.commit(sealed)));
    });
}

#[test]
fn no_call_hangs_on_a_lock_that_a_thread_of_the_parent_held() {
    alone(|| {
        let folder = Folder::new();
        let wal = Wal::open(folder.db(), restless()).unwrap();
        while_committing(&wal, || {
            for _ in 0..100 {
                let handles = (wal.snapshot(), wal.begin().unwrap(), wal.tail_from_now().unwrap());
                in_child(&handles, |(snapshot, tx, mut tail)| {
                    let _ = (wal.page_size(), wal.durable_lsn(), wal.epoch(), wal.recovery_report());
                    let _ = (wal.metrics().snapshot(), wal.snapshot(), wal.clone());
                    let _ = (snapshot.position(), tail.position(), tx.page_count(), tx.is_empty());
                    let _ = format!("{wal:?} {snapshot:?} {tx:?} {tail:?}");
                    wal.set_default_durability(wal.default_durability());
                    refused(wal.begin());
                    refused(tail.next_timeout(Duration::ZERO));
                    refused(wal.close());
                });
            }
        });
        folder.assert_locked();
        wal.close().unwrap();
        assert_eq!(fills(&folder.open()), [1, 2, 3]);
    });
}

#[test]
fn a_log_file_is_refused_and_stays_locked() {
    alone(|| {
        let folder = Folder::new();
        let mut log = log_file(&folder).unwrap();
        write_consolidated_frames(&mut log, &[bare_batch(1)]).unwrap();
        let before = folder.files();
        in_child(&log, |mut log| {
            refused(write_consolidated_frames(&mut log, &[bare_batch(9)]));
            refused(log.replay(|_| Ok::<(), Error>(())));
            refused(log.reset());
        });
        assert!(folder.files() == before, "the child changed a file");
        assert!(matches!(log_file(&folder), Err(Error::Locked { .. })));
        assert_eq!(write_consolidated_frames(&mut log, &[bare_batch(2)]).unwrap(), Lsn::new(2));
    });
}

#[test]
fn a_consolidator_is_refused_and_stays_locked() {
    alone(|| {
        let folder = Folder::new();
        let log = GroupCommitConsolidator::new(log_file(&folder).unwrap(), on_demand()).unwrap();
        let durable = log.commit(bare_batch(1)).unwrap();
        let queued = log.submit(bare_batch(2)).unwrap();
        let before = folder.files();
        in_child(&log, |log| {
            refused(log.commit(bare_batch(9)));
            refused(log.commit_with(bare_batch(9), Durability::Deferred));
            refused(log.submit(bare_batch(9)));
            refused(log.try_submit(&bare_batch(9)));
            refused(block_on(log.submit_async(bare_batch(9))));
            refused(log.wait_for_lsn(queued.lsn()));
            refused(log.wait_for_lsn_timeout(queued.lsn(), HANG));
            refused(block_on(log.wait_for_lsn_async(queued.lsn())));
            refused(log.force_flush());
            refused(block_on(log.force_flush_async()));
            refused(log.read_frame(durable.first_frame(), &mut [0; PAGE]));
            refused(log.checkpoint::<Error>(|_| panic!("the child was asked to copy")));
            refused(log.close());
        });
        in_child(&log, drop);
        assert!(folder.files() == before, "the child changed a file");
        assert!(matches!(log_file(&folder), Err(Error::Locked { .. })));
        queued.wait().unwrap();
    });
}

#[test]
fn sqlite_handles_are_refused_inside_and_outside_a_transaction() {
    alone(|| {
        let folder = Folder::new();
        let database = Database::open(folder.db(), Options::default()).unwrap();
        let handles = (database.connect().unwrap(), database);
        let connection = &handles.0;
        connection.execute_batch("CREATE TABLE t(x); INSERT INTO t VALUES (1)").unwrap();
        folder.in_harmless_child(&handles, |(connection, database)| {
            assert!(xs(&connection).is_err(), "the child could read");
            assert!(connection.execute_batch("INSERT INTO t VALUES (9)").is_err());
            assert!(database.connect().is_err());
            refused(database.wal().checkpoint(CheckpointMode::Truncate));
        });

        connection.execute_batch("BEGIN IMMEDIATE; INSERT INTO t VALUES (2)").unwrap();
        folder.in_harmless_child(&handles, drop);
        folder.in_harmless_child(&handles, |(connection, _)| {
            assert!(connection.execute_batch("COMMIT").is_err())
        });
        connection.execute_batch("COMMIT").unwrap();
        assert_eq!(xs(&folder.crash_copy().connect()).unwrap(), [1, 2]);
    });
}

#[test]
fn a_redb_database_refuses_to_commit_and_closes_nothing() {
    const KEYS: TableDefinition<u32, ()> = TableDefinition::new("keys");
    fn insert(database: &redb::Database, key: u32) -> Result<(), redb::Error> {
        let tx = database.begin_write()?;
        tx.open_table(KEYS)?.insert(key, ())?;
        Ok(tx.commit()?)
    }
    alone(|| {
        let folder = Folder::new();
        let database = walfold::redb::open(folder.db(), Options::default()).unwrap();
        insert(&database, 1).unwrap();
        folder.in_harmless_child(&database, drop);
        folder.in_harmless_child(&database, |database| refused(insert(&database, 9)));
        insert(&database, 2).unwrap();

        let copy = folder.crash_copy();
        let recovered = walfold::redb::open(copy.db(), Options::default()).unwrap();
        assert_eq!(recovered.begin_read().unwrap().open_table(KEYS).unwrap().len().unwrap(), 2);
    });
}
