//! What an engine with its own page index uses: `WalFile`, replay, `read_frame` and `checkpoint`.

use walfold::storage::sim::OpKind::{Sync, Write};
use walfold::storage::sim::{Fault, SimDisk, Survival};
use walfold::{
    Durability, Error, FramePosition, FrameSubmission, GroupCommitConsolidator, Result,
    TransactionFrameBatch, WalFile, write_consolidated_frames,
};

use crate::rig::{FRAME, LOG, PAGE, Task, config, file_options, many, one, survivors};

fn open(disk: &SimDisk) -> WalFile {
    WalFile::open(LOG, file_options(disk)).unwrap()
}

fn consolidator(disk: &SimDisk) -> GroupCommitConsolidator {
    GroupCommitConsolidator::new(open(disk), config()).unwrap()
}

fn commit(log: &GroupCommitConsolidator, batch: TransactionFrameBatch) -> FramePosition {
    log.commit(batch).unwrap().first_frame()
}

fn fill_at(log: &GroupCommitConsolidator, position: FramePosition) -> Result<u8> {
    let mut page = [0; PAGE];
    log.read_frame(position, &mut page)?;
    assert_eq!(page, [page[0]; PAGE]);
    Ok(page[0])
}

/// Each frame's LSN, page number, fill, and page count if it commits.
fn replay(log: &WalFile) -> Vec<(u64, u32, u8, Option<u32>)> {
    let mut frames = Vec::new();
    log.replay(|each| {
        let frame = each.frame();
        frames.push((each.lsn().get(), frame.page_number(), frame.image()[0], each.page_count()));
        Ok::<(), Error>(())
    })
    .unwrap();
    frames
}

#[test]
fn write_consolidated_frames_is_one_write_and_one_sync() {
    let disk = SimDisk::new(1);
    let mut log = open(&disk);
    write_consolidated_frames(&mut log, &[one(1)]).unwrap();
    let before = [None, Some(Write), Some(Sync)].map(|kind| disk.count(kind));
    assert_eq!(write_consolidated_frames(&mut log, &[many(2, 2), one(3)]).unwrap().get(), 3);
    assert_eq!(write_consolidated_frames(&mut log, &[]).unwrap().get(), 3);
    let after = [None, Some(Write), Some(Sync)].map(|kind| disk.count(kind));
    assert_eq!(after, [before[0] + 2, before[1] + 1, before[2] + 1]);
    assert_eq!(
        replay(&open(&disk.crash_image(0, Survival::Nothing))),
        [(1, 1, 1, Some(1)), (2, 1, 2, None), (2, 2, 2, Some(2)), (3, 1, 3, Some(2))]
    );
}

#[test]
fn write_consolidated_frames_syncs_at_least_every_four_mebibytes() {
    let disk = SimDisk::new(1);
    let mut log = open(&disk);
    let before = disk.count(Sync);
    let half = ((2 << 20) / FRAME) as u32;
    write_consolidated_frames(&mut log, &[1, 2, 3].map(|fill| many(half, fill))).unwrap();
    assert_eq!((disk.count(Sync) - before, survivors(&disk)), (2, vec![1, 2, 3]));
}

#[test]
fn positions_from_tickets_and_from_replay_find_their_pages() {
    let disk = SimDisk::new(1);
    let log = consolidator(&disk);
    commit(&log, one(1));
    let frames = [FrameSubmission::new(5, &[2; PAGE]), FrameSubmission::new(3, &[3; PAGE])];
    let batch = TransactionFrameBatch::seal(PAGE, 5, frames).unwrap();
    let first = commit(&log, batch.clone());
    for (slot, frame) in batch.frames().enumerate() {
        assert_eq!(fill_at(&log, first.plus(slot)).unwrap(), frame.image()[0]);
    }
    drop(log);

    let (file, mut index) = (open(&disk), Vec::new());
    file.replay(|frame| {
        index.push((frame.position(), frame.frame().image()[0]));
        Ok::<(), Error>(())
    })
    .unwrap();
    let log = GroupCommitConsolidator::new(file, config()).unwrap();
    index.push((commit(&log, one(4)), 4));
    assert_eq!((index.len(), log.durable_lsn().get()), (4, 3));
    for (position, fill) in index {
        assert_eq!(fill_at(&log, position).unwrap(), fill);
    }
}

#[test]
fn read_frame_refuses_what_is_not_durable_and_a_wrong_buffer() {
    let log = consolidator(&SimDisk::new(1));
    let ticket = log.submit(one(1)).unwrap();
    let position = ticket.first_frame();
    assert!(matches!(fill_at(&log, position), Err(Error::NotAllowed { .. })));
    ticket.wait().unwrap();
    assert!(matches!(fill_at(&log, position.plus(usize::MAX)), Err(Error::NotAllowed { .. })));
    assert!(matches!(log.read_frame(position, &mut [0; PAGE + 1]), Err(Error::WrongPageLength { .. })));
    assert_eq!(fill_at(&log, position).unwrap(), 1);
    log.close().unwrap();
    assert!(matches!(fill_at(&log, position), Err(Error::Closed)));
}

