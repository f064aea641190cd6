//! walfold and real SQLite recover and checkpoint the same forged log, and must keep the same frames
//! and leave the same database. Then SQLite does so with the log to which walfold has appended.
//!
//! The intended differences: walfold needs `Salvage` for some damage that SQLite passes over in
//! silence, and reads a page that was cut off and not rewritten as zeros, where SQLite brings an old
//! image back. SQLite refuses to checkpoint a growth that the log's pages do not cover.
#![no_main]

use std::fs;
use std::sync::LazyLock;

use arbitrary::Arbitrary;
use libfuzzer_sys::fuzz_target;
use rusqlite::{Connection, ErrorCode};
use walfold::storage::sim::SimDisk;
use walfold::{Error, Options, RecoveryMode, Wal};
use walfold_fuzz::forge::{ForgedLog, Number, image};
use walfold_fuzz::reference::{Database, commits, word};
use walfold_fuzz::{DATABASE, LOG};

#[derive(Arbitrary, Debug)]
struct Input {
    file_pages: u8,
    appended_page: u8,
    log: ForgedLog,
}

/// Page 1 of an empty database in WAL mode, as SQLite makes it, for each page size.
static FIRST_PAGES: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let first_page = |shift: u32| {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("app.db");
        let setup = format!("PRAGMA page_size = {}; PRAGMA journal_mode = WAL", 1 << shift);
        Connection::open(&path).unwrap().execute_batch(&setup).unwrap();
        let mut page = fs::read(path).unwrap();
        // With no size here, SQLite takes the log's or the file's.
        page[28..32].fill(0);
        page
    };
    (9..=16).map(first_page).collect()
});

/// SQLite reads page 1, so there only the user version varies. It looks at no other page.
fn page(page_size: usize, number: u32, fill: u8) -> Vec<u8> {
    if number != 1 {
        return image(page_size, fill);
    }
    let mut page = FIRST_PAGES.iter().find(|page| page.len() == page_size).unwrap().clone();
    page[63] = fill;
    page
}

fuzz_target!(|input: Input| {
    let Input { file_pages, appended_page, mut log } = input;
    // Sizes stay small, since SQLite gets real files.
    for size in log.frames.iter_mut().filter_map(|frame| frame.commit.as_mut()) {
        *size = Number::Any(size.get() % 160);
    }
    let page_size = log.page_size();
    let log = log.bytes(|number, fill| page(page_size, number, fill));
    let file: Vec<u8> = (1..=file_pages % 8 + 1).flat_map(|n| page(page_size, n.into(), 200 + n)).collect();

    let disk = SimDisk::new(0);
    disk.set_contents(DATABASE, &file);
    disk.set_contents(LOG, &log);
    let Some(wal) = compare(&disk.fork(), page_size).and_then(|()| open(&disk).ok()) else { return };

    let (mut tx, number) = (wal.begin().unwrap(), u32::from(appended_page % 16) + 1);
    tx.write_page(number, &page(page_size, number, 199)).unwrap();
    match wal.commit(tx.seal().unwrap()) {
        Err(error) => assert_eq!(wal.durable_lsn().get() + 1, u64::MAX << 32, "LSNs are left, but: {error}"),
        Ok(_) => compare(&disk.fork(), page_size).expect("walfold opens its own log"),
    }
});

fn open(disk: &SimDisk) -> walfold::Result<Wal> {
    Wal::open(
        DATABASE,
        Options::default().storage(disk.clone()).database_id(7).recovery(RecoveryMode::Salvage),
    )
}

/// `None` if the log's header is not one for this database.
fn compare(disk: &SimDisk, page_size: usize) -> Option<()> {
    let (file, log) = (disk.contents(DATABASE).unwrap(), disk.contents(LOG).unwrap());
    let wal = match open(disk) {
        Err(error @ Error::Incompatible { .. }) => {
            let is_foreign = word(&log, 1) != 3_007_000 || word(&log, 2) as usize != page_size;
            assert!(is_foreign || word(&log, 3) >= u32::MAX - 1, "{error}");
            return None;
        }
        other => other.unwrap(),
    };
    let frames = wal.recovery_report().committed_frames();
    wal.close().unwrap();
    let ours = disk.contents(DATABASE).unwrap();

    let (their_frames, theirs) = match checkpoint_with_sqlite(&file, &log) {
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseCorrupt) => {
            assert!(
                ours.len() > file.len() + 65536 + frames as usize * page_size,
                "only SQLite fails: {error}"
            );
            return Some(());
        }
        other => other.unwrap(),
    };
    assert_eq!(frames, their_frames, "the frames kept");
    assert_eq!(ours.len(), theirs.len(), "the database's length");
    let cut_off = Database::new(page_size, &file, &commits(&log)).cut_off;
    for (number, (ours, theirs)) in (1..).zip(ours.chunks(page_size).zip(theirs.chunks(page_size))) {
        let agrees =
            if cut_off.contains(&number) { ours.iter().all(|byte| *byte == 0) } else { ours == theirs };
        assert!(agrees, "page {number} differs");
    }
    Some(())
}

/// The frames that SQLite recovers, and the database that its checkpoint leaves.
fn checkpoint_with_sqlite(file: &[u8], log: &[u8]) -> rusqlite::Result<(u64, Vec<u8>)> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("app.db");
    fs::write(&path, file).unwrap();
    fs::write(dir.path().join("app.db-wal"), log).unwrap();
    let connection = Connection::open(&path)?;
    connection.execute_batch("PRAGMA synchronous = OFF")?;
    let frames: u32 = connection.query_row("PRAGMA wal_checkpoint(FULL)", [], |row| row.get(1))?;
    drop(connection);
    Ok((frames.into(), fs::read(path).unwrap()))
}
