//! Page sizes, and databases that grow, shrink and reach far.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rusqlite::ffi::SQLITE_READONLY;
use walfold::sqlite::Database;
use walfold::{CheckpointMode, Options};

use crate::beside::same;
use crate::statements::copy;
use crate::support::{Dir, assert_intact, code, number, run, series, try_rows, xs};

fn fill(rows: u32) -> String {
    format!("INSERT INTO t SELECT n, printf('%.*c', 3000, char(65 + n % 26)) FROM {}", series(rows))
}

#[test]
fn every_page_size_works_and_stock_sqlite_recovers_its_log() {
    for page_size in (9..=16).map(|shift| 1 << shift) {
        let dir = Dir::new();
        let connection = dir.open();
        run(&connection, &format!("PRAGMA page_size = {page_size}; CREATE TABLE t(x, v); {}", fill(50)));
        let crashed = dir.crash_copy();
        drop(connection);
        for connection in [crashed.stock(), dir.open()] {
            assert_eq!(xs(&connection), Vec::from_iter(1..=50));
            assert_eq!(number(&connection, "PRAGMA page_size"), page_size);
            assert_intact(&connection);
        }
    }
}

#[test]
fn a_new_database_gets_the_page_size_of_its_options() {
    let dir = Dir::new();
    for _ in 0..2 {
        let database = Database::open(dir.db(), Options::default().page_size(1024)).unwrap();
        let connection = database.connect().unwrap();
        run(&connection, "CREATE TABLE IF NOT EXISTS t(x)");
        assert_eq!(number(&connection, "PRAGMA page_size"), 1024);
    }
}

#[test]
fn the_first_commit_settles_the_page_size_for_every_connection() {
    let dir = Dir::new();
    let (first, second) = (dir.open(), dir.open());
    run(&second, "PRAGMA page_size = 16384; SELECT * FROM sqlite_schema");
    run(&first, "PRAGMA page_size = 512; CREATE TABLE t(x)");
    run(&second, "INSERT INTO t VALUES (1)");
    assert_eq!((xs(&first), number(&second, "PRAGMA page_size")), (vec![1], 512));
}

#[test]
fn vacuum_into_and_a_backup_give_a_new_file_another_page_size() {
    let (dir, vacuumed, copied) = (Dir::new(), Dir::new(), Dir::new());
    let connection = dir.open();
    run(&connection, &format!("CREATE TABLE t(x, v); {}; PRAGMA page_size = 1024", fill(20)));
    connection.execute("VACUUM INTO ?1", [vacuumed.db().to_str()]).unwrap();
    copy(&vacuumed.open(), &mut copied.open()).unwrap();
    for stock in [vacuumed.stock(), copied.stock()] {
        assert_eq!((number(&stock, "PRAGMA page_size"), xs(&stock)), (1024, Vec::from_iter(1..=20)));
        assert_intact(&stock);
    }
}

#[test]
fn in_wal_mode_a_vacuum_keeps_the_page_size_and_a_backup_cannot_change_it() {
    for (page_size, cache_size) in [(512, 5), (512, 2000), (32768, 5), (32768, 2000)] {
        let other = Dir::new();
        run(&other.stock(), &format!("PRAGMA page_size = {page_size}; CREATE TABLE t(x, v); {}", fill(60)));
        let outcome = same(|side| {
            let mut connection = side.open_in_wal_mode();
            run(
                &connection,
                &format!("PRAGMA cache_size = {cache_size}; CREATE TABLE t(x, v); {}", fill(40)),
            );
            let refusal = code(copy(&other.stock(), &mut connection));
            run(
                &connection,
                &format!("PRAGMA page_size = {page_size}; VACUUM; INSERT INTO t VALUES (41, 0)"),
            );
            for connection in [&connection, &side.dir.crash_copy().stock()] {
                assert_eq!(xs(connection), Vec::from_iter(1..=41));
                assert_intact(connection);
            }
            (refusal, number(&connection, "PRAGMA page_size"))
        });
        assert_eq!(outcome, (SQLITE_READONLY, 4096));
    }
}

#[test]
fn outside_wal_mode_a_vacuum_changes_the_page_size() {
    for page_size in [512, 32768] {
        let found = same(|side| {
            let connection = side.open_in_wal_mode();
            run(&connection, &format!("CREATE TABLE t(x, v); {}", fill(40)));
            run(
                &connection,
                &format!("PRAGMA journal_mode = DELETE; PRAGMA page_size = {page_size}; VACUUM"),
            );
            run(&connection, "PRAGMA journal_mode = WAL; INSERT INTO t VALUES (41, 0)");
            assert_eq!(Database::of(&connection).is_some(), side.is_walfold);
            let recovered = side.dir.crash_copy();
            assert_intact(&recovered.stock());
            [&connection, &recovered.stock()]
                .map(|found| (number(found, "PRAGMA page_size"), xs(found).len()))
        });
        assert_eq!(found, [(page_size, 41); 2]);
    }
}