#[test]
fn a_checkpoint_resets_the_log_under_commits_that_are_submitted_meanwhile() {
    let disk = SimDisk::new(1);
    let log = consolidator(&disk);
    let old = commit(&log, one(1));
    let mut during = None;
    log.checkpoint(|file| {
        let mut ticket = log.submit(one(2))?;
        assert!(Task::new().poll(&mut ticket).is_pending());
        assert_eq!((replay(file), fill_at(&log, old)?), (vec![(1, 1, 1, Some(1))], 1));
        during = Some(ticket);
        Ok::<(), Error>(())
    })
    .unwrap();
    let new = during.as_ref().unwrap().first_frame();
    during.unwrap().wait().unwrap();
    assert!(matches!(fill_at(&log, old), Err(Error::FrameCheckpointed)));
    assert_eq!(fill_at(&log, new).unwrap(), 2);
    assert_eq!(replay(&open(&disk.crash_image(0, Survival::Nothing))), [(2, 1, 2, Some(1))]);
}

#[test]
fn a_failed_copy_leaves_the_log_as_it_was_and_a_failed_reset_poisons_it() {
    let disk = SimDisk::new(1);
    let log = consolidator(&disk);
    let position = commit(&log, one(1));
    let failed = log.checkpoint(|file| file.replay(|_| Err(std::io::Error::other("the engine's own"))));
    assert_eq!(failed.unwrap_err().to_string(), "the engine's own");
    commit(&log, one(2));
    assert_eq!((fill_at(&log, position).unwrap(), survivors(&disk)), (1, vec![1, 2]));

    disk.inject(Sync, 0..1, Fault::LostSync);
    assert!(matches!(log.checkpoint(|_| Ok(())), Err(Error::Io { .. })));
    assert!(matches!(log.commit(one(3)), Err(Error::Poisoned { .. })));
}

#[test]
fn replay_stops_at_a_frame_that_has_rotted_and_at_the_visitors_error() {
    let disk = SimDisk::new(1);
    let mut log = open(&disk);
    write_consolidated_frames(&mut log, &[one(1), one(2), one(3)]).unwrap();
    assert!(matches!(log.replay(|_| Err(Error::PageZero)), Err(Error::PageZero)));
    let second = 32 + FRAME as u64;
    disk.flip_bits(LOG, second + 100, 1).unwrap();
    let mut seen = 0;
    let result = log.replay(|_| {
        seen += 1;
        Ok(())
    });
    assert!(matches!(result, Err(Error::CorruptFrame { offset, .. }) if offset == second));
    assert_eq!(seen, 1);
}

#[test]
fn a_batch_sealed_for_fewer_pages_cuts_off_anothers_only_if_it_says_so() {
    let disk = SimDisk::new(1);
    let log = consolidator(&disk);
    for batch in [many(3, 1), one(2), one(3).truncating(), one(4)] {
        commit(&log, batch);
    }
    drop(log);
    assert!(replay(&open(&disk)).into_iter().filter_map(|frame| frame.3).eq([3, 3, 1, 1]));
}

#[test]
fn damage_that_a_checkpoint_finds_poisons_the_log_even_if_the_engine_ignores_it() {
    for ignored in [false, true] {
        let disk = SimDisk::new(1);
        let log = consolidator(&disk);
        commit(&log, one(1));
        commit(&log, one(2));
        let mut bytes = disk.contents(LOG).unwrap();
        bytes[100] ^= 1;
        disk.flip_bits(LOG, 100, 1).unwrap();
        let checkpoint = log.checkpoint(|file| {
            file.replay(|_| Ok::<(), Error>(())).or_else(|e| if ignored { Ok(()) } else { Err(e) })
        });
        assert!(
            matches!(checkpoint, Err(Error::CorruptFrame { .. } | Error::Poisoned { .. })),
            "{checkpoint:?}"
        );
        assert!(matches!(log.commit(one(3)), Err(Error::Poisoned { .. })));
        assert_eq!(disk.contents(LOG).unwrap(), bytes);
    }
}

#[test]
fn the_default_durability_reads_back() {
    let log = consolidator(&SimDisk::new(1));
    let wal = walfold::Wal::open("app.db", walfold::Options::default().storage(SimDisk::new(1))).unwrap();
    assert_eq!([log.default_durability(), wal.default_durability()], [Durability::Grouped; 2]);
    log.set_default_durability(Durability::Deferred);
    wal.set_default_durability(Durability::Deferred);
    assert_eq!([log.default_durability(), wal.default_durability()], [Durability::Deferred; 2]);
}
