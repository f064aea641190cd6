//! A seeded stream of SQL, run on walfold and on stock SQLite in WAL mode.

use fastrand::Rng;
use rusqlite::Connection;
use rusqlite::types::Value;
use walfold::Options;
use walfold::sqlite::Database;

use crate::support::{Dir, assert_intact, run, series, try_rows};

const CONNECTIONS: usize = 3;
const SCHEMA: &str = "CREATE TABLE a(k INTEGER PRIMARY KEY, u UNIQUE, v); CREATE TABLE b(k, v)";
const EVERYTHING: &str = "SELECT 'a', k, u, v FROM a UNION ALL SELECT 'b', k, 0, v FROM b UNION ALL SELECT type, name, 0, sql FROM sqlite_schema";

fn statement(rng: &mut Rng) -> String {
    let (k, u, step) = (rng.u32(..300), rng.u32(..300), rng.u32(2..9));
    let length = if rng.u8(..6) == 0 { rng.u32(..20_000) } else { rng.u32(..200) };
    let v = format!("printf('%.*c', {length}, '{}')", rng.alphabetic());
    let some = series(rng.u32(1..40));
    match rng.u8(..40) {
        0..5 => format!("INSERT INTO a VALUES ({k}, {u}, {v})"),
        5 => format!("REPLACE INTO a SELECT n + {k}, n * {step} + {u}, {v} FROM {some}"),
        6 => format!("INSERT INTO a SELECT n * {step} + {k}, n + {u}, {v} FROM {some}"),
        7 => format!("INSERT OR FAIL INTO a SELECT n + {k}, n + {u}, {v} FROM {some}"),
        8 => format!("INSERT OR ROLLBACK INTO a VALUES ({k}, {u}, {v}) RETURNING k"),
        9..12 => format!("INSERT INTO b SELECT n + {k}, {v} FROM {some}"),
        12 => format!("UPDATE a SET v = {v} WHERE k % {step} = 0 AND k > {k}"),
        13 => format!("UPDATE a SET u = u + {step} WHERE k > {k}"),
        14 => format!("DELETE FROM a WHERE k BETWEEN {k} AND {u} RETURNING u"),
        15..17 => format!("DELETE FROM b WHERE k % {step} = 0 OR k > {k}"),
        17..19 => format!("BEGIN {}", ["DEFERRED", "IMMEDIATE", "EXCLUSIVE"][rng.usize(..3)]),
        19..24 => "COMMIT".to_owned(),
        24..26 => "ROLLBACK".to_owned(),
        26..28 => format!("SAVEPOINT s{}", step % 2),
        28..30 => format!("ROLLBACK TO s{}", step % 2),
        30 => format!("RELEASE s{}", step % 2),
        31 => ["CREATE INDEX i ON b(k)", "DROP INDEX i"][rng.usize(..2)].to_owned(),
        32 => ["CREATE TABLE c AS SELECT * FROM a", "DROP TABLE c"][rng.usize(..2)].to_owned(),
        33 => ["VACUUM", "PRAGMA incremental_vacuum(7)"][rng.usize(..2)].to_owned(),
        34..37 => format!("SELECT k, u, v FROM a WHERE u >= {u} ORDER BY u LIMIT 5"),
        37 => "SELECT count(*), sum(k), sum(length(v)) FROM b".to_owned(),
        38 => "PRAGMA page_count".to_owned(),
        _ => "PRAGMA quick_check".to_owned(),
    }
}

/// The rows or the error code, and whether a transaction stays open.
fn result(connection: &Connection, sql: &str) -> (Result<Vec<Vec<Value>>, Option<i32>>, bool) {
    let code = |error: rusqlite::Error| error.sqlite_error().map(|error| error.extended_code.get());
    (try_rows(connection, sql).map_err(code), connection.is_autocommit())
}

fn compare(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let (ours, theirs) = (Dir::new(), Dir::new());
    let database = Database::open(ours.db(), Options::default().checkpoint_bytes(1 << 20)).unwrap();
    let layout = format!("PRAGMA page_size = {}; PRAGMA auto_vacuum = {}", 512 << (seed % 8), seed % 3);
    for first in [database.connect().unwrap(), theirs.stock()] {
        run(&first, &format!("{layout}; PRAGMA journal_mode = WAL; {SCHEMA}"));
    }
    let pair = |at| {
        let pair = [database.connect().unwrap(), theirs.stock()];
        let settings = format!(
            "PRAGMA busy_timeout = 0; PRAGMA synchronous = OFF; PRAGMA cache_size = {}",
            5 << (4 * at)
        );
        pair.iter().for_each(|connection| run(connection, &settings));
        pair
    };
    let pairs: Vec<_> = (0..CONNECTIONS).map(pair).collect();

    let (mut at, mut succeeded) = (0, 0);
    for step in 0..700 {
        if rng.u8(..6) == 0 {
            at = rng.usize(..CONNECTIONS);
        }
        let (sql, [walfold, stock]) = (statement(&mut rng), &pairs[at]);
        let expected = result(stock, &sql);
        assert_eq!(result(walfold, &sql), expected, "seed {seed}, step {step}, connection {at}: {sql}");
        succeeded += u32::from(expected.0.is_ok());
    }
    assert!(succeeded > 200, "seed {seed} did too little");

    drop(pairs);
    let expected = try_rows(&theirs.stock(), EVERYTHING).unwrap();
    assert!(try_rows(&database.connect().unwrap(), EVERYTHING).unwrap() == expected, "seed {seed}");
    drop(database);
    assert!(try_rows(&ours.stock(), EVERYTHING).unwrap() == expected, "seed {seed}, closed");
    assert_intact(&ours.stock());
}

#[test]
fn random_sql_on_interleaved_connections_gives_what_stock_sqlite_gives() {
    (0..12).for_each(compare);
}
