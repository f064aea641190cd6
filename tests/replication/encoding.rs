//! Batches as bytes: what is whole comes back, and nothing else does.

use std::io::{self, ErrorKind, Read};

use walfold::storage::sim::SimDisk;
use walfold::{CommittedBatch, Error, Lsn, Result, Wal};

use crate::common::put;
use crate::rig::{PAGE, encoded, history, leader, options};

const HEADER: usize = 32;

fn decode(input: impl Read) -> Result<Option<CommittedBatch>> {
    CommittedBatch::decode(input, 1 << 20)
}

/// A commit of pages 1 and 3.
fn sample() -> Vec<u8> {
    let wal = leader();
    put(&wal, &[(1, 1), (3, 3)]);
    encoded(&history(&wal, Lsn::ZERO)[0])
}

/// The sample with the word at `offset` replaced, and CRCs to match.
fn rewritten(offset: usize, word: u32) -> Vec<u8> {
    let mut bytes = sample();
    bytes[offset..offset + 4].copy_from_slice(&word.to_be_bytes());
    let (crc, end) = (crc32c::crc32c(&bytes[..HEADER]), bytes.len() - 4);
    bytes[HEADER..HEADER + 4].copy_from_slice(&crc.to_be_bytes());
    let crc = crc32c::crc32c_append(crc, &bytes[HEADER + 4..end]);
    bytes[end..].copy_from_slice(&crc.to_be_bytes());
    bytes
}

#[test]
fn a_stream_of_batches_of_any_page_size_comes_back_as_it_went() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut sent = Vec::new();
    for size in (9..=16).map(|power| 1 << power) {
        let wal = Wal::open("app.db", options(&SimDisk::new(1)).page_size(size)).unwrap();
        for _ in 0..3 {
            let (mut tx, mut image) = (wal.begin().unwrap(), vec![0; size]);
            for _ in 0..rng.u32(1..5) {
                rng.fill(&mut image);
                tx.write_page(rng.u32(1..10), &image).unwrap();
            }
            wal.commit(tx.seal().unwrap()).unwrap();
        }
        sent.extend(history(&wal, Lsn::ZERO));
    }
    let stream: Vec<u8> = sent.iter().flat_map(encoded).collect();
    let mut rest = &stream[..];
    for batch in sent {
        let back = decode(&mut rest).unwrap().unwrap();
        assert_eq!((back.position(), back.page_count()), (batch.position(), batch.page_count()));
        assert!(back.frames().eq(batch.frames()));
    }
    assert!(decode(&mut rest).unwrap().is_none());
}

#[test]
fn version_one_has_this_layout() {
    let wal = Wal::open("app.db", options(&SimDisk::new(1)).page_size(PAGE).database_id(7)).unwrap();
    put(&wal, &[(3, 9)]);
    let words = [1, 7, 0, 1, PAGE as u32, 3, 1].map(u32::to_be_bytes);
    let header = [b"WFLD", words.as_flattened()].concat();
    let frame = [&3u32.to_be_bytes()[..], &[9; PAGE]].concat();
    let crcs = [&header, &[&header[..], &frame].concat()].map(|bytes| crc32c::crc32c(bytes).to_be_bytes());
    assert_eq!(encoded(&history(&wal, Lsn::ZERO)[0]), [&header[..], &crcs[0], &frame, &crcs[1]].concat());
}

#[test]
fn every_cut_is_refused() {
    let bytes = sample();
    for len in 1..bytes.len() {
        let error = decode(&bytes[..len]).unwrap_err();
        assert!(matches!(&error, Error::InvalidEncoding { reason, .. } if reason.contains("cut")), "{len}");
    }
}

#[test]
fn every_flipped_bit_is_refused() {
    let mut bytes = sample();
    for bit in 0..bytes.len() * 8 {
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert!(matches!(decode(&bytes[..]), Err(Error::InvalidEncoding { .. })), "bit {bit}");
        bytes[bit / 8] ^= 1 << (bit % 8);
    }
    assert!(decode(&bytes[..]).unwrap().is_some());
}

