//! A Diesel connection on walfold.

use diesel::prelude::*;
use diesel::sql_types::Text;

diesel::table! {
    notes (id) {
        id -> Integer,
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    walfold::vfs::register("walfold", walfold::Options::default())?;
    let url = format!("file:{}?vfs=walfold", dir.path().join("app.db").display());
    let connection = &mut SqliteConnection::establish(&url)?;

    diesel::sql_query("CREATE TABLE notes(id INTEGER PRIMARY KEY)").execute(connection)?;
    connection.transaction(|connection| {
        diesel::insert_into(notes::table).values(notes::id.eq(7)).execute(connection)
    })?;
    assert_eq!(notes::table.select(notes::id).load::<i32>(connection)?, [7]);

    let stats: String = diesel::dsl::sql::<Text>("PRAGMA walfold_stats").get_result(connection)?;
    let stats: serde_json::Value = serde_json::from_str(&stats)?;
    assert_eq!(stats["commits"], 2);
    println!("Diesel: {} commits in {} syncs", stats["commits"], stats["syncs"]);
    Ok(())
}
