//! Arbitrary and forged logs through `inspect` and every way of opening, then reads, tails, appends
//! and checkpoints. A refusal changes no byte, and an opening shows what a plain reading does.
#![no_main]

use std::path::PathBuf;
use std::time::Duration;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use walfold::storage::sim::{SimDisk, Survival};
use walfold::{
    CheckpointMode, Error, FrameState, FrameSubmission, Lsn, Options, RecoveryMode, RecoveryReport,
    TransactionFrameBatch, Wal, WalFile, WalFileOptions, inspect_frames,
};
use walfold_fuzz::forge::{ForgedLog, Number, image};
use walfold_fuzz::reference::{Commit, Database, commits};
use walfold_fuzz::{DATABASE, LOG};

#[derive(Arbitrary, Debug)]
struct Input {
    file: File,
    /// The page that is appended, and the size that it leaves if that is more.
    append: (Number, Number),
    passive_first: bool,
    log: Log,
}

#[derive(Arbitrary, Debug)]
enum File {
    Pages(u8),
    Bytes(u16),
    StatingPageSize(u16),
    Missing,
}

#[derive(Arbitrary, Debug)]
enum Log {
    Forged(ForgedLog),
    Raw(Vec<u8>),
}

fuzz_target!(|input: Input| {
    let (page_size, log) = match &input.log {
        Log::Forged(log) => (log.page_size(), log.bytes(|_, fill| image(log.page_size(), fill))),
        Log::Raw(bytes) => (4096, bytes.clone()),
    };
    let file = match input.file {
        File::Pages(count) => Some(image(page_size * usize::from(count % 8), 1)),
        File::Bytes(len) => Some(image(len.into(), 2)),
        File::StatingPageSize(size) => {
            Some([b"SQLite format 3\0", &size.to_be_bytes()[..], &image(page_size - 18, 3)].concat())
        }
        File::Missing => None,
    };
    let disk = SimDisk::new(0);
    disk.set_contents(LOG, &log);
    file.iter().for_each(|file| disk.set_contents(DATABASE, file));

    let commits = commits(&log);
    let report = check_inspect(&disk, &commits);
    check_replay(&disk.fork(), &commits);
    use RecoveryMode::{Normal, Salvage, Strict};
    for (mode, read_only) in [(Normal, false), (Strict, false), (Salvage, false), (Salvage, true)] {
        let (before, disk) = (all_files(&disk), disk.fork());
        let wal = match Wal::open(DATABASE, options(&disk).recovery(mode).read_only(read_only)) {
            Ok(wal) => wal,
            Err(error) => {
                check_refusal(&error, mode, report.as_ref(), read_only && file.is_none());
                assert!(all_files(&disk) == before, "a refusal changed the files: {error}");
                continue;
            }
        };
        let report = report.as_ref().expect("`inspect` reads whatever opens");
        assert!(mode == Salvage || !report.needs_salvage());
        assert!(mode != Strict || report.stranded_commits() == 0);
        let database = Database::new(wal.page_size(), file.as_deref().unwrap_or_default(), &commits);
        database.check(&wal.snapshot());
        if !report.needs_salvage() {
            check_tail(&wal, &commits);
        }
        if read_only {
            wal.close().unwrap();
            assert!(all_files(&disk) == before, "a read-only opening changed the files");
        } else {
            append_and_checkpoint(&wal, &disk, database, &input);
        }
    }
});

fn options(disk: &SimDisk) -> Options {
    Options::default().storage(disk.clone()).database_id(7).reader_patience(Duration::ZERO)
}

fn all_files(disk: &SimDisk) -> Vec<(Vec<u8>, PathBuf)> {
    disk.files().into_iter().map(|path| (disk.contents(&path).unwrap(), path)).collect()
}

