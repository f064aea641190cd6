//! Logs as SQLite leaves them: we fold them as it does, and append to them so that it reads on.

use rusqlite::Connection;
use walfold::CheckpointMode;

use crate::files::{Files, PAGE_SIZES, Site, commit_difference, image};
use crate::frames::{frame_len, frames, has_salts_of, in_other_byte_order, is_big_endian, is_commit};

/// SQL that adds `count` rows of over half a page each. They differ with `fill`, and with their keys.
fn insert(count: u32, fill: char) -> String {
    format!(
        "WITH RECURSIVE n(i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM n WHERE i < {count})
         INSERT INTO t(body) SELECT printf('%d%.*c', i, page_size * 3 / 5, '{fill}') FROM n, pragma_page_size;"
    )
}

/// The files after `sql`, while its connection is still open. The cache is tiny, so that an open
/// transaction spills pages into the log.
fn left_by(page_size: usize, parameters: &str, sql: &str) -> Files {
    let site = Site::new();
    let connection: Connection = site.sqlite_with(parameters);
    let setup = format!(
        "PRAGMA page_size = {page_size}; PRAGMA journal_mode = WAL; PRAGMA cache_size = 2;
         CREATE TABLE t(id INTEGER PRIMARY KEY, body); {}",
        insert(3, 'a')
    );
    connection.execute_batch(&setup).unwrap();
    connection.execute_batch(sql).unwrap();
    site.files()
}

#[track_caller]
fn assert_agreement(files: &Files) {
    let folded = files.folded_by_sqlite("");
    let site = files.place();
    let wal = site.walfold();
    assert!(image(&wal) == folded, "a snapshot differs from SQLite's checkpoint");
    wal.checkpoint(CheckpointMode::Truncate).unwrap();
    assert!(site.files().database == folded, "the checkpoints differ");

    let wanted =
        files.folded_by_sqlite(&format!("UPDATE t SET body = 'ours' WHERE id = 1; {}", insert(2, 'w')));
    assert!(wanted != folded);
    let site = files.place();
    commit_difference(&site.walfold(), &wanted);
    let appended = site.files();
    assert!(appended.database == files.database);
    assert!(appended.folded_by_sqlite("") == wanted, "SQLite does not read what we appended");

    // And SQLite once more, behind our frames and over our zeros.
    let connection = site.sqlite();
    connection.execute_batch(&insert(1, 'z')).unwrap();
    let mixed = site.files();
    assert!(image(&mixed.place().walfold()) == mixed.folded_by_sqlite(""), "the mixed log reads differently");
}

/// Checks the log that `make` gives for each page size, in both byte orders.
#[track_caller]
fn agree_on(page_sizes: &[usize], make: impl Fn(usize) -> Files) {
    for page_size in page_sizes {
        let files = make(*page_size);
        println!("page size {page_size}");
        assert_agreement(&files);
        if files.log.is_empty() {
            continue;
        }
        let other = Files { log: in_other_byte_order(&files.log), ..files.clone() };
        assert_ne!(is_big_endian(&other.log), is_big_endian(&files.log));
        assert!(other.folded_by_sqlite("") == files.folded_by_sqlite(""), "the test's own sums are wrong");
        assert_agreement(&other);
    }
}

const SOME_SIZES: [usize; 3] = [512, 4096, 65536];

fn ends_uncommitted(files: &Files) -> bool {
    frames(&files.log).last().is_some_and(|frame| !is_commit(frame))
}

#[test]
fn plain_logs_agree_at_every_page_size_in_both_byte_orders() {
    agree_on(&PAGE_SIZES, |size| {
        let files =
            left_by(size, "", &format!("{} DELETE FROM t WHERE id = 2; {}", insert(5, 'b'), insert(2, 'c')));
        assert_eq!(frame_len(&files.log), 24 + size);
        files
    });
}

#[test]
fn a_log_reused_after_a_reset_agrees() {
    agree_on(&SOME_SIZES, |size| {
        let sql = format!("{} PRAGMA wal_checkpoint(RESTART); {}", insert(20, 'b'), insert(1, 'c'));
        let files = left_by(size, "", &sql);
        assert!(frames(&files.log).any(|frame| is_commit(frame) && !has_salts_of(&files.log, frame)));
        files
    });
}

