//! No field of a file or a stream sizes an allocation, even under a right checksum.

use walfold::storage::sim::SimDisk;
use walfold::{CommittedBatch, Error, Lsn, Options, RecoveryMode, Wal, inspect};

use crate::common::put;
use crate::meter::{MIB, Meter};

const PAGE: usize = 512;
const FRAME: usize = 24 + PAGE;
const VALUES: [u32; 8] = [0, 1, 65536, 1 << 24, 1 << 30, 1 << 31, u32::MAX - 1, u32::MAX];

fn options(disk: &SimDisk) -> Options {
    Options::default().storage(disk.clone())
}

fn three_frames(disk: &SimDisk) -> Wal {
    let wal = Wal::open("app.db", options(disk).page_size(PAGE)).unwrap();
    put(&wal, &[(1, 1), (2, 1)]);
    put(&wal, &[(3, 2)]);
    wal
}

fn set(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..at + 4].copy_from_slice(&value.to_be_bytes());
}

/// Gives the header and every frame the little-endian checksum that its bytes call for.
fn mend_log(log: &mut [u8]) {
    let (mut a, mut b) = (0u32, 0u32);
    let mut add = |bytes: &[u8]| {
        for [x, y] in bytes.as_chunks::<4>().0.as_chunks::<2>().0 {
            a = a.wrapping_add(u32::from_le_bytes(*x)).wrapping_add(b);
            b = b.wrapping_add(u32::from_le_bytes(*y)).wrapping_add(a);
        }
        [a.to_be_bytes(), b.to_be_bytes()].concat()
    };
    let sums = add(&log[..24]);
    log[24..32].copy_from_slice(&sums);
    for frame in log[32..].chunks_mut(FRAME) {
        add(&frame[..8]);
        let sums = add(&frame[24..]);
        frame[16..24].copy_from_slice(&sums);
    }
}

/// Everything that reads the log, up to folding it. The database is sparse, so any size is cheap.
fn use_log(disk: &SimDisk) -> walfold::Result<()> {
    inspect(disk, "app.db-wal")?;
    let wal = Wal::open("app.db", options(disk).recovery(RecoveryMode::Salvage))?;
    let (snapshot, mut page) = (wal.snapshot(), vec![0; wal.page_size()]);
    snapshot.read_page(snapshot.page_count(), &mut page)?;
    let first = wal.durable_lsn().get() - wal.recovery_report().commits();
    let tail = wal.tail(Lsn::new(first));
    wal.close()?;
    tail?.try_for_each(|batch| batch.map(drop))
}

#[test]
fn forged_header_and_frame_fields_cause_no_large_allocation() {
    let meter = Meter::take();
    let honest = SimDisk::new(1);
    drop(three_frames(&honest));
    let log = honest.contents("app.db-wal").unwrap()[..32 + 3 * FRAME].to_vec();
    let baseline = meter.measure(|| use_log(&honest.fork()).unwrap()).1.peak;

    let frame_fields = (0..3).flat_map(|n| [0, 4, 8].map(|field| 32 + n * FRAME + field));
    let mut believed = 0;
    for at in (0..24).step_by(4).chain(frame_fields) {
        for value in VALUES {
            for database in [&[][..], &[0; PAGE]] {
                let (disk, mut log) = (SimDisk::new(1), log.clone());
                set(&mut log, at, value);
                mend_log(&mut log);
                disk.set_contents("app.db", database);
                disk.set_contents("app.db-wal", &log);
                believed +=
                    inspect(&disk, "app.db-wal").is_ok_and(|log| log.page_count() == Some(u32::MAX)) as u32;
                let (result, usage) = meter.measure(|| use_log(&disk));
                assert!(usage.peak < baseline + MIB, "{value} at {at}: {usage:?}, {result:?}");
            }
        }
    }
    assert!(believed > 0, "the forgeries do not get past the checksums");
}

#[test]
fn forged_fields_of_an_encoded_batch_cause_no_large_allocation() {
    const FRAME_COUNT: usize = 28;
    let meter = Meter::take();
    let (wal, mut honest) = (three_frames(&SimDisk::new(1)), Vec::new());
    wal.tail(Lsn::ZERO).unwrap().next().unwrap().unwrap().encode(&mut honest).unwrap();

    for at in (0..32).step_by(4).chain([36, 40 + PAGE]) {
        for value in VALUES {
            let (mut bytes, end) = (honest.clone(), honest.len() - 4);
            set(&mut bytes, at, value);
            let header = crc32c::crc32c(&bytes[..32]);
            let whole = crc32c::crc32c_append(header, &bytes[36..end]);
            set(&mut bytes, 32, header);
            set(&mut bytes, end, whole);

            let (decoded, usage) = meter.measure(|| CommittedBatch::decode(&bytes[..], u64::MAX));
            assert!(usage.peak < MIB / 4, "{value} at {at}: {usage:?}");
            if at == FRAME_COUNT && value > 2 {
                let error = decoded.unwrap_err();
                assert!(
                    matches!(error, Error::InvalidEncoding { .. }) && error.to_string().contains("cut short")
                );
            }
        }
    }
}
