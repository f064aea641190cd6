//! Inserts a second from sqlx tasks, on walfold and on stock SQLite. The argument is a folder to work in.

use std::time::{Duration, Instant};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const WARM_UP: Duration = Duration::from_millis(600);
const MEASURED: Duration = Duration::from_secs(1);
const ROUNDS: usize = 7;

async fn rate(vfs: &'static str, tasks: u32) -> Result<f64> {
    let dir = tempfile::tempdir_in(std::env::args().nth(1).unwrap_or_else(|| ".".to_owned()))?;
    let options = SqliteConnectOptions::new()
        .filename(dir.path().join("app.db"))
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .busy_timeout(Duration::from_secs(60))
        .vfs(vfs);
    let pool = SqlitePoolOptions::new().max_connections(tasks).connect_with(options).await?;
    sqlx::query("CREATE TABLE rows(id INTEGER PRIMARY KEY, body BLOB)").execute(&pool).await?;

    let (start, mut writers) = (Instant::now() + WARM_UP, tokio::task::JoinSet::<Result<_>>::new());
    for _ in 0..tasks {
        let mut connection = pool.acquire().await?;
        writers.spawn(async move {
            let (mut all, mut measured) = (0, 0);
            while start.elapsed() < MEASURED {
                sqlx::query("INSERT INTO rows(body) VALUES (?)")
                    .bind(&[7; 100][..])
                    .execute(&mut *connection)
                    .await?;
                all += 1;
                measured += u32::from((start..start + MEASURED).contains(&Instant::now()));
            }
            Ok((all, measured))
        });
    }
    let counts = writers.join_all().await.into_iter().collect::<Result<Vec<(i64, u32)>>>()?;
    let stored: i64 = sqlx::query_scalar("SELECT count(*) FROM rows").fetch_one(&pool).await?;
    assert_eq!(stored, counts.iter().map(|(all, _)| all).sum::<i64>());
    pool.close().await;
    Ok(counts.iter().map(|(_, measured)| f64::from(*measured)).sum::<f64>() / MEASURED.as_secs_f64())
}

#[tokio::main]
async fn main() -> Result<()> {
    walfold::vfs::register("walfold", walfold::Options::default())?;
    for tasks in [1, 16] {
        let mut rates = [Vec::new(), Vec::new()];
        for system in (0..ROUNDS).flat_map(|round| [round % 2, 1 - round % 2]) {
            rates[system].push(rate(["walfold", "unix"][system], tasks).await?);
        }
        let [ours, stock] =
            rates.map(|mut rates| *rates.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1);
        println!("{tasks:2} tasks: walfold {ours:6.0}, stock {stock:6.0}, {:.2}×", ours / stock);
    }
    Ok(())
}
