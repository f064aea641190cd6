//! The incompressible pages that every system commits.

use std::sync::LazyLock;

pub const PAGE: usize = 4096;
pub const PAGES: u32 = 1024;

/// One of [`PAGES`] random images.
pub fn image(number: u32) -> &'static [u8] {
    static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut pool = vec![0; PAGE * PAGES as usize];
        fastrand::Rng::with_seed(0).fill(&mut pool);
        pool
    });
    &POOL[(number % PAGES) as usize * PAGE..][..PAGE]
}

/// Picks pages at random from one writer's share, so that no two writers conflict.
#[derive(Debug)]
pub struct Picker {
    rng: fastrand::Rng,
    writer: u32,
    writers: u32,
    pub share: u32,
}

impl Picker {
    pub fn all(writers: u32, pages: u32) -> Vec<Picker> {
        let picker = |writer: u32| Picker {
            rng: fastrand::Rng::with_seed(writer.into()),
            writer,
            writers,
            share: pages / writers,
        };
        (0..writers).map(picker).collect()
    }

    /// A place in the share, and an image number.
    pub fn pick(&mut self) -> (u32, u32) {
        (self.rng.u32(..self.share), self.rng.u32(..PAGES))
    }

    pub fn page(&self, place: u32) -> u32 {
        1 + self.writer + place * self.writers
    }
}
