//! What sealing works out for each page, so that the flusher need not look at it.

use crc32c::crc32c;

use super::{ByteOrder, Checksum};

const SECTOR: usize = 512;

#[derive(Clone, Copy, Debug)]
pub(crate) struct PageSums {
    /// SQLite's little-endian checksum, from a zero seed.
    pub(crate) linear: Checksum,
    pub(crate) crc: u32,
    pub(crate) regular: bool,
}

impl PageSums {
    pub(crate) fn of(page: &[u8]) -> PageSums {
        let linear = Checksum::of_page(ByteOrder::Little, page);
        PageSums { linear, crc: crc32c(page), regular: is_regular(page) }
    }
}

/// Whether SQLite's checksum could miss a tear between this page and zeros, or another such page.
///
/// The sum is linear modulo 2³², with Fibonacci weights, whose runs add up to multiples of high powers
/// of two. So it is blind to some differences that lie in the words' high bits alone, or repeat over a
/// long run: those of round floats, of big-endian counters, of one repeated value. A run of one
/// repeated *byte* is safe, since two such runs always differ in the low bits.
pub(crate) fn is_regular(page: &[u8]) -> bool {
    page.as_chunks::<SECTOR>().0.iter().any(|sector| {
        let words = || sector.as_chunks::<4>().0.iter().map(|word| u32::from_le_bytes(*word));
        let [a, b, c, d, e] = std::array::from_fn(|at| words().nth(at).unwrap_or(0));
        // Most sectors are ruled out here, by their first words.
        let may_be_high = (a | b | c | d) & 0xffff == 0;
        let may_be_run = c.wrapping_sub(a) == e.wrapping_sub(c);
        if !(may_be_high || may_be_run) || sector[1..] == sector[..SECTOR - 1] {
            return false;
        }
        let is_high =
            || words().all(|word| word & 0xffff == 0) && words().filter(|word| *word != 0).count() > 1;
        let steps = [c.wrapping_sub(a), d.wrapping_sub(b)].into_iter().cycle();
        let is_run =
            || words().zip(words().skip(2)).zip(steps).all(|((x, y), step)| y.wrapping_sub(x) == step);
        may_be_high && is_high() || may_be_run && is_run()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page<const N: usize>(value: impl Fn(u32) -> [u8; N]) -> Vec<u8> {
        (0..).flat_map(value).take(4096).collect()
    }

    #[test]
    fn floats_counters_and_repeated_values_are_regular() {
        let pages = [
            page(|_| 2f32.to_le_bytes()),
            page(|_| 0.1f32.to_le_bytes()),
            page(|_| 0.1f64.to_le_bytes()),
            page(|n| ((n % 7) as f32).to_le_bytes()),
            page(|n| f64::from(n % 13).to_le_bytes()),
            page(u32::to_le_bytes),
            page(u32::to_be_bytes),
            page(|n| u64::from(n).to_le_bytes()),
        ];
        for (number, mut page) in pages.into_iter().enumerate() {
            assert!(is_regular(&page), "page {number}");
            page[..100].fill(0x35);
            assert!(is_regular(&page), "page {number} behind a header");
        }
    }

    #[test]
    fn noise_zeros_and_a_repeated_byte_are_not() {
        let mut noise = vec![0; 4096];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        let mut stamped = vec![0; 4096];
        stamped[2000..2008].copy_from_slice(&77u64.to_be_bytes());
        for page in [noise, stamped, vec![0; 4096], vec![0x80; 4096]] {
            assert!(!is_regular(&page));
        }
    }
}
