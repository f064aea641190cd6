//! What connections keep between transactions: cached pages, a pin, and the frames of their own logs.

use walfold::sqlite::Database;
use walfold::storage::sim::{OpKind, SimDisk};
use walfold::{CheckpointMode, Options};

use crate::support::{DB, Dir, assert_intact, connect, number, run, series, simulated, try_rows, xs};

#[test]
fn a_reader_whose_own_cache_another_commit_has_emptied_reads_only_what_changed() {
    let (disk, database) = simulated();
    let (reader, writer) = (connect(&database), connect(&database));
    run(&writer, &format!("CREATE TABLE big AS SELECT n, randomblob(3000) FROM {}", series(100)));
    let reads = [1, 2, 3, 4].map(|x| {
        run(&writer, &format!("INSERT INTO t VALUES ({x})"));
        let before = disk.count(OpKind::Read);
        assert_eq!(number(&reader, "SELECT sum(n) + (SELECT max(x) FROM t) FROM big"), 5050 + x);
        disk.count(OpKind::Read) - before
    });
    assert!(reads[0] > 100 && reads[3] == 1, "{reads:?}");
}

#[test]
fn an_idle_connection_holds_no_checkpoint_back() {
    for mode in [CheckpointMode::Passive, CheckpointMode::Truncate] {
        let (_disk, database) = simulated();
        let (reader, writer) = (connect(&database), connect(&database));
        assert!(xs(&reader).is_empty() && xs(&reader).is_empty());
        run(&writer, "INSERT INTO t VALUES (1)");
        let result = database.wal().checkpoint(mode).unwrap();
        assert_eq!((result.lsn(), result.held_by()), (database.wal().durable_lsn(), None));
        assert_eq!(xs(&reader), [1]);
    }
}

#[test]
fn connections_that_take_turns_see_what_they_would_on_stock() {
    for (seed, cache_bytes) in [(1, 0), (2, 8 << 10), (3, 1 << 20)] {
        let options = Options::default().storage(SimDisk::new(1)).page_size(512).checkpoint_bytes(64 << 10);
        let (database, dir) =
            (Database::open(DB, options.page_cache_bytes(cache_bytes)).unwrap(), Dir::new());
        let pairs = [(); 4].map(|()| [connect(&database), dir.stock()]);
        for connection in &pairs[0] {
            run(
                connection,
                "PRAGMA auto_vacuum = FULL; CREATE TABLE t(x INTEGER PRIMARY KEY, v); PRAGMA journal_mode = WAL",
            );
        }
        pairs
            .as_flattened()
            .iter()
            .for_each(|connection| run(connection, "PRAGMA cache_size = 5; PRAGMA synchronous = OFF"));
        let (mut rng, mut writer) = (fastrand::Rng::with_seed(seed), 0);
        let both = |at: usize, sql: &str| pairs[at].iter().for_each(|connection| run(connection, sql));
        for step in 0..1500 {
            writer = if rng.u8(..4) == 0 { rng.usize(..3) } else { writer };
            let (x, size) = (rng.u32(..200), [9, 9, 700, 30_000][rng.usize(..4)]);
            let put = format!("REPLACE INTO t VALUES ({x}, printf('%0{}d', {step}))", rng.u32(1..size));
            match rng.u8(..8) {
                0 => both(writer, &format!("DELETE FROM t WHERE x BETWEEN {x} AND {x} + 60")),
                1 => both(writer, &format!("BEGIN; {put}; ROLLBACK")),
                2 => both(
                    writer,
                    &format!("BEGIN; SAVEPOINT s; {put}; ROLLBACK TO s; DELETE FROM t WHERE x = {x}; COMMIT"),
                ),
                3 => both(
                    3,
                    if pairs[3][0].is_autocommit() { "BEGIN; SELECT count(*) FROM t" } else { "COMMIT" },
                ),
                _ => both(writer, &put),
            }
            let pair = &pairs[if rng.bool() { writer } else { rng.usize(..4) }];
            let [ours, theirs] =
                pair.each_ref().map(|it| try_rows(it, "SELECT x, length(v), substr(v, -9) FROM t").unwrap());
            assert_eq!(ours, theirs, "seed {seed}, step {step}");
        }
        pairs.iter().for_each(|pair| assert_intact(&pair[0]));
    }
}

#[test]
fn a_connection_leaves_wal_mode_though_the_database_has_shrunk_since_it_last_read() {
    let dir = Dir::new();
    let (idle, other) = (dir.open(), dir.open());
    run(&other, "CREATE TABLE t(x); INSERT INTO t VALUES (1); CREATE TABLE big AS SELECT zeroblob(1000000)");
    assert_eq!(xs(&idle), [1]);
    run(&other, "DROP TABLE big; VACUUM");
    drop(other);
    run(&idle, "PRAGMA journal_mode = DELETE; INSERT INTO t VALUES (2)");
    drop(idle);
    assert_eq!(xs(&dir.stock()), [1, 2]);
}
