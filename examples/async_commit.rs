//! A thousand tasks on one thread commit at once, and share a few syncs.
//!
//! The executor's thread only stages pages and polls; a background thread does the I/O. Tokio is
//! this example's choice: the futures work on any executor.

use walfold::{Lsn, Options, Wal};

const TASKS: u32 = 1000;
const PAGE_SIZE: usize = 4096;

fn image(page: u32) -> Vec<u8> {
    page.to_le_bytes().repeat(PAGE_SIZE / 4)
}

async fn store(wal: Wal, page: u32) -> walfold::Result<Lsn> {
    let mut tx = wal.begin()?;
    tx.write_page(page, &image(page))?;
    let ticket = wal.submit_async(tx.seal()?).await?; // ordered; it waits only for room in the queue
    Ok(ticket.await?.lsn()) // durable
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("app.db");
    // Opening, closing and dropping a log do I/O, so they stay outside the executor.
    let wal = Wal::open(&path, Options::default())?;

    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let tasks: Vec<_> = (1..=TASKS).map(|page| runtime.spawn(store(wal.clone(), page))).collect();
    let mut lsns = Vec::new();
    for task in tasks {
        lsns.push(runtime.block_on(task)??.get());
    }
    lsns.sort_unstable();
    assert!(lsns.into_iter().eq(1..=u64::from(TASKS)), "each commit has an LSN of its own");
    let metrics = wal.metrics().snapshot();
    println!("{} commits from one thread took {} syncs", metrics.commits(), metrics.syncs());
    drop(wal);

    let wal = Wal::open(&path, Options::default())?;
    let (snapshot, mut found) = (wal.snapshot(), vec![0; PAGE_SIZE]);
    for page in 1..=TASKS {
        snapshot.read_page(page, &mut found)?;
        assert!(found == image(page), "page {page} is not what its task wrote");
    }
    println!("reopened, and found all {TASKS} pages");
    Ok(wal.close()?)
}
