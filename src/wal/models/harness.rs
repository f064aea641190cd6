//! A fresh database for each execution, and the calls that models share.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use crate::batch;
use crate::commit;
use crate::error;
use crate::storage::sim::{OpKind, SimDisk};
use crate::sync::{STACK_WORDS, Step, Unseen, clock};
use crate::wal::{Options, Snapshot, Wal};

pub(super) const PAGE: usize = 512;
pub(super) const FRAME: u64 = 24 + PAGE as u64;

/// A whole log takes many more steps than a coordinator alone.
const PREEMPTIONS: usize = 2;

const LONG: Duration = Duration::from_secs(10);

pub(super) fn options() -> Options {
    let config =
        commit::GroupCommitConfig::default().policy(commit::GatherPolicy::Immediate).deferred_interval(LONG);
    Options::default()
        .page_size(PAGE)
        .database_id(7)
        .checkpoint_bytes(None)
        .reader_patience(LONG)
        .group_commit(config)
}

/// Runs `model` under each schedule within [`PREEMPTIONS`]. Returns the distinct results, with which a
/// test shows that it reached the cases that it is about.
pub(super) fn explore<T: Ord + Send + 'static>(model: impl Fn() -> T + Send + Sync + 'static) -> Vec<T> {
    let (model, results) = (Arc::new(model), Arc::new(Unseen::new(BTreeSet::new())));
    let seen = Arc::clone(&results);
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(PREEMPTIONS);
    builder.max_branches = 10_000;
    builder.check(move || {
        clock::reset();
        // A spin then ends at its first yield.
        clock::set_yield_time(Duration::from_millis(1));
        let model = Arc::clone(&model);
        let result = spawn(move || model()).join();
        seen.lock().insert(result);
    });
    Vec::from_iter(std::mem::take(&mut *results.lock()))
}

/// Loom tries the reads and writes of the disk in either order too.
pub(super) fn open(options: Options) -> (SimDisk, Wal) {
    let disk = SimDisk::new(1);
    let wal = Wal::open("app.db", options.storage(disk.clone())).unwrap();
    let step = Step::default();
    disk.add_hook(move |_, op| {
        if matches!(op.kind(), OpKind::Read | OpKind::Write | OpKind::SetSize) {
            step.take();
        }
        Ok(None)
    });
    (disk, wal)
}

pub(super) struct Thread<T>(loom::thread::JoinHandle<T>);

impl<T> Thread<T> {
    pub(super) fn join(self) -> T {
        self.0.join().unwrap()
    }
}

pub(super) fn spawn<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Thread<T> {
    Thread(loom::thread::Builder::new().stack_size(STACK_WORDS).spawn(work).unwrap())
}

pub(super) fn beside<T: Send + 'static>(
    wal: &Wal,
    work: impl FnOnce(&Wal) -> T + Send + 'static,
) -> Thread<T> {
    let wal = wal.clone();
    spawn(move || work(&wal))
}

/// A batch that fills the first `pages` pages, whatever they held.
pub(super) fn blind(pages: u32, fill: u8) -> batch::TransactionFrameBatch {
    let image = [fill; PAGE];
    let frames = (1..=pages).map(|page| batch::FrameSubmission::new(page, &image));
    batch::TransactionFrameBatch::seal(PAGE, pages, frames).unwrap()
}

/// Commits page 1, and returns the LSN.
pub(super) fn put(wal: &Wal, fill: u8) -> u64 {
    wal.commit(blind(1, fill)).unwrap().lsn().get()
}

/// The fill of page 1.
pub(super) fn get(snapshot: &Snapshot) -> error::Result<u8> {
    let mut image = [0xee; PAGE];
    snapshot.read_page(1, &mut image)?;
    assert!(image == [image[0]; PAGE], "the page is a mix");
    Ok(image[0])
}
