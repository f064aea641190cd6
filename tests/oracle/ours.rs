//! SQLite recovers the logs that walfold writes.

use std::sync::Barrier;
use std::thread;

use walfold::{CheckpointMode, Options, Wal};

use crate::files::{Files, PAGE_SIZES, Site, commit_difference, image, number};

const WRITERS: usize = 8;
const COMMITS: usize = 25;

/// Row `id` has a page to itself, and starts with this and a counter of four digits.
fn marker(id: usize) -> String {
    format!("<row {id:02}>")
}

/// A database of two rows for each writer.
fn counters(page_size: usize, journal_mode: &str) -> Vec<u8> {
    let site = Site::new();
    let connection = site.sqlite();
    let schema = "CREATE TABLE t(id INTEGER PRIMARY KEY, body)";
    let setup = format!("PRAGMA page_size = {page_size}; PRAGMA journal_mode = {journal_mode}; {schema}");
    connection.execute_batch(&setup).unwrap();
    // So that no stale copy of a marker stays behind when a page splits.
    connection.execute_batch("PRAGMA secure_delete = ON").unwrap();
    for id in 0..2 * WRITERS {
        let body = format!("{}0000{}", marker(id), " ".repeat(page_size * 3 / 5));
        connection.execute("INSERT INTO t VALUES (?, ?)", (id as i64, body)).unwrap();
    }
    connection.close().unwrap();
    site.files().database
}

/// Sets both of the writer's counters in one commit.
fn count(wal: &Wal, original: &[u8], writer: usize, counter: usize) {
    let (size, mut tx) = (wal.page_size(), wal.begin().unwrap());
    for marker in [marker(2 * writer), marker(2 * writer + 1)] {
        let at = original.windows(marker.len()).position(|bytes| bytes == marker.as_bytes()).unwrap();
        let mut page = original[at - at % size..][..size].to_vec();
        page[at % size + marker.len()..][..4].copy_from_slice(format!("{counter:04}").as_bytes());
        tx.write_page((at / size) as u32 + 1, &page).unwrap();
    }
    wal.commit(tx.seal().unwrap()).unwrap();
}

fn rows_at(files: &Files, counter: usize) -> usize {
    let site = files.place();
    number(&site.sqlite(), &format!("SELECT count(*) FROM t WHERE substr(body, 9, 4) = '{counter:04}'"))
        as usize
}

#[test]
fn sqlite_recovers_logs_written_concurrently_at_every_page_size() {
    for (page_size, journal_mode) in PAGE_SIZES.into_iter().zip(["WAL", "DELETE"].into_iter().cycle()) {
        let original = counters(page_size, journal_mode);
        let site = Files { database: original.clone(), log: Vec::new() }.place();
        let (wal, barrier) = (site.walfold(), Barrier::new(WRITERS));
        // The second round overwrites part of the first one's frames.
        for counters in [1..=COMMITS - 5, COMMITS - 4..=COMMITS] {
            wal.checkpoint(CheckpointMode::Restart).unwrap();
            thread::scope(|scope| {
                for writer in 0..WRITERS {
                    let (wal, original, barrier, counters) = (&wal, &original, &barrier, counters.clone());
                    scope.spawn(move || {
                        barrier.wait();
                        counters.for_each(|counter| count(wal, original, writer, counter));
                    });
                }
            });
            let files = site.files();
            assert_eq!(rows_at(&Files { log: Vec::new(), ..files.clone() }, *counters.end()), 0);
            assert_eq!(rows_at(&files, *counters.end()), 2 * WRITERS, "page size {page_size}");
            assert!(files.folded_by_sqlite("") == image(&wal));
        }
        wal.close().unwrap();
        assert_eq!(rows_at(&site.files(), COMMITS), 2 * WRITERS);
    }
}

#[test]
fn sqlite_recovers_a_new_file_straight_after_its_first_commit() {
    for page_size in PAGE_SIZES {
        let (site, wanted) = (Site::new(), counters(page_size, "WAL"));
        let wal = Wal::open(site.path(), Options::default().page_size(page_size)).unwrap();
        commit_difference(&wal, &wanted);
        assert_eq!(rows_at(&site.files(), 0), 2 * WRITERS, "page size {page_size}");
        assert!(site.files().folded_by_sqlite("") == wanted);
    }
}

#[test]
fn sqlite_folds_our_shrink_and_regrowth_as_we_do() {
    let original = Files { database: counters(1024, "WAL"), log: Vec::new() };
    let small = original.folded_by_sqlite("DELETE FROM t WHERE id > 1; VACUUM");
    let site = original.place();
    let wal = site.walfold();
    for wanted in [&small, &original.database, &small] {
        commit_difference(&wal, wanted);
        assert!(site.files().folded_by_sqlite("") == *wanted);
    }
}
