//! redb on top of walfold: `cargo run --example redb --features redb`

use walfold::redb::Backend;
use walfold::redb::redb::{
    Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
};
use walfold::{Options, Wal};

const SQUARES: TableDefinition<u64, u64> = TableDefinition::new("squares");

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("app.redb");

    // `walfold::redb::open(path, options)` does both steps. This way keeps a handle for the metrics.
    let wal = Wal::open(&path, Options::default())?;
    let database = Database::builder().create_with_backend(Backend::new(wal.clone())?)?;
    for number in 0..100 {
        let tx = database.begin_write()?;
        tx.open_table(SQUARES)?.insert(number, number * number)?;
        tx.commit()?;
    }
    let metrics = wal.metrics().snapshot();
    println!("the log took {} pages in {} commits", metrics.frames(), metrics.commits());
    database.close()?;

    // Closing folded the log into the file, which is now plain redb's.
    let plain = Database::open(&path)?;
    let squares = plain.begin_read()?.open_table(SQUARES)?;
    assert_eq!((squares.len()?, squares.get(12)?.map(|square| square.value())), (100, Some(144)));
    println!("plain redb finds all {} rows", squares.len()?);
    Ok(())
}