#[test]
fn the_page_size_cannot_change_under_another_connection() {
    let dir = Dir::new();
    let (connection, other) = (dir.open(), dir.open());
    run(&connection, &format!("CREATE TABLE t(x, v); {}; PRAGMA journal_mode = DELETE", fill(40)));
    assert_eq!(code(connection.execute_batch("PRAGMA page_size = 512; VACUUM")), SQLITE_READONLY);
    run(&connection, "INSERT INTO t VALUES (41, 0)");
    assert_eq!(xs(&other), Vec::from_iter(1..=41));
    assert_intact(&other);
}

#[test]
fn stock_sqlite_checkpoints_a_growth_whose_pages_were_never_written() {
    let dir = Dir::new();
    let connection = dir.open();
    // SQLite does not write the pages that one transaction both adds and frees.
    run(
        &connection,
        &format!("CREATE TABLE t(x, v); BEGIN; {}; DELETE FROM t WHERE x > 1; COMMIT", fill(300)),
    );
    let crashed = dir.crash_copy();
    let stock = crashed.stock();
    assert!(number(&stock, "PRAGMA freelist_count") > 250);
    assert_eq!(number(&stock, "PRAGMA wal_checkpoint(TRUNCATE)"), 0);
    assert_eq!(xs(&stock), [1]);
    assert_intact(&stock);
}

#[test]
fn no_old_page_returns_after_a_shrink_a_partial_checkpoint_and_a_growth() {
    let dir = Dir::new();
    let database = Database::open(dir.db(), Options::default()).unwrap();
    let (writer, reader) = (database.connect().unwrap(), database.connect().unwrap());
    run(&writer, &format!("CREATE TABLE t(x, v); {}", fill(100)));
    run(&reader, "BEGIN; SELECT count(*) FROM t");
    run(&writer, "DELETE FROM t; VACUUM");
    assert!(database.wal().checkpoint(CheckpointMode::Passive).unwrap().held_by().is_some());
    run(
        &writer,
        &format!("BEGIN; INSERT INTO t SELECT n, zeroblob(3000) FROM {}; DELETE FROM t; COMMIT", series(120)),
    );
    assert_eq!(xs(&reader), Vec::from_iter(1..=100));

    let crashed = dir.crash_copy();
    assert_intact(&crashed.stock());
    drop((writer, reader, database));
    let (ours, theirs) = (std::fs::read(dir.db()).unwrap(), std::fs::read(crashed.db()).unwrap());
    assert!(ours == theirs, "stock SQLite recovers other pages");
    assert!(!ours.windows(100).any(|bytes| bytes[0].is_ascii_uppercase() && bytes == [bytes[0]; 100]));
}

#[test]
fn tables_grow_across_the_lock_page_and_past_four_gibibytes() {
    for (page_size, edge) in [(512, 1 << 30), (65536, 1 << 30), (512, 1 << 32), (65536, 1_u64 << 32)] {
        // A sparse file whose header says that it ends just before the edge.
        let sparse = || {
            let dir = Dir::new();
            run(&dir.stock(), &format!("PRAGMA page_size = {page_size}; CREATE TABLE t(x, v)"));
            let (file, pages) = (File::options().write(true).open(dir.db()).unwrap(), edge / page_size - 2);
            file.set_len(pages * page_size).unwrap();
            file.write_all_at(&u32::try_from(pages).unwrap().to_be_bytes(), 28).unwrap();
            dir
        };
        let (ours, theirs, crashed) = (sparse(), sparse(), sparse());
        let connection = ours.open();
        run(&connection, &fill(200));
        run(&theirs.stock(), &fill(200));
        std::fs::copy(ours.join("app.db-wal"), crashed.join("app.db-wal")).unwrap();

        let all = "SELECT x, v FROM t UNION ALL SELECT page_count, 0 FROM pragma_page_count";
        let expected = try_rows(&theirs.stock(), all).unwrap();
        assert!(try_rows(&ours.open(), all).unwrap() == expected);
        drop(connection);
        for dir in [&ours, &crashed] {
            assert!(try_rows(&dir.stock(), all).unwrap() == expected, "pages of {page_size} at {edge}");
            assert!(dir.db().metadata().unwrap().len() > edge + page_size);
        }
    }
}
