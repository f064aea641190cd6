//! Commits pages from four threads, reopens the database, and reads them back.

use std::thread;

use walfold::{Options, Wal};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("app.db");

    let wal = Wal::open(&path, Options::default())?;
    let write = |page: u32| -> walfold::Result<()> {
        for counter in 1..=100 {
            let mut tx = wal.begin()?;
            tx.write_page(page, &[counter; 4096])?;
            wal.commit(tx.seal()?)?; // durable on return
        }
        Ok(())
    };
    thread::scope(|scope| {
        let writers = [1, 2, 3, 4].map(|page| scope.spawn(move || write(page)));
        writers.into_iter().try_for_each(|writer| writer.join().expect("a writer panicked"))
    })?;
    let metrics = wal.metrics().snapshot();
    println!("{} commits took {} syncs", metrics.commits(), metrics.syncs());
    drop(wal); // unlike `close`, this leaves the commits in the log

    let wal = Wal::open(&path, Options::default())?;
    println!("recovered {} commits", wal.recovery_report().commits());
    let mut page = [0; 4096];
    for number in 1..=4 {
        wal.snapshot().read_page(number, &mut page)?;
        assert_eq!(page, [100; 4096]);
    }
    Ok(wal.close()?)
}
