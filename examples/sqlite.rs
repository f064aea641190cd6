//! Sixteen SQLite connections insert at once and share their syncs; then stock SQLite reads the file.
//!
//! `cargo run --release --features sqlite --example sqlite`

use std::error::Error;
use std::thread;

use walfold::Options;
use walfold::sqlite::Database;
use walfold::sqlite::rusqlite::{self, Connection};

const WRITERS: u32 = 16;
const ROWS_EACH: u32 = 100;

fn main() -> Result<(), Box<dyn Error>> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("app.db");

    // `walfold::sqlite::open(&path)` would do, but for the options and the metrics.
    let database = Database::open(&path, Options::default())?;
    database.connect()?.execute_batch("CREATE TABLE events(writer INTEGER, number INTEGER)")?;
    thread::scope(|scope| {
        let database = &database;
        let writers: Vec<_> =
            (0..WRITERS).map(|writer| scope.spawn(move || write(database, writer))).collect();
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer panicked"))
    })?;
    let metrics = database.wal().metrics().snapshot();
    println!("{} durable commits took {} syncs", metrics.commits(), metrics.syncs());
    drop(database);

    let stock = Connection::open(&path)?;
    let rows: u32 = stock.query_row("SELECT count(*) FROM events", [], |row| row.get(0))?;
    assert_eq!(rows, WRITERS * ROWS_EACH);
    println!("stock SQLite finds all {rows} rows");
    Ok(())
}

fn write(database: &Database, writer: u32) -> rusqlite::Result<()> {
    let connection = database.connect()?;
    let mut insert = connection.prepare("INSERT INTO events VALUES (?1, ?2)")?;
    (0..ROWS_EACH).try_for_each(|number| insert.execute([writer, number]).map(drop))
}
