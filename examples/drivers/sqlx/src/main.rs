//! A sqlx pool on walfold.

use sqlx::sqlite::{SqliteConnectOptions, SqlitePool};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    walfold::vfs::register("walfold", walfold::Options::default())?;
    let options = SqliteConnectOptions::new().filename(dir.path().join("app.db")).create_if_missing(true);
    let pool = SqlitePool::connect_with(options.vfs("walfold")).await?;

    sqlx::query("CREATE TABLE notes(number)").execute(&pool).await?;
    let mut tasks = tokio::task::JoinSet::new();
    for number in 0..100 {
        let pool = pool.clone();
        tasks.spawn(
            async move { sqlx::query("INSERT INTO notes VALUES (?)").bind(number).execute(&pool).await },
        );
    }
    tasks.join_all().await.into_iter().try_for_each(|result| result.map(drop))?;

    let stats: String = sqlx::query_scalar("PRAGMA walfold_stats").fetch_one(&pool).await?;
    let stats: serde_json::Value = serde_json::from_str(&stats)?;
    assert_eq!(stats["commits"], 101);
    println!("sqlx: {} commits in {} syncs", stats["commits"], stats["syncs"]);
    pool.close().await;
    Ok(())
}
