//! A small database on a simulated disk, and ways to interrupt it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use walfold::storage::sim::{OpKind, SimDisk, Survival};
use walfold::{CheckpointMode, GatherPolicy, GroupCommitConfig, Options, RecoveryMode, Ticket, Wal};

use crate::common::{batch, eventually, fills, put, put_group};

pub const DB: &str = "app.db";
pub const LOG: &str = "app.db-wal";
/// Two sectors, so that a page can tear.
pub const PAGE: usize = 1024;
pub const FRAME: usize = 24 + PAGE;

pub const CHECKPOINTS: [CheckpointMode; 3] =
    [CheckpointMode::Passive, CheckpointMode::Restart, CheckpointMode::Truncate];
pub const MODES: [RecoveryMode; 3] = [RecoveryMode::Normal, RecoveryMode::Strict, RecoveryMode::Salvage];
pub const POLICIES: [GatherPolicy; 4] =
    [GatherPolicy::Off, GatherPolicy::Immediate, GatherPolicy::Window, GatherPolicy::Adaptive];

/// Where frame `n`, from 0, starts.
pub fn frame(n: usize) -> usize {
    32 + n * FRAME
}

/// A held ticket stays queued until somebody waits, so a test decides what shares a group.
pub fn config() -> GroupCommitConfig {
    GroupCommitConfig::default().deferred_interval(Duration::from_secs(3600))
}

/// Nothing happens in the background, and no checkpoint waits for a reader.
pub fn options(disk: &SimDisk) -> Options {
    Options::default()
        .storage(disk.clone())
        .page_size(PAGE)
        .database_id(7)
        .checkpoint_bytes(None)
        .reader_patience(Duration::ZERO)
        .group_commit(config())
}

pub fn open(disk: &SimDisk) -> Wal {
    Wal::open(DB, options(disk)).unwrap()
}

pub fn fresh() -> (SimDisk, Wal) {
    let disk = SimDisk::new(1);
    let wal = open(&disk);
    (disk, wal)
}

/// A log of `commits` one-frame commits, of which the n-th fills page n with n. Nobody has it open.
pub fn logged(commits: u8) -> SimDisk {
    let (disk, wal) = fresh();
    for n in 1..=commits {
        put(&wal, &[(n.into(), n)]);
    }
    disk
}

/// As [`logged`], with all the commits in the last group.
pub fn logged_at_once(commits: u8) -> SimDisk {
    let (disk, wal) = fresh();
    put_group(&wal, (1..=commits).map(|n| vec![(n.into(), n)]));
    disk
}

pub fn submit(wal: &Wal, pages: &[(u32, u8)]) -> Ticket {
    wal.submit(batch(wal, pages)).unwrap()
}

/// The durable LSN, and each page's fill.
pub fn shown(wal: &Wal) -> (u64, Vec<u8>) {
    (wal.durable_lsn().get(), fills(wal))
}

/// What a reopening shows if the power goes now, and only what was synced is left.
pub fn after_power_cut(disk: &SimDisk) -> (u64, Vec<u8>) {
    shown(&open(&disk.crash_image(0, Survival::Nothing)))
}

pub fn files(disk: &SimDisk) -> BTreeMap<PathBuf, Vec<u8>> {
    disk.files().into_iter().map(|path| (path.clone(), disk.contents(path).unwrap())).collect()
}

/// How many operations have changed, or tried to change, a file or a name.
pub fn changes(disk: &SimDisk) -> u64 {
    [OpKind::Write, OpKind::SetSize, OpKind::Rename, OpKind::Remove].map(|kind| disk.count(kind)).iter().sum()
}

/// How many operations of `kind` `work` makes.
pub fn count<T>(disk: &SimDisk, kind: impl Into<Option<OpKind>> + Copy, work: impl FnOnce() -> T) -> u64 {
    let before = disk.count(kind);
    let _result = work();
    let made = disk.count(kind) - before;
    assert!(made > 0, "there is nothing to interrupt");
    made
}

/// Runs `action` just before the next operation of `kind` on `file`, on that operation's thread.
pub fn before(disk: &SimDisk, kind: OpKind, file: &'static str, action: impl FnOnce() + Send + 'static) {
    let action = Mutex::new(Some(action));
    disk.add_hook(move |_, op| {
        let due = action.lock().unwrap().take_if(|_| op.kind() == kind && op.path().ends_with(file));
        due.into_iter().for_each(|action| action());
        Ok(None)
    });
}

/// The disk as a kill would leave it before each change or sync that `work` makes, and at the end.
/// It removes the disk's hooks.
pub fn moments<T>(disk: &SimDisk, work: impl FnOnce() -> T) -> Vec<SimDisk> {
    moments_noting(disk, || (), work).into_iter().map(|(moment, ())| moment).collect()
}

/// As [`moments`], with what `note` says at each.
pub fn moments_noting<N: Send + 'static, T>(
    disk: &SimDisk,
    note: impl Fn() -> N + Clone + Send + Sync + 'static,
    work: impl FnOnce() -> T,
) -> Vec<(SimDisk, N)> {
    let seen = Arc::new(Mutex::new(Vec::new()));
    let (list, hook_note) = (Arc::clone(&seen), note.clone());
    disk.add_hook(move |disk, op| {
        if !matches!(op.kind(), OpKind::Read | OpKind::Size | OpKind::Lock) {
            list.lock().unwrap().push((disk.fork(), hook_note()));
        }
        Ok(None)
    });
    let _result = work();
    disk.clear_hooks();
    let mut seen = std::mem::take(&mut *seen.lock().unwrap());
    assert!(!seen.is_empty(), "there is nothing to interrupt");
    seen.push((disk.fork(), note()));
    seen
}

/// What a power cut can leave: nothing unsynced, all of it, and `seeds` random parts.
pub fn cuts(disk: &SimDisk, seeds: u64) -> impl Iterator<Item = SimDisk> {
    let extremes = [Survival::Nothing, Survival::Everything].map(|survival| disk.crash_image(0, survival));
    extremes.into_iter().chain((0..seeds).map(|seed| disk.crash_image(seed, Survival::Random)))
}

/// Joins a thread, or fails if it hangs.
pub fn finish<T>(thread: JoinHandle<T>) -> thread::Result<T> {
    eventually("the thread ends", || thread.is_finished());
    thread.join()
}

pub fn spawn<T: Send + 'static>(wal: &Wal, work: impl FnOnce(Wal) -> T + Send + 'static) -> JoinHandle<T> {
    let wal = wal.clone();
    thread::spawn(move || work(wal))
}
