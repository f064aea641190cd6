//! Groups that follow one another with no pause: the next is written while this one syncs.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;

use walfold::storage::sim::{Fault, OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, Error, GroupCommitConfig, Lsn, Options, Result, Wal};

use crate::common::{batch, eventually, fills, put};
use crate::pause::Pause;
use crate::rig::{DB, FRAME, HEADER, LOG, finish, hold_checkpoint, manual, open, reopen, spawn};

const PAGES: u64 = 50;
const MOST_UNSYNCED: u64 = 4 << 20;

/// A log in a run, held inside a sync. Each commit is one frame, which its LSN decides.
struct Run {
    /// First, since dropping the log waits for it.
    sync: Option<Pause>,
    disk: SimDisk,
    wal: Wal,
    /// The most frames that a write of a group has reached.
    written: Arc<AtomicU64>,
    submitted: u64,
}

fn frame(lsn: u64) -> (u32, u8) {
    ((lsn % PAGES) as u32 + 1, (lsn % 251) as u8)
}

impl Run {
    fn start(options: Options) -> Run {
        let (disk, wal) = open(options);
        put(&wal, &[frame(1)]);
        Run::on(disk, wal)
    }

    /// It has one commit.
    fn on(disk: SimDisk, wal: Wal) -> Run {
        let written = Arc::new(AtomicU64::new(0));
        let seen = Arc::clone(&written);
        disk.add_hook(move |_, op| {
            let is_group = op.length() as u64 % FRAME == 56 && op.offset() % FRAME == HEADER;
            if op.kind() == OpKind::Write && op.path().ends_with(LOG) && is_group {
                seen.fetch_max((op.offset() + op.length() as u64) / FRAME, SeqCst);
            }
            Ok(None)
        });
        let sync = Some(Pause::at(&disk, OpKind::Sync, LOG));
        let mut run = Run { disk, wal, sync, written, submitted: 1 };
        run.submit(1);
        run.sync.iter().for_each(Pause::wait_until_reached);
        for _ in 0..12 {
            run.submit(1);
            run.next_sync();
        }
        run
    }

    /// A dropped ticket is flushed in the background.
    fn submit(&mut self, commits: u64) {
        for _ in 0..commits {
            self.submitted += 1;
            drop(self.wal.submit(batch(&self.wal, &[frame(self.submitted)])).unwrap());
        }
    }

    fn next_sync(&mut self) {
        let next = Pause::at(&self.disk, OpKind::Sync, LOG);
        self.sync = None;
        next.wait_until_reached();
        self.sync = Some(next);
    }

    fn wait(&self) -> JoinHandle<Result<()>> {
        let lsn = Lsn::new(self.submitted);
        spawn(&self.wal, move |wal| wal.wait_for_lsn(lsn))
    }

    /// The one commit that is being synced is not counted yet.
    fn await_written(&self, frames: u64) {
        eventually("the frames are written", || self.wal.metrics().snapshot().frames() >= frames - 1);
        assert_eq!(self.written.load(SeqCst), frames);
    }

    /// Returns the LSNs at which the log was found.
    fn cut_power(&self) -> Vec<u64> {
        let acknowledged = self.wal.durable_lsn().get();
        let cut = |seed| {
            let wal = reopen(&self.disk.crash_image(seed, Survival::Random), manual());
            let (lsn, found) = (wal.durable_lsn().get(), fills(&wal));
            assert!((acknowledged..=self.submitted).contains(&lsn), "seed {seed}: {lsn}");
            for (page, fill) in (lsn.saturating_sub(PAGES) + 1..=lsn).map(frame) {
                assert_eq!(found[page as usize - 1], fill, "seed {seed}, page {page}");
            }
            lsn
        };
        (0..200).map(cut).collect()
    }
}

