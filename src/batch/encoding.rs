//! A [`CommittedBatch`] as bytes. `docs/formats.md` has the layout.
//!
//! The header has a CRC of its own, so that no length is believed before it is checked.

use std::io::{self, Read, Write};
use std::path::Path;

use crc32c::{crc32c, crc32c_append};

use super::{CommittedBatch, Staging, check_transaction_size};
use crate::error::{Error, Result};
use crate::format::PageSize;
use crate::lsn::Lsn;
use crate::storage::Overflow;

const MAGIC: u32 = u32::from_be_bytes(*b"WFLD");
/// The versions.
const PLAIN: u32 = 1;
const COMPRESSED: u32 = 2;
const HEADER_WORDS: usize = 8;

impl CommittedBatch {
    /// Writes the batch as versioned bytes guarded by CRC32C. Batches can follow one another on
    /// a stream, or go into a `Vec<u8>`. `out` is not flushed.
    ///
    /// # Errors
    /// [`Error::Io`] if `out` fails.
    pub fn encode(&self, out: impl Write) -> Result<()> {
        self.encode_as(PLAIN, out, |image, put| put(image))
    }

    /// As [`encode`](Self::encode), with each page compressed by LZ4. The two kinds can be mixed on a stream.
    /// Whoever decodes it needs the feature `lz4` too.
    ///
    /// # Errors
    /// [`Error::Io`] if `out` fails.
    #[cfg(feature = "lz4")]
    pub fn encode_compressed(&self, out: impl Write) -> Result<()> {
        self.encode_as(COMPRESSED, out, |image, put| {
            let block = lz4_flex::block::compress(image);
            let stored = if block.len() < image.len() { &block } else { image };
            put(&(stored.len() as u32).to_be_bytes()).and_then(|()| put(stored))
        })
    }

    fn encode_as(
        &self,
        version: u32,
        mut out: impl Write,
        put_page: impl Fn(&[u8], &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
    ) -> Result<()> {
        let frames = &self.commit.frames;
        let header: [u32; HEADER_WORDS] = [
            MAGIC,
            version,
            self.database_id,
            (self.lsn.get() >> 32) as u32,
            self.lsn.get() as u32,
            frames.page_size().bytes() as u32,
            self.commit.page_count,
            frames.len() as u32,
        ];
        let header = header.map(u32::to_be_bytes);
        let mut put = |bytes: &[u8]| out.write_all(bytes).map_err(|e| stream_error("write", e));
        let mut crc = crc32c(header.as_flattened());
        put(header.as_flattened())?;
        put(&crc.to_be_bytes())?;
        let mut buf = Vec::new();
        for (slot, page) in frames.numbers().iter().enumerate() {
            let mut put = |part: &[u8]| {
                crc = crc32c_append(crc, part);
                put(part)
            };
            put(&page.to_be_bytes())?;
            put_page(frames.fetch(slot, &mut buf)?, &mut put)?;
        }
        put(&crc.to_be_bytes())
    }

    /// Reads one batch, and not a byte more; `None` if `input` ends before one starts. It takes room
    /// only as bytes arrive, up to `max_bytes` of pages: 16 MiB in memory, and the rest in a file with no
    /// name in the system's temporary folder, if that has room.
    ///
    /// # Errors
    /// [`Error::InvalidEncoding`] for damaged or cut input, [`Error::TransactionTooLarge`] above
    /// `max_bytes`, and [`Error::Io`] if `input` or that file fails. The stream is then out of step: reconnect.
    pub fn decode(mut input: impl Read, max_bytes: u64) -> Result<Option<CommittedBatch>> {
        let mut header = [[0; 4]; HEADER_WORDS];
        let (first, rest) = header.as_flattened_mut().split_at_mut(1);
        match input.read_exact(first) {
            Err(e) if e.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
            other => other.map_err(|e| stream_error("read", e))?,
        }
        fill(&mut input, rest)?;
        let [magic, version, database_id, high, low, page_size, page_count, frames] =
            header.map(u32::from_be_bytes);
        if magic != MAGIC {
            return Err(invalid("it does not start with the bytes \"WFLD\""));
        }
        let take_page = match version {
            PLAIN => |take: Take<'_>, image: &mut [u8]| take(image),
            #[cfg(feature = "lz4")]
            COMPRESSED => take_compressed,
            #[cfg(not(feature = "lz4"))]
            COMPRESSED => return Err(invalid("it is compressed, which needs the feature `lz4`")),
            _ => return Err(invalid(format!("its version is {version}, and this walfold reads 1 and 2"))),
        };
        let mut crc = crc32c(header.as_flattened());
        if read_word(&mut input)? != crc {
            return Err(invalid("its header fails its CRC"));
        }
        let page_size =
            PageSize::new(page_size as usize).map_err(|_| invalid("its page size is impossible"))?;
        check_transaction_size(page_size.times(frames), max_bytes)?;

        let (mut staging, mut overflow) = (Staging::new(page_size), Overflow::TemporaryFolder);
        let mut image = vec![0; page_size.bytes()];
        for _ in 0..frames {
            let page = read_word(&mut input)?;
            crc = crc32c_append(crc, &page.to_be_bytes());
            take_page(
                &mut |part| fill(&mut input, part).map(|()| crc = crc32c_append(crc, part)),
                &mut image,
            )?;
            match staging.put(page, &image, max_bytes, &overflow) {
                // Otherwise a follower with a small temporary folder could never get past this batch.
                Err(error) if error.is_disk_full() => {
                    (staging, overflow) = (staging.into_memory()?, Overflow::Nowhere);
                    staging.put(page, &image, max_bytes, &overflow)
                }
                staged => staged,
            }
            .map_err(unless_io)?;
        }
        if read_word(&mut input)? != crc {
            return Err(invalid("its pages fail their CRC"));
        }
        if staging.frames().len() != frames as usize {
            return Err(invalid("it holds a page twice"));
        }
        let lsn = Lsn::new(u64::from(high) << 32 | u64::from(low));
        Ok(Some(CommittedBatch { database_id, lsn, commit: staging.seal_at(page_count).map_err(unless_io)? }))
    }
}

/// Fills its argument from the stream.
type Take<'a> = &'a mut dyn FnMut(&mut [u8]) -> Result<()>;

#[cfg(feature = "lz4")]
fn take_compressed(take: Take<'_>, image: &mut [u8]) -> Result<()> {
    let mut len = [0; 4];
    take(&mut len)?;
    let len = u32::from_be_bytes(len) as usize;
    if len == image.len() {
        return take(image);
    }
    if len < image.len() {
        let mut block = vec![0; len];
        take(&mut block)?;
        if lz4_flex::block::decompress_into(&block, image).is_ok_and(|len| len == image.len()) {
            return Ok(());
        }
    }
    Err(invalid("a page does not decompress to the page size"))
}

fn read_word(input: &mut impl Read) -> Result<u32> {
    let mut word = [0; 4];
    fill(input, &mut word).map(|()| u32::from_be_bytes(word))
}

fn fill(input: &mut impl Read, buf: &mut [u8]) -> Result<()> {
    input.read_exact(buf).map_err(|e| match e.kind() {
        io::ErrorKind::UnexpectedEof => invalid("it is cut short"),
        _ => stream_error("read", e),
    })
}

fn invalid(reason: impl ToString) -> Error {
    Error::InvalidEncoding { reason: reason.to_string() }
}

fn unless_io(error: Error) -> Error {
    if matches!(error, Error::Io { .. }) { error } else { invalid(error) }
}

fn stream_error(action: &'static str, source: io::Error) -> Error {
    Error::io(action, Path::new("the batch stream"), source)
}
