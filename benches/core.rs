//! Criterion benchmarks of walfold's own steps, through the public API. The comparisons with other
//! logs are in `benches/peers`.

use std::hint::black_box;
use std::time::Instant;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use walfold::storage::OsStorage;
use walfold::{FrameSubmission, Options, TransactionFrameBatch, Wal};

/// On the build's disk, since the system's temporary folder may be in memory.
fn scratch() -> tempfile::TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn random_page(size: usize) -> Vec<u8> {
    let mut page = vec![0; size];
    fastrand::Rng::with_seed(1).fill(&mut page);
    page
}

fn batch(page: &[u8], pages: u32) -> TransactionFrameBatch {
    TransactionFrameBatch::seal(page.len(), pages, (1..=pages).map(|n| FrameSubmission::new(n, page)))
        .unwrap()
}

/// A database whose log holds `commits` commits of `pages` pages.
fn logged(dir: &tempfile::TempDir, page: &[u8], commits: u32, pages: u32) -> std::path::PathBuf {
    let path = dir.path().join("bench.db");
    let wal = Wal::open(&path, Options::default().page_size(page.len()).checkpoint_bytes(None)).unwrap();
    (0..commits).for_each(|_| drop(wal.submit(batch(page, pages)).unwrap()));
    path
}

/// The checksum is not public. Inspecting a small cached log is a read and the checksum.
fn checksum(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("checksum");
    for size in [512, 4096, 65536] {
        let dir = scratch();
        let log = logged(&dir, &random_page(size), 1, (256 << 10) / size as u32).with_extension("db-wal");
        group.throughput(Throughput::Bytes(256 << 10));
        group.bench_function(BenchmarkId::from_parameter(size), |b| {
            b.iter(|| walfold::inspect(&OsStorage::new(), &log).unwrap());
        });
    }
}

fn sealing(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("sealing");
    let page = random_page(4096);
    for pages in [1, 16, 256] {
        group.throughput(Throughput::Bytes(4096 * u64::from(pages)));
        group.bench_function(BenchmarkId::from_parameter(pages), |b| {
            b.iter(|| batch(black_box(&page), pages))
        });
    }
}

fn commit(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("commit");
    let (dir, page) = (scratch(), random_page(4096));
    let wal = Wal::open(dir.path().join("bench.db"), Options::default()).unwrap();
    for writers in [1, 4, 16] {
        group.throughput(Throughput::Elements(writers));
        group.bench_function(BenchmarkId::from_parameter(writers), |b| {
            b.iter_custom(|commits| {
                let start = Instant::now();
                std::thread::scope(|scope| {
                    for _ in 0..writers {
                        scope.spawn(|| {
                            (0..commits).try_for_each(|_| wal.commit(batch(&page, 1)).map(drop)).unwrap()
                        });
                    }
                });
                start.elapsed()
            });
        });
    }
}

fn recovery(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("recovery");
    let dir = scratch();
    let path = logged(&dir, &random_page(4096), 1024, 16);
    group.throughput(Throughput::Bytes(1024 * 16 * 4120)).sample_size(20);
    group.bench_function("64 MiB", |b| b.iter(|| Wal::open(&path, Options::default()).unwrap()));
}

criterion_group!(benches, checksum, sealing, commit, recovery);
criterion_main!(benches);