#[test]
fn the_next_group_is_written_during_the_sync_and_a_power_cut_leaves_a_prefix() {
    let mut run = Run::start(manual());
    let syncing = run.submitted;
    run.submit(200);
    let waiter = run.wait();
    run.await_written(syncing + 199);
    assert_eq!(run.wal.durable_lsn().get(), syncing - 1);
    let found = run.cut_power();
    assert!(found.contains(&(syncing - 1)) && found.contains(&(syncing + 199)), "{found:?}");

    run.next_sync();
    assert!(run.wal.durable_lsn().get() == syncing && !waiter.is_finished());
    assert!(run.cut_power().contains(&syncing));
    run.sync = None;
    finish(waiter).unwrap();
    assert_eq!(run.cut_power(), [run.submitted; 200]);
}

#[test]
fn damage_before_a_group_that_was_written_early_is_no_power_cut() {
    let mut run = Run::start(manual());
    let syncing = run.submitted;
    run.submit(200);
    let waiter = run.wait();
    run.await_written(syncing + 199);
    run.sync = None;
    finish(waiter).unwrap();
    let disk = run.disk.crash_image(0, Survival::Nothing);
    disk.flip_bits(LOG, HEADER + (syncing - 1) * FRAME + 100, 1).unwrap();
    assert!(matches!(Wal::open(DB, manual().storage(disk)), Err(Error::Damaged { .. })));
}

#[test]
fn both_groups_together_keep_to_what_may_be_unsynced() {
    let mut run = Run::start(manual());
    let synced = run.submitted;
    run.submit(7700);
    run.next_sync();
    run.submit(1000);
    let waiter = run.wait();
    eventually("some are written", || run.written.load(SeqCst) > synced + 7700);
    assert_eq!(run.written.load(SeqCst), synced + MOST_UNSYNCED / FRAME);
    run.sync = None;
    finish(waiter).unwrap();
}

#[test]
fn a_checkpoint_whose_pause_syncs_what_was_written_early_shows_nothing_beyond_the_durable_lsn() {
    let (disk, wal) = open(manual());
    put(&wal, &[frame(1)]);
    let checkpoint = hold_checkpoint(&disk, &wal, CheckpointMode::Restart);
    let mut run = Run::on(disk, wal);
    run.submit(200);
    let waiter = run.wait();
    run.await_written(run.submitted - 1);
    // Whichever gets the log first, the checkpoint or the next flush.
    let checkpoint = std::thread::spawn(|| checkpoint.finish());
    run.sync = None;
    eventually("the checkpoint ends", || {
        let seen = run.wal.snapshot().lsn();
        assert!(seen <= run.wal.durable_lsn());
        checkpoint.is_finished()
    });
    assert!(finish(checkpoint).lsn() <= run.wal.durable_lsn());
    finish(waiter).unwrap();
    assert_eq!(run.cut_power(), [run.submitted; 200]);
}

#[test]
fn an_early_write_that_fails_poisons_the_log() {
    let mut run = Run::start(manual());
    run.submit(200);
    run.disk.inject(OpKind::Write, 0..1, Fault::Error(ErrorKind::Other));
    assert!(matches!(finish(run.wait()), Err(Error::OutcomeUnknown { .. })));
    assert!(matches!(run.wal.begin(), Err(Error::Poisoned { .. })));
    run.cut_power();
}

#[test]
fn with_a_dedicated_flusher_no_waiter_writes() {
    let mut run = Run::start(manual().group_commit(GroupCommitConfig::default().dedicated_flusher(true)));
    let writers = Arc::new(std::sync::Mutex::new(Vec::new()));
    run.submit(200);
    let seen = Arc::clone(&writers);
    run.disk.add_hook(move |_, _| {
        seen.lock().unwrap().push(std::thread::current().name().map(str::to_owned));
        Ok(None)
    });
    let waiter = run.wait();
    eventually("it waits", || run.wal.metrics().snapshot().waiters() == 1);
    run.sync = None;
    finish(waiter).unwrap();
    assert!(writers.lock().unwrap().iter().all(|name| name.as_deref() == Some("walfold-flush")));
}