#[test]
fn a_log_that_is_checkpointed_but_not_yet_reset_agrees() {
    agree_on(&SOME_SIZES, |size| {
        let files = left_by(size, "", "PRAGMA wal_checkpoint(PASSIVE)");
        assert!(files.database.len() > size && frames(&files.log).any(is_commit));
        files
    });
}

#[test]
fn a_log_with_an_open_transaction_agrees() {
    agree_on(&SOME_SIZES, |size| {
        // The update makes SQLite overwrite frames that it has spilled, and leave their sums for later.
        let files =
            left_by(size, "", &format!("BEGIN; {} UPDATE t SET body = upper(body);", insert(30, 'b')));
        assert!(ends_uncommitted(&files));
        files
    });
}

#[test]
fn a_log_cut_anywhere_in_its_last_transaction_agrees() {
    let (before, whole) = (left_by(1024, "", "").log.len(), left_by(1024, "", &insert(2, 'b')));
    assert!(whole.log.len() >= before + 3 * frame_len(&whole.log));
    for start in (before..whole.log.len()).step_by(frame_len(&whole.log)) {
        for within in [0, 23, 24 + 1023] {
            assert_agreement(&Files { log: whole.log[..start + within].to_vec(), ..whole.clone() });
        }
    }
}

#[test]
fn a_log_after_a_rollback_agrees() {
    for then in [String::new(), insert(1, 'c')] {
        agree_on(&SOME_SIZES, |size| {
            let files = left_by(size, "", &format!("BEGIN; {} ROLLBACK; {then}", insert(30, 'b')));
            assert!(ends_uncommitted(&files));
            files
        });
    }
}

#[test]
fn a_log_after_a_savepoint_was_rolled_back_agrees() {
    agree_on(&SOME_SIZES, |size| {
        let (kept, undone, last) = (insert(8, 'b'), insert(40, 'c'), insert(2, 'd'));
        let sql = format!(
            "BEGIN; {kept} SAVEPOINT s; UPDATE t SET body = upper(body); {undone} ROLLBACK TO s; {last} COMMIT"
        );
        let files = left_by(size, "", &sql);
        assert!(ends_uncommitted(&files));
        files
    });
}

#[test]
fn a_log_after_a_vacuum_agrees() {
    for then in [String::new(), insert(6, 'c')] {
        agree_on(&SOME_SIZES, |size| {
            let grow = insert(25, 'b');
            let sql =
                format!("{grow} PRAGMA wal_checkpoint(RESTART); DELETE FROM t WHERE id > 2; VACUUM; {then}");
            let files = left_by(size, "", &sql);
            assert!(files.folded_by_sqlite("").len() < files.database.len());
            files
        });
    }
}

#[test]
fn a_log_padded_to_whole_sectors_agrees() {
    agree_on(&SOME_SIZES, |size| {
        let files = left_by(
            size,
            "psow=0",
            &format!("PRAGMA synchronous = FULL; {}{}", insert(2, 'b'), insert(1, 'c')),
        );
        let frames: Vec<_> = frames(&files.log).collect();
        let repeats = |pair: &[&[u8]]| {
            is_commit(pair[0]) && pair[0][..8] == pair[1][..8] && pair[0][24..] == pair[1][24..]
        };
        assert!(frames.windows(2).any(repeats));
        files
    });
}

#[test]
fn an_empty_log_agrees() {
    agree_on(&PAGE_SIZES, |size| {
        let files = left_by(size, "", "PRAGMA wal_checkpoint(TRUNCATE)");
        assert!(files.log.is_empty());
        files
    });
}

#[test]
fn a_log_of_only_its_header_agrees() {
    agree_on(&SOME_SIZES, |size| {
        let mut files = left_by(size, "", &format!("PRAGMA wal_checkpoint(RESTART); {}", insert(1, 'b')));
        files.log.truncate(32);
        files
    });
}