fn check_inspect(disk: &SimDisk, commits: &[Commit<'_>]) -> Option<RecoveryReport> {
    let mut valid = 0;
    let report =
        match inspect_frames(disk, LOG, |frame| valid += u64::from(frame.state() == FrameState::Valid)) {
            Err(Error::Incompatible { .. }) => return None,
            other => other.unwrap(),
        };
    assert_eq!(report.valid_frames(), valid);
    assert_eq!(report.commits(), commits.len() as u64);
    assert_eq!(report.committed_frames(), commits.iter().map(|commit| commit.frames.len() as u64).sum());
    assert_eq!(report.page_count(), commits.last().map(|commit| commit.page_count));
    Some(report)
}

fn check_refusal(error: &Error, mode: RecoveryMode, report: Option<&RecoveryReport>, has_no_database: bool) {
    let is_fair = match (error, mode) {
        (Error::Damaged { .. }, RecoveryMode::Normal) => report.unwrap().needs_salvage(),
        (Error::Damaged { .. }, RecoveryMode::Strict) => report.unwrap().damage_offset().is_some(),
        (Error::Io { .. }, _) => has_no_database,
        _ => matches!(error, Error::Incompatible { .. }),
    };
    assert!(is_fair, "{mode:?} has no reason for this: {error}");
}

/// The lower level shows every frame as it is in the file.
fn check_replay(disk: &SimDisk, commits: &[Commit<'_>]) {
    let options = WalFileOptions::default().storage(disk.clone()).recovery(RecoveryMode::Salvage);
    let log = match WalFile::open(LOG, options) {
        Err(Error::Incompatible { .. }) => return,
        other => other.unwrap(),
    };
    let mut expected = commits.iter().flat_map(|commit| &commit.frames);
    log.replay(|found| {
        assert!(expected.next() == Some(&(found.frame().page_number(), found.frame().image())));
        Ok::<(), Error>(())
    })
    .unwrap();
    assert!(expected.next().is_none());
}

fn check_tail(wal: &Wal, commits: &[Commit<'_>]) {
    let mut tail = wal.tail(Lsn::new(wal.durable_lsn().get() - commits.len() as u64)).unwrap();
    let mut expected = Database::new(wal.page_size(), &[], &[]);
    let mut yielded = expected.clone();
    for commit in commits {
        let batch = match tail.next_timeout(Duration::ZERO) {
            // No batch can say this.
            Err(Error::Gap { .. }) if commit.frames.iter().all(|(page, _)| *page > commit.page_count) => {
                return;
            }
            other => other.unwrap().unwrap(),
        };
        let frames = batch.frames().map(|frame| (frame.page_number(), frame.image())).collect();
        yielded.apply(&Commit { frames, page_count: batch.page_count() });
        expected.apply(commit);
        assert!(yielded == expected, "the tail's commit {} is not the log's", batch.lsn());
    }
}

fn append_and_checkpoint(wal: &Wal, disk: &SimDisk, mut database: Database, input: &Input) {
    let (old, old_database) = (wal.snapshot(), database.clone());
    let (page, new) = (input.append.0.get().max(1), image(wal.page_size(), 4));
    let page_count = input.append.1.get().max(page);
    let batch =
        TransactionFrameBatch::seal(new.len(), page_count, [FrameSubmission::new(page, &new)]).unwrap();
    match wal.commit(batch.truncating()) {
        Ok(_) => database.apply(&Commit { frames: vec![(page, &new)], page_count }),
        Err(error) => assert_eq!(old.lsn().get() + 1, u64::MAX << 32, "LSNs are left, but: {error}"),
    }
    let check_a_crash = || {
        let reopened = Wal::open(DATABASE, options(&disk.crash_image(0, Survival::Nothing))).unwrap();
        assert_eq!(reopened.durable_lsn(), wal.durable_lsn());
        database.check(&reopened.snapshot());
    };
    check_a_crash();
    if input.passive_first {
        wal.checkpoint(CheckpointMode::Passive).unwrap();
        check_a_crash();
    }
    old_database.check(&old);
    drop(old);
    assert!(wal.checkpoint(CheckpointMode::Restart).unwrap().was_reset());
    database.check(&wal.snapshot());
    check_a_crash();
}
