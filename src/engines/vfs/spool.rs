//! A file that only one connection sees: its journal, or its own log. No crash needs it.

use super::codes::{IOERR_NOMEM, IOERR_SHORT_READ};
use super::failure::{Failure, Outcome};
use crate::storage::{Overflow, TemporaryFile};

/// What stays in memory, if the rest has somewhere to go.
const MEMORY_BYTES: usize = 8 << 20;
/// What is kept between transactions.
pub(super) const IDLE_BYTES: usize = 64 << 10;

#[derive(Debug)]
pub(super) struct Spool {
    memory: Vec<u8>,
    /// With the bytes that have been written to it. They follow [`MEMORY_BYTES`] in memory.
    file: Option<(TemporaryFile, u64)>,
    overflow: Overflow,
}

impl Spool {
    pub(super) fn new(overflow: Overflow) -> Spool {
        Spool { memory: Vec::new(), file: None, overflow }
    }

    pub(super) fn len(&self) -> u64 {
        self.memory.len() as u64 + self.file.as_ref().map_or(0, |(_, len)| *len)
    }

    /// Past its end come zeros, and `SQLITE_IOERR_SHORT_READ`.
    pub(super) fn read(&self, buf: &mut [u8], offset: u64) -> Outcome {
        let (found, missing) = buf.split_at_mut(clamp(self.len().saturating_sub(offset), buf.len()));
        let held = &self.memory[clamp(offset, self.memory.len())..];
        let (near, far) = found.split_at_mut(found.len().min(held.len()));
        near.copy_from_slice(&held[..near.len()]);
        if let Some((file, _)) = self.file.as_ref().filter(|_| !far.is_empty()) {
            file.read(far, offset + near.len() as u64 - MEMORY_BYTES as u64)?;
        }
        missing.fill(0);
        if missing.is_empty() { Ok(()) } else { Err(Failure::Code(IOERR_SHORT_READ)) }
    }

    /// The bytes at `offset`, by way of `buf` unless they are in memory.
    pub(super) fn fetch<'a>(&'a self, offset: u64, len: usize, buf: &'a mut Vec<u8>) -> Outcome<&'a [u8]> {
        if let Some(bytes) = self.memory[clamp(offset, self.memory.len())..].get(..len) {
            return Ok(bytes);
        }
        buf.resize(len, 0);
        self.read(buf, offset).map(|()| &buf[..])
    }

    pub(super) fn write(&mut self, bytes: &[u8], offset: u64) -> Outcome {
        let end = offset + bytes.len() as u64;
        if offset == self.len() && end <= self.memory.capacity().min(MEMORY_BYTES) as u64 {
            self.memory.extend_from_slice(bytes);
            return Ok(());
        }
        if end > MEMORY_BYTES as u64 && self.file.is_none() {
            self.file = self.overflow.create()?.map(|file| (file, 0));
        }
        let in_memory = clamp(end, if self.file.is_some() { MEMORY_BYTES } else { usize::MAX });
        if self.memory.len() < in_memory {
            self.memory.try_reserve(in_memory - self.memory.len()).map_err(|_| Failure::Code(IOERR_NOMEM))?;
            self.memory.resize(in_memory, 0);
        }
        let place = &mut self.memory[clamp(offset, in_memory)..in_memory];
        let (near, far) = bytes.split_at(place.len());
        place.copy_from_slice(near);
        if let Some((file, len)) = self.file.as_mut().filter(|_| !far.is_empty()) {
            file.write(far, offset + near.len() as u64 - MEMORY_BYTES as u64)?;
            *len = (end - MEMORY_BYTES as u64).max(*len);
        }
        Ok(())
    }

    pub(super) fn truncate(&mut self, size: u64) {
        match (&mut self.file, size.checked_sub(MEMORY_BYTES as u64)) {
            (Some((_, len)), Some(rest)) => *len = rest.min(*len),
            _ => {
                self.file = None;
                self.memory.truncate(clamp(size, usize::MAX));
                self.memory.shrink_to(IDLE_BYTES);
            }
        }
    }
}

fn clamp(bytes: u64, most: usize) -> usize {
    usize::try_from(bytes).map_or(most, |bytes| bytes.min(most))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_back_as_a_file_would_on_both_sides_of_its_memory() {
        for overflow in [Overflow::Nowhere, Overflow::TemporaryFolder] {
            let (mut rng, mut spool, mut model) =
                (fastrand::Rng::with_seed(1), Spool::new(overflow), Vec::new());
            for _ in 0..2000 {
                let (at, len) = (MEMORY_BYTES - 20_000 + rng.usize(..40_000), rng.usize(1..9000));
                let mut bytes = vec![rng.u8(1..); len];
                match rng.u8(..9) {
                    0 => {
                        spool.truncate(at as u64);
                        model.truncate(at);
                    }
                    1..5 => {
                        // SQLite leaves no gap behind a cut that it does not fill before it reads there.
                        let at = if model.is_empty() { at } else { at.min(model.len()) };
                        spool.write(&bytes, at as u64).unwrap();
                        model.resize(model.len().max(at + len), 0);
                        model[at..at + len].copy_from_slice(&bytes);
                    }
                    _ => {
                        assert_eq!(spool.read(&mut bytes, at as u64).is_ok(), at + len <= model.len());
                        assert!(
                            bytes.iter().eq(model.iter().skip(at).chain(std::iter::repeat(&0)).take(len))
                        );
                    }
                }
                assert_eq!(spool.len(), model.len() as u64);
            }
        }
    }
}
