//! The log format once more, plainly, sharing no code with the crate.

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap())
}

pub fn frame_len(log: &[u8]) -> usize {
    24 + word(log, 8) as usize
}

pub fn frames(log: &[u8]) -> impl Iterator<Item = &[u8]> {
    log[32..].chunks_exact(frame_len(log))
}

pub fn is_commit(frame: &[u8]) -> bool {
    word(frame, 4) != 0
}

pub fn has_salts_of(log: &[u8], frame: &[u8]) -> bool {
    frame[8..16] == log[16..24]
}

pub fn is_big_endian(log: &[u8]) -> bool {
    word(log, 0) & 1 == 1
}

fn sum(big_endian: bool, [mut a, mut b]: [u32; 2], bytes: &[u8]) -> [u32; 2] {
    let value = |at| if big_endian { word(bytes, at) } else { word(bytes, at).swap_bytes() };
    for at in (0..bytes.len()).step_by(8) {
        a = a.wrapping_add(value(at)).wrapping_add(b);
        b = b.wrapping_add(value(at + 4)).wrapping_add(a);
    }
    [a, b]
}

/// The log as a machine of the other byte order would have written it. Frames from the first
/// invalid one on stay as they are.
pub fn in_other_byte_order(log: &[u8]) -> Vec<u8> {
    let (from, mut out) = (is_big_endian(log), log.to_vec());
    let store =
        |out: &mut [u8], sums: [u32; 2]| out[..8].copy_from_slice(sums.map(u32::to_be_bytes).as_flattened());
    out[3] ^= 1;
    let (mut old, mut new) = (sum(from, [0, 0], &log[..24]), sum(!from, [0, 0], &out[..24]));
    store(&mut out[24..], new);
    for frame in out[32..].chunks_exact_mut(frame_len(log)) {
        old = sum(from, sum(from, old, &frame[..8]), &frame[24..]);
        if !has_salts_of(log, frame) || old != [word(frame, 16), word(frame, 20)] {
            break;
        }
        new = sum(!from, sum(!from, new, &frame[..8]), &frame[24..]);
        store(&mut frame[16..], new);
    }
    out
}
