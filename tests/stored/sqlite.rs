//! `sqlite.db` and its log were copied from under an open connection of `walfold::sqlite`. The first
//! row had been checkpointed. The other two, and an index, are in the log alone.

use rusqlite::Connection;
use walfold::{Lsn, Options, Position};

use crate::{ID, open_stored, unpack};

fn assert_whole(connection: &Connection) {
    let text = |query| connection.query_row(query, [], |row| row.get::<_, String>(0)).unwrap();
    assert_eq!(text("PRAGMA integrity_check"), "ok");
    assert_eq!(text("SELECT group_concat(text ORDER BY id) FROM notes"), "copied,logged,indexed");
    assert_eq!(text("SELECT name FROM sqlite_schema WHERE type = 'index'"), "by_text");
}

#[test]
fn a_live_log_of_sqlite_pages_opens_with_its_lsn_and_identity_and_stock_reads_the_result() {
    let (dir, wal) = open_stored("sqlite", Options::default());
    assert_eq!(wal.snapshot().position(), Position::new(ID, Lsn::new(5)));
    assert_eq!(wal.recovery_report().commits(), 3);
    drop(wal);
    assert_whole(&Connection::open(dir.path().join("app.db")).unwrap());
}

#[test]
fn stock_sqlite_recovers_the_stored_log() {
    let dir = unpack("sqlite");
    assert_whole(&Connection::open(dir.path().join("app.db")).unwrap());
}

#[cfg(feature = "sqlite")]
#[test]
fn sqlite_on_walfold_reads_every_row_and_adds_one() {
    let dir = unpack("sqlite");
    let database = walfold::sqlite::Database::open(dir.path().join("app.db"), Options::default()).unwrap();
    let connection = database.connect().unwrap();
    assert_whole(&connection);
    connection.execute("INSERT INTO notes VALUES (4, 'new')", []).unwrap();
    assert_eq!(database.wal().durable_lsn(), Lsn::new(6));
}