#[test]
fn an_oversized_batch_is_refused_before_its_pages_are_read() {
    let bytes = sample();
    assert!(CommittedBatch::decode(&bytes[..], 2 * PAGE as u64).is_ok());
    let mut rest = &bytes[..];
    let refused = CommittedBatch::decode(&mut rest, 2 * PAGE as u64 - 1);
    assert!(matches!(refused, Err(Error::TransactionTooLarge { bytes: 1024, limit: 1023, .. })));
    assert_eq!(rest.len(), bytes.len() - HEADER - 4);

    // Two terabytes: it would abort if it were allocated on the header's word.
    let huge = rewritten(28, u32::MAX);
    assert!(matches!(decode(&huge[..]), Err(Error::TransactionTooLarge { .. })));
    assert!(matches!(CommittedBatch::decode(&huge[..], u64::MAX), Err(Error::InvalidEncoding { .. })));
}

#[test]
fn nonsense_under_a_good_crc_is_refused_with_its_reason() {
    let first_page = HEADER + 4;
    let cases = [
        (0, 0, "WFLD"),
        (4, 3, "version is 3"),
        (20, 1000, "page size"),
        (24, 2, "beyond"),
        (first_page, 0, "page 0"),
        (first_page, 3, "twice"),
    ];
    for (offset, word, says) in cases {
        let error = decode(&rewritten(offset, word)[..]).unwrap_err();
        assert!(matches!(&error, Error::InvalidEncoding { reason, .. } if reason.contains(says)), "{error}");
    }
    assert_eq!(decode(&rewritten(first_page, 2)[..]).unwrap().unwrap().frames().len(), 2);
}

/// Gives a few bytes at a time, is interrupted often, and fails at its end.
struct Trickle<'a>(&'a [u8], fastrand::Rng);

impl Read for Trickle<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        match self.1.usize(..4).min(buf.len()) {
            _ if self.0.is_empty() => Err(ErrorKind::ConnectionReset.into()),
            0 => Err(ErrorKind::Interrupted.into()),
            len => self.0.read(&mut buf[..len]),
        }
    }
}

#[test]
fn short_reads_are_harmless_and_a_failed_stream_is_not_taken_for_its_end() {
    let bytes = sample();
    let trickle = |len| Trickle(&bytes[..len], fastrand::Rng::with_seed(1));
    let batch = decode(trickle(bytes.len())).unwrap().unwrap();
    assert_eq!(encoded(&batch), bytes);
    for len in [0, 1, HEADER, bytes.len() - 1] {
        assert_eq!(decode(trickle(len)).unwrap_err().io_kind(), Some(ErrorKind::ConnectionReset));
        assert_eq!(batch.encode(&mut vec![0; len][..]).unwrap_err().io_kind(), Some(ErrorKind::WriteZero));
    }
}

#[cfg(feature = "lz4")]
#[test]
fn compressed_batches_mix_with_plain_ones_and_refuse_every_cut_and_flipped_bit() {
    let (wal, mut noise) = (leader(), [0; PAGE]);
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let mut tx = wal.begin().unwrap();
    [(1, [1; PAGE]), (3, noise)].into_iter().for_each(|(page, image)| tx.write_page(page, &image).unwrap());
    wal.commit(tx.seal().unwrap()).unwrap();
    let (batch, mut bytes) = (history(&wal, Lsn::ZERO).remove(0), Vec::new());
    batch.encode_compressed(&mut bytes).unwrap();
    assert!(bytes.len() < PAGE + 80 && bytes[4..8] == [0, 0, 0, 2]);

    let stream = [&bytes[..], &encoded(&batch), &bytes].concat();
    let mut rest = &stream[..];
    (0..3).for_each(|_| assert_eq!(encoded(&decode(&mut rest).unwrap().unwrap()), encoded(&batch)));
    assert!(matches!(
        CommittedBatch::decode(&bytes[..], PAGE as u64),
        Err(Error::TransactionTooLarge { .. })
    ));
    (1..bytes.len())
        .for_each(|len| assert!(matches!(decode(&bytes[..len]), Err(Error::InvalidEncoding { .. }))));
    for bit in 0..bytes.len() * 8 {
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert!(matches!(decode(&bytes[..]), Err(Error::InvalidEncoding { .. })), "bit {bit}");
        bytes[bit / 8] ^= 1 << (bit % 8);
    }
}
