//! The `recovery` suite: both systems open the same cached log, up to their first read.

use std::fs;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use rusqlite::Connection;
use rusqlite::config::DbConfig;
use walfold::{Options, Wal};

use crate::Args;
use crate::drive::Sample;
use crate::pages::{PAGE, image};
use crate::report::{compare, scratch, system};

const LOG_BYTES: u64 = 1_000_000_000;
const ROWS_PER_COMMIT: u32 = 16;

/// A connection that leaves the log as it is.
fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open(path)?;
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    Ok(connection)
}

pub fn run(args: &Args) -> Result<()> {
    let dir = scratch(args)?;
    let (path, log) = (dir.path().join("bench.db"), dir.path().join("bench.db-wal"));
    let mut connection = connect(&path)?;
    connection.execute_batch("PRAGMA journal_mode=WAL; PRAGMA synchronous=OFF; PRAGMA wal_autocheckpoint=0; CREATE TABLE t(body BLOB)")?;
    let mut rows = 0;
    while fs::metadata(&log)?.len() < LOG_BYTES {
        let tx = connection.transaction()?;
        for row in rows..rows + ROWS_PER_COMMIT {
            tx.prepare_cached("INSERT INTO t VALUES (?)")?.execute([&image(row)[..4000]])?;
        }
        tx.commit()?;
        rows += ROWS_PER_COMMIT;
    }
    drop(connection);
    let bytes = fs::metadata(&log)?.len();
    let rate = |start: Instant| Sample::rate(bytes as f64 / start.elapsed().as_secs_f64());

    let systems = [
        system("walfold", |_| {
            let start = Instant::now();
            let wal = Wal::open(&path, Options::default())?;
            let snapshot = wal.snapshot();
            snapshot.read_page(snapshot.page_count(), &mut [0; PAGE])?;
            let sample = rate(start);
            ensure!(
                wal.recovery_report().committed_frames() == (bytes - 32) / crate::device::FRAME,
                "frames are missing"
            );
            Ok(sample)
        }),
        system("sqlite", |_| {
            let start = Instant::now();
            let connection = connect(&path)?;
            let last: u32 = connection.query_row("SELECT max(rowid) FROM t", [], |row| row.get(0))?;
            let sample = rate(start);
            ensure!(last == rows, "rows are missing");
            Ok(sample)
        }),
    ];
    compare(args, "recovery", &[1], &systems)
}
