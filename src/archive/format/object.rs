//! What every object is: some numbers, a compressed body, and a hash of both.

use bytes::{Buf, BufMut, Bytes};
use twox_hash::XxHash3_64;

use super::Name;
use crate::Result;
use crate::archive::refused;

const MAGIC: u32 = u32::from_be_bytes(*b"WFAR");
const VERSION: u32 = 1;
const HEADER_LEN: usize = 20;
const HASH_LEN: usize = 8;

/// No body decompresses to more, and no object is longer. Readers take no room beyond these.
pub(in crate::archive) const MAX_BODY_BYTES: usize = 4 << 20;
pub(in crate::archive) const MAX_OBJECT_BYTES: u64 = 5 << 20;

/// One LZ4 block.
#[derive(Clone, Debug, Default)]
pub(in crate::archive) struct Body {
    len: usize,
    block: Bytes,
}

impl Body {
    pub(in crate::archive) fn compress(bytes: &[u8]) -> Body {
        let mut block = if bytes.is_empty() { Vec::new() } else { lz4_flex::block::compress(bytes) };
        block.shrink_to_fit();
        Body { len: bytes.len(), block: block.into() }
    }

    pub(in crate::archive) fn stored_len(&self) -> usize {
        self.block.len()
    }

    pub(in crate::archive) fn decompress(&self, name: Name) -> Result<Vec<u8>> {
        if self.len > MAX_BODY_BYTES {
            return Err(
                name.damaged(format!("would decompress to {} bytes, which no writer makes", self.len))
            );
        }
        let mut bytes = vec![0; self.len];
        let len = if self.block.is_empty() {
            Ok(0)
        } else {
            lz4_flex::block::decompress_into(&self.block, &mut bytes)
        };
        len.is_ok_and(|len| len == self.len)
            .then_some(bytes)
            .ok_or_else(|| name.damaged("does not decompress to its length"))
    }
}

#[derive(Clone, Debug)]
pub(in crate::archive) struct Object<const N: usize> {
    pub(in crate::archive) words: [u64; N],
    pub(in crate::archive) body: Body,
}

impl<const N: usize> Object<N> {
    /// Its bytes, and their hash.
    pub(in crate::archive) fn encode(&self) -> (Bytes, u64) {
        let Body { len, block } = &self.body;
        let mut bytes = Vec::with_capacity(HEADER_LEN + 8 * N + block.len() + HASH_LEN);
        [MAGIC, VERSION, N as u32, *len as u32, block.len() as u32]
            .into_iter()
            .for_each(|field| bytes.put_u32(field));
        self.words.iter().for_each(|word| bytes.put_u64(*word));
        bytes.put_slice(block);
        let hash = XxHash3_64::oneshot(&bytes);
        bytes.put_u64(hash);
        (bytes.into(), hash)
    }

    /// Takes one off the front of `bytes`, with its hash.
    pub(in crate::archive) fn split(name: Name, bytes: &mut Bytes) -> Result<(Object<N>, u64)> {
        let mut header = bytes.get(..HEADER_LEN).ok_or_else(|| name.damaged("is cut short"))?;
        let [magic, version, words, len, stored] = [(); 5].map(|()| header.get_u32());
        if magic != MAGIC {
            return Err(name.damaged("does not start with the bytes \"WFAR\""));
        }
        let hashed = HEADER_LEN as u64 + 8 * u64::from(words) + u64::from(stored);
        if hashed + HASH_LEN as u64 > bytes.len() as u64 {
            return Err(name.damaged("is cut short"));
        }
        let (mut content, hash) = (bytes.split_to(hashed as usize), bytes.get_u64());
        if XxHash3_64::oneshot(&content) != hash {
            return Err(name.damaged("fails its checksum"));
        }
        if version != VERSION {
            return Err(refused(format!(
                "{name} is of version {version}, and this walfold reads version {VERSION}"
            )));
        }
        if words as usize != N {
            return Err(name.misplaced());
        }
        content.advance(HEADER_LEN);
        let words = [(); N].map(|()| content.get_u64());
        Ok((Object { words, body: Body { len: len as usize, block: content } }, hash))
    }

    /// For `bytes` that are just one.
    pub(in crate::archive) fn decode(name: Name, mut bytes: Bytes) -> Result<Object<N>> {
        let (object, _) = Object::split(name, &mut bytes)?;
        if bytes.is_empty() { Ok(object) } else { Err(name.overlong()) }
    }
}
