//! The bytes of one sparse file, shared between copies until one of them writes.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub(super) const SECTOR: usize = 512;
pub(super) const BLOCK: u64 = 4096;

/// A log's fill repeats after this many blocks. Such blocks are kept once, so reserved room takes no memory.
const PERIOD: u64 = 64;

pub(super) type Block = Arc<[u8; BLOCK as usize]>;

/// Splits a byte range into block indexes, each with the range inside that block.
pub(super) fn spans(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    let end = offset + len as u64;
    let indexes = if len == 0 { 0..0 } else { offset / BLOCK..end.div_ceil(BLOCK) };
    indexes.map(move |index| {
        let base = index * BLOCK;
        (index, offset.saturating_sub(base) as usize..(end - base).min(BLOCK) as usize)
    })
}

#[derive(Clone, Default)]
pub(super) struct Blocks {
    map: Arc<BTreeMap<u64, Block>>,
    len: u64,
}

impl Blocks {
    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn allocated(&self) -> u64 {
        self.map.len() as u64
    }

    pub(super) fn is_allocated(&self, index: u64) -> bool {
        self.map.contains_key(&index)
    }

    pub(super) fn read(&self, buf: &mut [u8], offset: u64) -> usize {
        let count = self.len.saturating_sub(offset).min(buf.len() as u64) as usize;
        let mut done = 0;
        for (index, span) in spans(offset, count) {
            let out = &mut buf[done..done + span.len()];
            done += span.len();
            match self.map.get(&index) {
                Some(block) => out.copy_from_slice(&block[span]),
                None => out.fill(0),
            }
        }
        count
    }

    /// Changes part of one block and returns the whole of it. The length stays.
    pub(super) fn write(&mut self, index: u64, at: usize, bytes: &[u8]) -> &Block {
        let earlier = index.checked_sub(PERIOD).and_then(|earlier| self.map.get(&earlier));
        if let Some(same) = earlier.filter(|block| block[..] == *bytes).cloned() {
            return Arc::make_mut(&mut self.map).entry(index).insert_entry(same).into_mut();
        }
        let block = self.block_mut(index);
        Arc::make_mut(block)[at..at + bytes.len()].copy_from_slice(bytes);
        block
    }

    /// Takes the sectors of `from` whose bits are set in `sectors`. The length stays.
    pub(super) fn copy_sectors(&mut self, index: u64, from: &Block, sectors: u8) {
        if sectors == u8::MAX {
            Arc::make_mut(&mut self.map).insert(index, Arc::clone(from));
        } else if sectors != 0 {
            let block = Arc::make_mut(self.block_mut(index));
            for at in (0..8).filter(|n| sectors >> n & 1 == 1).map(|n| n * SECTOR) {
                block[at..at + SECTOR].copy_from_slice(&from[at..at + SECTOR]);
            }
        }
    }

    pub(super) fn grow(&mut self, len: u64) {
        self.len = self.len.max(len);
    }

    /// Sets the length and forgets all past it, so that a later extension reads as zeros.
    pub(super) fn cut(&mut self, len: u64) {
        self.len = len;
        let first_gone = len.div_ceil(BLOCK);
        if self.map.range(first_gone..).next().is_some() {
            Arc::make_mut(&mut self.map).split_off(&first_gone);
        }
        let (index, at) = (len / BLOCK, (len % BLOCK) as usize);
        let zeros = &[0; BLOCK as usize][at..];
        if self.map.get(&index).is_some_and(|block| block[at..] != *zeros) {
            self.write(index, at, zeros);
        }
    }

    /// Inverts the bits of `mask` in one byte, if the file is that long.
    pub(super) fn flip(&mut self, offset: u64, mask: u8) {
        if offset < self.len {
            Arc::make_mut(self.block_mut(offset / BLOCK))[(offset % BLOCK) as usize] ^= mask;
        }
    }

    fn block_mut(&mut self, index: u64) -> &mut Block {
        Arc::make_mut(&mut self.map).entry(index).or_insert_with(|| Arc::new([0; BLOCK as usize]))
    }
}
