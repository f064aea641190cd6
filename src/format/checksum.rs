//! SQLite's running checksum, and how to compute it in independent parts.
//!
//! For each pair of words, `s1 += x0 + s2; s2 += x1 + s1`. That is linear modulo 2³², so
//!
//! ```text
//! sum(seed, page) = Mⁿ · seed + sum(0, page)        M = [1 1; 1 2], n = pairs in the page
//! ```
//!
//! Committers compute `sum(0, page)` outside every lock, and the flusher only applies the matrix.

use super::{PageSize, simd};

/// How a log's checksum reads its words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ByteOrder {
    Little,
    Big,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Checksum(pub(crate) u32, pub(crate) u32);

/// Powers of `M` are symmetric: `[a b; b c]`.
type Matrix = [u32; 3];

/// `POWERS[k]` carries a seed over `8 << k` bytes.
const POWERS: [Matrix; 14] = {
    let mut powers = [[1u32, 1, 2]; 14];
    let mut k = 1;
    while k < powers.len() {
        let [a, b, c] = powers[k - 1];
        let bb = b.wrapping_mul(b);
        powers[k] = [
            a.wrapping_mul(a).wrapping_add(bb),
            b.wrapping_mul(a.wrapping_add(c)),
            c.wrapping_mul(c).wrapping_add(bb),
        ];
        k += 1;
    }
    powers
};

impl Checksum {
    /// The definition: continues the sum over `bytes`, one pair of words at a time.
    pub(crate) fn extend(self, order: ByteOrder, bytes: &[u8]) -> Checksum {
        let read = |word: [u8; 4]| match order {
            ByteOrder::Little => u32::from_le_bytes(word),
            ByteOrder::Big => u32::from_be_bytes(word),
        };
        let Checksum(mut s1, mut s2) = self;
        for [x0, x1] in bytes.as_chunks::<4>().0.as_chunks::<2>().0 {
            s1 = s1.wrapping_add(read(*x0)).wrapping_add(s2);
            s2 = s2.wrapping_add(read(*x1)).wrapping_add(s1);
        }
        Checksum(s1, s2)
    }

    /// The sum of one whole page from a zero seed, by the fastest path that this CPU has.
    pub(crate) fn of_page(order: ByteOrder, page: &[u8]) -> Checksum {
        page.chunks(simd::BLOCK).fold(Checksum::default(), |before, block| {
            let sum =
                simd::sum_block(order, block).unwrap_or_else(|| Checksum::default().extend(order, block));
            before.carry(block.len(), sum)
        })
    }

    /// Continues the sum over a page, given that page's [`of_page`](Self::of_page).
    pub(crate) fn join(self, page_size: PageSize, page_sum: Checksum) -> Checksum {
        self.carry(page_size.bytes(), page_sum)
    }

    fn carry(self, len: usize, sum: Checksum) -> Checksum {
        let [a, b, c] = POWERS[len.trailing_zeros() as usize - 3];
        Checksum(
            a.wrapping_mul(self.0).wrapping_add(b.wrapping_mul(self.1)).wrapping_add(sum.0),
            b.wrapping_mul(self.0).wrapping_add(c.wrapping_mul(self.1)).wrapping_add(sum.1),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scalar_sum_follows_the_definition() {
        let bytes = [1, 0, 0, 0, 2, 0, 0, 0, 3, 0, 0, 0, 4, 0, 0, 0];
        assert_eq!(Checksum(0, 0).extend(ByteOrder::Little, &bytes), Checksum(7, 14));
        assert_eq!(Checksum(0, 0).extend(ByteOrder::Big, &bytes), Checksum(7 << 24, 14 << 24));
    }

    #[test]
    fn joined_simd_sums_equal_the_scalar_chain_at_every_size_order_and_alignment() {
        let mut rng = fastrand::Rng::with_seed(1);
        for size in PageSize::all() {
            for order in [ByteOrder::Little, ByteOrder::Big] {
                for misalign in 0..9 {
                    let mut bytes = vec![0xff; size.bytes() + misalign];
                    if misalign > 0 {
                        rng.fill(&mut bytes);
                    }
                    let page = &bytes[misalign..];
                    let seed = Checksum(rng.u32(..), rng.u32(..));
                    assert_eq!(seed.join(size, Checksum::of_page(order, page)), seed.extend(order, page));
                }
            }
        }
    }
}
