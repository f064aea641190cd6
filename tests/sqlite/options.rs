//! Options and metrics for those who have only a URI and SQL.

use rusqlite::Connection;
use rusqlite::ffi::{SQLITE_FULL, SQLITE_READONLY};
use walfold::sqlite::Database;
use walfold::{Error, Options};

use crate::support::{Dir, code, number, run, text, xs};

fn open(dir: &Dir, query: &str) -> rusqlite::Result<Connection> {
    walfold::sqlite::open(format!("file:{}?{query}", dir.db().display()))
}

#[test]
fn a_uri_sets_options_by_their_toml_names() {
    let dir = Dir::new();
    let query = "walfold_max_transaction_bytes=64KiB&walfold_page_size=1024&walfold_preset=THROUGHPUT\
        &walfold_deferred_interval=5ms&walfold_group_commit.max_group_size=9&walfold_durability=Deferred&other=1";
    let connection = open(&dir, query).unwrap();
    run(&connection, "CREATE TABLE t(x)");
    assert_eq!(number(&connection, "PRAGMA page_size"), 1024);
    assert_eq!(text(&connection, "PRAGMA walfold_durability"), "deferred");
    assert_eq!(code(connection.execute_batch("INSERT INTO t VALUES (zeroblob(70000))")), SQLITE_FULL);
    drop(connection);
    assert_eq!(
        code(open(&dir, "walfold_read_only=1").unwrap().execute_batch("DROP TABLE t")),
        SQLITE_READONLY
    );
}

#[test]
fn a_misspelt_option_or_value_is_an_error_that_names_it() {
    for (query, named) in [
        ("walfold_chekpoint_bytes=1MiB", "walfold_chekpoint_bytes"),
        ("walfold_checkpoint_bytes=plenty", "walfold_checkpoint_bytes"),
        ("walfold_page_size=1000", "page_size"),
        ("walfold_durability=never", "`walfold_durability`"),
        ("walfold_group_commit.size=1", "walfold_group_commit.size"),
    ] {
        // It makes no difference whether the options could still take effect.
        for is_open in [false, true] {
            let dir = Dir::new();
            let _first = is_open.then(|| dir.open());
            let error = open(&dir, query).unwrap_err().to_string();
            assert!(error.contains(named), "{query}: {error}");
            assert_eq!(dir.db().exists(), is_open);
        }
    }
    let connection = Dir::new().open();
    for (pragma, named) in [
        ("walfold_durabilty = deferred", "walfold_durabilty"),
        ("walfold_durability = 3", "`synced` or `deferred`"),
        ("walfold_durable_reads = maybe", "ON or OFF"),
    ] {
        let error = connection.execute_batch(&format!("PRAGMA {pragma}")).unwrap_err().to_string();
        assert!(error.contains(named), "{pragma}: {error}");
    }
    assert_eq!(text(&connection, "PRAGMA walfold_durability"), "synced");
    assert_eq!(text(&connection, "PRAGMA walfold_durable_reads"), "off");
}

#[test]
fn walfold_stats_is_the_metrics_as_they_are_each_time_that_it_runs() {
    let dir = Dir::new();
    let connection = dir.open();
    run(&connection, "CREATE TABLE t(x)");
    let mut pragma = connection.prepare("PRAGMA walfold_stats").unwrap();
    for commits in 1..5 {
        let json: String = pragma.query_row([], |row| row.get(0)).unwrap();
        let stats: serde_json::Value = serde_json::from_str(&json).unwrap();
        let metrics =
            serde_json::to_value(Database::of(&connection).unwrap().wal().metrics().snapshot()).unwrap();
        assert!(stats.as_object().unwrap().keys().eq(metrics.as_object().unwrap().keys()));
        assert_eq!([&stats["commits"], &stats["syncs"]], [commits; 2]);
        run(&connection, "INSERT INTO t VALUES (1)");
    }
}

#[test]
fn vfs_register_refuses_a_taken_name_and_impossible_options() {
    let is_invalid = |result| matches!(result, Err(Error::InvalidOption { .. }));
    assert!(is_invalid(walfold::vfs::register("by-vfs", Options::default().page_size(1000))));
    walfold::vfs::register("by-vfs", Options::default()).unwrap();
    for name in ["by-vfs", "unix", "a\0b"] {
        assert!(is_invalid(walfold::vfs::register(name, Options::default())), "{name}");
    }
    let dir = Dir::new();
    let connection = Connection::open(format!("file:{}?vfs=by-vfs", dir.db().display())).unwrap();
    run(&connection, "CREATE TABLE t AS SELECT 1 x");
    assert_eq!(xs(&dir.open()), [1]);
}
