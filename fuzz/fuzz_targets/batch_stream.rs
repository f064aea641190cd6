//! A stream of encoded batches, with CRCs that hold whatever the fields say, through
//! `CommittedBatch::decode` into a follower. What is refused changes nothing.
#![no_main]

use arbitrary::Arbitrary;
use crc32c::{crc32c, crc32c_append};
use libfuzzer_sys::fuzz_target;
use walfold::storage::sim::{SimDisk, Survival};
use walfold::{CheckpointMode, CommittedBatch, Error, Options, Wal};
use walfold_fuzz::DATABASE;
use walfold_fuzz::forge::{Damage, Number, image, page_size};
use walfold_fuzz::reference::{Commit, Database};

/// The follower takes less than the decoder does, so that both limits are met.
const DECODER_LIMIT: u64 = 256 << 10;
const FOLLOWER_LIMIT: u64 = 64 << 10;

#[derive(Arbitrary, Debug)]
struct Input {
    page_size: u8,
    checkpoint_after: u8,
    damage: Option<Damage>,
    messages: Vec<Message>,
}

#[derive(Arbitrary, Debug)]
enum Message {
    Forged {
        page_count: Number,
        frames: Vec<(Number, u8)>,
        /// Replaces a word of the header, which is otherwise right for the next commit.
        odd_word: Option<(u8, Number)>,
        /// Makes it compressed, with these bytes at the start of each block.
        block_start: Option<Vec<u8>>,
    },
    Raw(Vec<u8>),
}

impl Message {
    fn encode(&self, lsn: u32, page_size: usize, out: &mut Vec<u8>) {
        let (page_count, frames, odd_word, block_start) = match self {
            Message::Forged { page_count, frames, odd_word, block_start } => {
                (page_count, frames, odd_word, block_start)
            }
            Message::Raw(bytes) => return out.extend(bytes),
        };
        let (magic, frames) = (u32::from_be_bytes(*b"WFLD"), &frames[..frames.len().min(8)]);
        let mut header = [
            magic,
            1 + u32::from(block_start.is_some()),
            7,
            0,
            lsn,
            page_size as u32,
            page_count.get(),
            frames.len() as u32,
        ];
        if let Some((index, word)) = odd_word {
            header[usize::from(index % 8)] = word.get();
        }
        let header = header.map(u32::to_be_bytes).concat();
        let frame = |(page, fill): &(Number, u8)| {
            let mut stored = image(page_size, *fill);
            if let Some(start) = block_start {
                let mut block = lz4_flex::block::compress(&stored);
                block.iter_mut().zip(start).for_each(|(byte, forged)| *byte = *forged);
                stored = [&(block.len() as u32).to_be_bytes()[..], &block].concat();
            }
            [&page.get().to_be_bytes()[..], &stored].concat()
        };
        let body: Vec<u8> = frames.iter().flat_map(frame).collect();
        let crcs = [crc32c(&header), crc32c_append(crc32c(&header), &body)].map(u32::to_be_bytes);
        out.extend([&header[..], &crcs[0], &body, &crcs[1]].concat());
    }
}

fuzz_target!(|input: Input| {
    let mut stream = Vec::new();
    for (lsn, message) in (1..=16).zip(&input.messages) {
        message.encode(lsn, page_size(input.page_size), &mut stream);
    }
    input.damage.iter().for_each(|damage| damage.apply(&mut stream));

    let options = |disk: SimDisk| {
        Options::default().storage(disk).database_id(1).follower(true).max_transaction_bytes(FOLLOWER_LIMIT)
    };
    let disk = SimDisk::new(0);
    let wal = Wal::open(DATABASE, options(disk.clone())).unwrap();
    let (mut rest, mut database) = (&stream[..], Database::new(wal.page_size(), &[], &[]));
    while let Some(batch) = decode(&mut rest) {
        apply(&wal, &batch, &mut database);
        if batch.lsn().get() == u64::from(input.checkpoint_after % 8) {
            wal.checkpoint(CheckpointMode::Restart).unwrap();
        }
        database.check(&wal.snapshot());
    }
    let reopened = Wal::open(DATABASE, options(disk.crash_image(0, Survival::Nothing))).unwrap();
    assert_eq!(reopened.snapshot().position(), wal.snapshot().position());
    database.check(&reopened.snapshot());
});

/// Whatever decodes must encode to the very bytes that were read, unless those were compressed.
fn decode(rest: &mut &[u8]) -> Option<CommittedBatch> {
    let before = *rest;
    match CommittedBatch::decode(&mut *rest, DECODER_LIMIT) {
        Ok(Some(batch)) => {
            let mut encoded = Vec::new();
            batch.encode(&mut encoded).unwrap();
            assert!(before[7] == 2 || encoded == before[..before.len() - rest.len()]);
            let (mut compressed, mut again) = (Vec::new(), Vec::new());
            batch.encode_compressed(&mut compressed).unwrap();
            CommittedBatch::decode(&compressed[..], DECODER_LIMIT)
                .unwrap()
                .unwrap()
                .encode(&mut again)
                .unwrap();
            assert!(again == encoded);
            assert!(batch.frames().map(|frame| frame.image().len() as u64).sum::<u64>() <= DECODER_LIMIT);
            return Some(batch);
        }
        Ok(None) => assert!(before.is_empty(), "a cut stream passes for a whole one"),
        Err(Error::InvalidEncoding { .. } | Error::TransactionTooLarge { .. }) => {}
        Err(error) => panic!("{error}"),
    }
    None
}

fn apply(wal: &Wal, batch: &CommittedBatch, database: &mut Database) {
    let identity = || (wal.snapshot().position(), wal.page_size());
    let before = identity();
    match wal.apply(batch) {
        Ok(Some(ticket)) => {
            assert_eq!(ticket.wait().unwrap().lsn().get(), before.0.lsn().get() + 1);
            assert_eq!(wal.snapshot().position(), batch.position());
            let frames = batch.frames().map(|frame| (frame.page_number(), frame.image())).collect();
            database.page_size = wal.page_size();
            return database.apply(&Commit { frames, page_count: batch.page_count() });
        }
        Ok(None) => assert!(batch.lsn() <= before.0.lsn(), "a new commit passes for a repeat"),
        Err(Error::Gap { .. }) => {
            let is_ours = batch.position().database_id() == before.0.database_id();
            assert!(!is_ours || batch.lsn().get() > before.0.lsn().get() + 1, "there is no gap");
        }
        Err(Error::WrongPageLength { .. } | Error::TransactionTooLarge { .. }) => {}
        Err(error) => panic!("{error}"),
    }
    assert_eq!(identity(), before, "a batch that was not taken changed the follower");
}
