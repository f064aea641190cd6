//! The checksum as two dot products, which vectorize where the running form cannot.
//!
//! From a zero seed, the k-th word from the end counts `F(k - 1)` times in `s1` and `F(k)` times
//! in `s2`, where `F` is the Fibonacci sequence.
#![allow(unsafe_code)]

use super::{ByteOrder, Checksum};

/// The longest block: short enough for its weights to stay in the first-level cache.
pub(super) const BLOCK: usize = 4096;
const WORDS: usize = BLOCK / 4;

/// `F(WORDS)` down to `F(0)`.
static WEIGHTS: [u32; WORDS + 1] = {
    let mut weights = [0u32; WORDS + 1];
    weights[WORDS - 1] = 1;
    let mut i = WORDS - 1;
    while i > 0 {
        i -= 1;
        weights[i] = weights[i + 1].wrapping_add(weights[i + 2]);
    }
    weights
};

/// Sums up to [`BLOCK`] bytes from a zero seed; `None` if this CPU has no vector multiply.
pub(super) fn sum_block(order: ByteOrder, block: &[u8]) -> Option<Checksum> {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        // SAFETY: the CPU has AVX2, as just checked.
        return Some(unsafe { sum_avx2(order, block) });
    }
    // NEON is part of the aarch64 baseline.
    cfg!(target_arch = "aarch64").then(|| sum(order, block))
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn sum_avx2(order: ByteOrder, block: &[u8]) -> Checksum {
    sum(order, block)
}

#[inline(always)]
fn sum(order: ByteOrder, block: &[u8]) -> Checksum {
    match order {
        ByteOrder::Little => dot(block, u32::from_le_bytes),
        ByteOrder::Big => dot(block, u32::from_be_bytes),
    }
}

#[inline(always)]
fn dot(block: &[u8], read: impl Fn([u8; 4]) -> u32) -> Checksum {
    let (words, _) = block.as_chunks::<4>();
    let weights = &WEIGHTS[WORDS - words.len()..];
    let (mut s1, mut s2) = (0u32, 0u32);
    for ((word, w1), w2) in words.iter().zip(&weights[1..]).zip(weights) {
        let word = read(*word);
        s1 = s1.wrapping_add(word.wrapping_mul(*w1));
        s2 = s2.wrapping_add(word.wrapping_mul(*w2));
    }
    Checksum(s1, s2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_dot_products_equal_the_scalar_sum_on_any_cpu() {
        let mut block = [0; BLOCK];
        fastrand::Rng::with_seed(2).fill(&mut block);
        for order in [ByteOrder::Little, ByteOrder::Big] {
            for len in [512, 1024, 2048, BLOCK] {
                assert_eq!(sum(order, &block[..len]), Checksum::default().extend(order, &block[..len]));
            }
        }
    }
}
