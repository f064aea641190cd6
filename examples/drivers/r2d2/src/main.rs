//! An r2d2 pool on walfold, with the pool's own version of rusqlite.

use std::thread;

use r2d2_sqlite::SqliteConnectionManager;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    walfold::vfs::register("walfold", walfold::Options::default())?;
    let uri = format!("file:{}?vfs=walfold", dir.path().join("app.db").display());
    let pool = r2d2::Pool::new(SqliteConnectionManager::file(uri))?;

    pool.get()?.execute("CREATE TABLE notes(number)", [])?;
    thread::scope(|scope| {
        for number in 0..100 {
            let connection = pool.get()?;
            scope.spawn(move || {
                connection.execute("INSERT INTO notes VALUES (?1)", [number]).expect("it commits")
            });
        }
        Ok::<(), r2d2::Error>(())
    })?;

    let stats: String = pool.get()?.query_row("PRAGMA walfold_stats", [], |row| row.get(0))?;
    let stats: serde_json::Value = serde_json::from_str(&stats)?;
    assert_eq!(stats["commits"], 101);
    println!("r2d2_sqlite: {} commits in {} syncs", stats["commits"], stats["syncs"]);
    Ok(())
}
