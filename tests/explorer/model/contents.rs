//! What pages are filled with. SQLite's checksum is linear, so regular data can fool it where random
//! bytes do not.

use fastrand::Rng;

/// Most have only their top bits set, which soonest cancel in a sum.
const FLOATS: [f32; 8] = [2.0, 2.0, -2.0, -0.0, 1.0, 0.5, 8.0, f32::INFINITY];
const BYTES: [u8; 6] = [0x80, 0x40, 0xc0, 0x20, 0x01, 0xff];

/// Fills a page of zeros with random bytes. Some still end in zeros, which a lost write can pass for.
pub fn random(image: &mut [u8], rng: &mut Rng) {
    let len = if rng.u8(..6) == 0 { rng.usize(..image.len()) } else { image.len() };
    rng.fill(&mut image[..len]);
}

/// Fills a page of zeros as an engine might. The choices are few, so that a page often lands on a
/// similar one of an older generation.
pub fn regular(image: &mut [u8], rng: &mut Rng) {
    let (float, start) = (FLOATS[rng.usize(..FLOATS.len())], rng.u32(..4) << (8 * rng.u32(..4)));
    match rng.u8(..12) {
        0..=3 => repeat(image, |_| float.to_le_bytes()),
        4 => repeat(image, |_| f64::from(float).to_le_bytes()),
        5 => repeat(image, |_| f32::from(rng.u8(..5)).to_le_bytes()),
        6 => repeat(image, |n| (start + n).to_be_bytes()),
        7 => repeat(image, |n| (start + n).to_le_bytes()),
        8 => repeat(image, |n| u64::from(start + n).to_be_bytes()),
        9..=10 => image.fill(BYTES[rng.usize(..BYTES.len())]),
        _ => {}
    }
}

fn repeat<const N: usize>(image: &mut [u8], mut value: impl FnMut(u32) -> [u8; N]) {
    image.as_chunks_mut().0.iter_mut().zip(0..).for_each(|(slot, n)| *slot = value(n));
}
