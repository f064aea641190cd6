//! Builds logs whose checksums hold whatever their fields say, and then damages them.

use arbitrary::Arbitrary;

use crate::reference::{MAGIC, VERSION, checksum};

/// A field: mostly small, and otherwise at an edge.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Number {
    Tiny(u8),
    Small(u8),
    NearPowerOfTwo(u8, i8),
    NearMax(u8),
    Any(u32),
}

impl Number {
    pub fn get(self) -> u32 {
        match self {
            Number::Tiny(n) => u32::from(n % 8) + 1,
            Number::Small(n) => u32::from(n % 48),
            Number::NearPowerOfTwo(shift, off) => {
                (1u32 << (shift % 32)).wrapping_add_signed((off % 3).into())
            }
            Number::NearMax(n) => u32::MAX - u32::from(n % 4),
            Number::Any(n) => n,
        }
    }
}

/// A valid page size, mostly one that is quick to run.
pub fn page_size(choice: u8) -> usize {
    512 << choice.saturating_sub(248).max(choice % 2)
}

/// A page that depends on `fill` in every sector; zeros for 0.
pub fn image(page_size: usize, fill: u8) -> Vec<u8> {
    let mut image = vec![0; page_size];
    if fill != 0 {
        fastrand::Rng::with_seed(fill.into()).fill(&mut image);
    }
    image
}

#[derive(Arbitrary, Debug)]
pub enum Damage {
    Flip { at: u32, mask: u8 },
    ZeroSector { at: u32 },
    CopySector { from: u32, to: u32 },
    Cut { at: u32 },
    Append(Vec<u8>),
    AppendZeros(u16),
}

impl Damage {
    pub fn apply(&self, bytes: &mut Vec<u8>) {
        let len = bytes.len();
        let sector = |at: u32| {
            let start = at as usize * 512 % len.next_multiple_of(512);
            start..len.min(start + 512)
        };
        match *self {
            Damage::Append(ref more) => bytes.extend(more),
            Damage::AppendZeros(more) => bytes.resize(len + usize::from(more), 0),
            _ if len == 0 => {}
            Damage::Flip { at, mask } => bytes[at as usize % len] ^= mask,
            Damage::ZeroSector { at } => bytes[sector(at)].fill(0),
            Damage::CopySector { from, to } => {
                let (from, to) = (sector(from), sector(to));
                bytes.copy_within(from.start..from.start + from.len().min(to.len()), to.start);
            }
            Damage::Cut { at } => bytes.truncate(at as usize % len),
        }
    }
}

#[derive(Arbitrary, Debug)]
pub struct Frame {
    pub page: Number,
    pub commit: Option<Number>,
    fill: u8,
    /// The highest few values spoil a salt or the checksum. Later frames chain on from there.
    flaw: u8,
}

#[derive(Arbitrary, Debug)]
pub struct ForgedLog {
    big_endian: bool,
    page_size: u8,
    sequence: Number,
    salts: [Number; 2],
    /// Replaces a word of the header before it is summed.
    odd_word: Option<(u8, Number)>,
    pub frames: Vec<Frame>,
    damage: Vec<Damage>,
}

impl ForgedLog {
    pub fn page_size(&self) -> usize {
        page_size(self.page_size)
    }

    /// `image_of` makes a page from its number and its fill.
    pub fn bytes(&self, image_of: impl Fn(u32, u8) -> Vec<u8>) -> Vec<u8> {
        let put =
            |bytes: &mut Vec<u8>, words: &[u32]| bytes.extend(words.iter().flat_map(|w| w.to_be_bytes()));
        let (magic, [salt1, salt2]) = (MAGIC | u32::from(self.big_endian), self.salts.map(Number::get));
        let mut header = [magic, VERSION, self.page_size() as u32, self.sequence.get(), salt1, salt2];
        if let Some((index @ 0..6, word)) = self.odd_word {
            header[usize::from(index)] = word.get();
        }
        let mut bytes = Vec::new();
        put(&mut bytes, &header);
        let mut sum = checksum(self.big_endian, [0, 0], &bytes);
        put(&mut bytes, &sum);

        for frame in self.frames.iter().take(100) {
            let (start, image) = (bytes.len(), image_of(frame.page.get(), frame.fill));
            put(&mut bytes, &[frame.page.get(), frame.commit.map_or(0, Number::get)]);
            sum = checksum(self.big_endian, checksum(self.big_endian, sum, &bytes[start..]), &image);
            let spoil = |flaw| u32::from(frame.flaw == flaw);
            sum = [sum[0] ^ spoil(251), sum[1] ^ spoil(252)];
            put(&mut bytes, &[salt1 ^ spoil(253), salt2 ^ spoil(254), sum[0], sum[1]]);
            bytes.extend(image);
        }
        self.damage.iter().take(4).for_each(|damage| damage.apply(&mut bytes));
        bytes
    }
}
